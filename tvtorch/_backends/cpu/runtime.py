"""Compiling kernels with Numba, and giving them memory."""

import hashlib
import itertools
import math
import threading
import weakref
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from tvtorch._backends.thrift import NotCompiled

Array = np.ndarray[Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_LARGE, _HUGE_PAGE, _MOST_SPARE = 2**15, 2**21, 2**28
_lent: dict[int, weakref.ref[Array]] = {}
_folders: set[Path] = set()
_here = threading.local()
_staggers = itertools.cycle(range(0, 11 * 4416, 4416))


def compiled(function: _Function, inline: bool = False) -> _Function:
    """Compile at the first call, and keep the machine code on disk.

    Kernels allocate nothing, so they do without Numba's reference counts, which cost an atomic
    operation for each row that is sliced.
    """
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    options["fastmath"] = {"contract", "nsz", "reassoc"}
    options |= {"forceinline": True} if inline else {}
    kernel: Any = numba.njit(**options)(function)
    kernel._cache = _Cache(function)
    return kernel


def inlined(function: _Function) -> _Function:
    """A helper with so many arguments that passing them would cost more than its work."""
    return compiled(function, inline=True)


@numba.njit(inline="always")
def entry(values: Array, index: int) -> Array:
    """Along the first axis, where a single entry serves all. No kernel can return a lone view."""
    return values[min(index, len(values) - 1)]


class _Cache(FunctionCache):
    """Numba's own goes stale only with the kernel's file, and not with the code that it inlines."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        _folders.add(Path(self.cache_path))
        folders = Path(__file__).parent, Path(function.__code__.co_filename).parent
        stamp = tuple(map(_digest, folders))
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own sets up the whole compiler before it loads, which doubles a first call.
        rtsys.initialize(target_context)
        try:
            code = self._load_overload(sig, target_context)
        except Exception as error:
            for path in [path for folder in _folders for path in folder.glob("*.nb[ic]")]:
                path.unlink(missing_ok=True)
            raise RuntimeError("their cache was damaged, and the next run rebuilds it") from error
        if code is None and not getattr(_here, "may_compile", True):
            raise NotCompiled
        return code


def only_load() -> None:
    """From now on, this thread raises `NotCompiled` where it would have to compile."""
    _here.may_compile = False


@cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


class _Spare:
    """Blocks of memory that are free again, by their size."""

    def __init__(self) -> None:
        self.blocks: dict[int, list[Array]] = {}
        self.total = 0

    def take(self, size: int) -> Array | None:
        try:
            block = self.blocks[size].pop()
        except (KeyError, IndexError):
            return None
        self.total -= size
        return block

    def put(self, block: Array) -> None:
        if self.total + block.size > _MOST_SPARE:
            self.blocks, self.total = {}, 0
        if block.size <= _MOST_SPARE:
            self.total += block.size
            self.blocks.setdefault(block.size, []).append(block)


_spare = _Spare()


def empty(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array that starts on a cache line, in memory that was used lately if there is some.

    Touching fresh pages can cost more than a kernel's work on them.
    """
    size = math.prod(shape) * dtype.itemsize
    if size == 0:
        return np.empty(shape, dtype)
    if size < _LARGE:
        return _aligned(size, 64).view(dtype).reshape(shape)
    # Blocks come in four sizes to an octave, so arrays of nearly one size serve each other.
    size += -size % 2 ** (size.bit_length() - 3)
    block = _spare.take(size)
    if block is None:
        # NumPy asks for huge pages, and the padding is never touched, so it takes no memory. The
        # stagger keeps the same pixel of every array from competing for one place in the cache.
        stagger = next(_staggers)
        block = _aligned(stagger + size, _HUGE_PAGE if 2 * size >= _HUGE_PAGE else 64)[stagger:]
    # Views of this array keep it alive, which they would not do for a mere view of the block.
    owner = np.frombuffer(block.data, dtype, math.prod(shape))
    _lent[id(block)] = weakref.ref(owner, lambda _: _recycle(block))
    return owner.reshape(shape)


def _aligned(size: int, boundary: int) -> Array:
    raw = np.empty(size + 2 * boundary, np.uint8)
    start = -raw.__array_interface__["data"][0] % boundary
    return raw[start : start + size]


def _recycle(block: Array) -> None:
    del _lent[id(block)]
    _spare.put(block)
