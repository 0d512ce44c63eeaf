"""Compiling kernels with Numba, and giving them memory."""

import contextlib
import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Array = np.ndarray[Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_LARGE, _HUGE_PAGE, _MOST_SPARE = 2**15, 2**21, 2**27
_spare: dict[int, list[Array]] = {}
_lent: dict[int, weakref.ref[Array]] = {}
_staggers = itertools.cycle(range(0, 11 * 4416, 4416))


def compiled(function: _Function) -> _Function:
    """Compile at the first call, and keep the machine code on disk where there is a place.

    Kernels allocate nothing, so they do without Numba's reference counts, which cost an atomic
    operation for each row that is sliced.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    options["fastmath"] = {"contract", "nsz", "reassoc"}
    kernel: Any = numba.njit(**options)(function)
    # It fails if neither the package's folder nor the user's cache can be written.
    with contextlib.suppress(RuntimeError):
        kernel._cache = _Cache(function)
    return kernel


class _Cache(FunctionCache):
    """Numba's own cache sets up the whole compiler before it loads, which doubles a first call."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def empty(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array that starts on a cache line, in memory that was used lately if there is some.

    Touching fresh pages can cost more than a kernel's work on them.
    """
    size = math.prod(shape) * dtype.itemsize
    if size == 0:
        return np.empty(shape, dtype)
    if size < _LARGE:
        return _aligned(size, 64).view(dtype).reshape(shape)
    try:
        block = _spare[size].pop()
    except (KeyError, IndexError):
        # NumPy asks for huge pages, and the padding is never touched, so it takes no memory. The
        # stagger keeps the same pixel of every array from competing for one place in the cache.
        stagger = next(_staggers)
        block = _aligned(stagger + size, _HUGE_PAGE if 2 * size >= _HUGE_PAGE else 64)[stagger:]
    # Views of this array keep it alive, which they would not do for a mere view of the block.
    owner = np.frombuffer(block.data, dtype)
    _lent[id(block)] = weakref.ref(owner, lambda _: _recycle(block))
    return owner.reshape(shape)


def _aligned(size: int, boundary: int) -> Array:
    raw = np.empty(size + 2 * boundary, np.uint8)
    start = -raw.__array_interface__["data"][0] % boundary
    return raw[start : start + size]


def _recycle(block: Array) -> None:
    del _lent[id(block)]
    held = sum([size * len(blocks) for size, blocks in _spare.copy().items()])
    if len(_spare) > 64 or held + block.size > _MOST_SPARE:
        _spare.clear()
    if block.size <= _MOST_SPARE:
        _spare.setdefault(block.size, []).append(block)
