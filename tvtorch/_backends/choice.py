"""Whether a step takes its fused form or its plain one.

The fused form is only ever an optimisation. A group of kernels serves once it has run on a small
input. If that fails, for whatever reason, one warning says so and every step stays plain.
"""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from tvtorch._backends import portable, thrift, trial
from tvtorch._tensors import constant_to_compiler, is_fake

# A group is a module of kernels, and its function that runs each of them once.
Group = tuple[str, str]
_CALLS = "tvtorch._backends.cpu.calls"
STEPS: Group = _CALLS, "warm_up"
GRADIENTS: Group = _CALLS, "warm_up_gradients"
LEARNING: Group = "tvtorch._backends.cpu.learning", "warm_up"
CONVOLUTION: Group = _CALLS, "warm_up_convolution"
TV1D: Group = _CALLS, "warm_up_tv1d"
POINTWISE: Group = "tvtorch._backends.cpu.pointwise", "warm_up"
STENCIL: Group = "tvtorch._backends.cpu.stencil_calls", "warm_up"
DIAGONAL: Group = "tvtorch._backends.cpu.diagonal_calls", "warm_up"
CHANGE: Group = "tvtorch._backends.cpu.change", "warm_up"
VOLUMES: Group = "tvtorch._backends.cpu.volume_calls", "warm_up"
VOLUME_GRADIENTS: Group = VOLUMES[0], "warm_up_gradients"
BANDS: Group = "tvtorch._backends.cpu.band_calls", "warm_up"
PATCHES: Group = "tvtorch._backends.cpu.grid_calls", "warm_up"
_TRITON: Group = "tvtorch._backends.cuda.calls", ""

_plain: list[bool] = []
_failures: list[str] = []
_tried: set[tuple[Group, bool]] = set()
_triton_failures: list[str] = []
_triton_tried: set[tuple[torch.device, torch.dtype, int]] = set()


def fused(image: Tensor, group: Group = STEPS) -> bool:
    """Whether these kernels of the CPU can serve."""
    return image.is_cpu and operators_serve() and available(group, image.dtype == torch.float64)


def eager(image: Tensor, group: Group, has_backward: bool = False) -> bool:
    """The same for kernels that are no operators. A compiler gets the plain form, and fuses that.

    With ``has_backward``, the group's module has further kernels for gradients.
    """
    if torch.compiler.is_compiling() or is_fake(image) or not fused(image, group):
        return False
    needed = has_backward and torch.is_grad_enabled()
    return not needed or fused(image, (group[0], "warm_up_gradients"))


def operators_serve() -> bool:
    """The package's own operators have reverse-mode autograd, and no other transform.

    An exported program keeps to plain operators, so that it runs without this package.
    """
    if _plain:
        return False
    try:
        forward = torch.autograd.forward_ad._current_level >= 0
        return not (
            torch.compiler.is_exporting() or torch._C._are_functorch_transforms_active() or forward
        )
    except AttributeError as error:
        return _give_up(error)


@contextmanager
def plain() -> Iterator[None]:
    """Take the plain form of every step, in all threads, to compare with it."""
    _plain.append(True)
    try:
        yield
    finally:
        _plain.pop()


def take_step(name: str, *arguments: Any) -> Any:
    """Do an operator's work, in the best form that its planes allow."""
    planes = min((a for a in arguments if isinstance(a, Tensor) and a.ndim > 2), key=Tensor.dim)
    if by_numba(planes):
        return getattr(kernels(STEPS if planes.ndim == 3 else VOLUMES), name)(*arguments)
    if planes.is_cuda and triton_serves(planes.device, planes.dtype, planes.ndim - 1):
        try:
            return getattr(kernels(_TRITON), name)(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            _give_up_triton(error)
    return getattr(portable, name)(*arguments)


def by_numba(planes: Tensor) -> bool:
    return planes.is_cpu


def triton_serves(device: torch.device, dtype: torch.dtype, ndim: int) -> bool:
    """At its first use, each kernel has to equal the portable step."""
    if _triton_failures or os.environ.get("TVTORCH_TRITON") == "0" or not _has_triton():
        return False
    if (device, dtype, ndim) not in _triton_tried:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return False  # The trial reads the host.
        try:
            trial.compare(kernels(_TRITON), device, dtype, ndim)
        except Exception as error:
            return _give_up_triton(error)
        _triton_tried.add((device, dtype, ndim))
    return True


@constant_to_compiler
def available(group: Group, double: bool) -> bool:
    """Whether these kernels work on this machine, in single or double precision."""
    if not _failures and (group, double) not in _tried:
        # The taut string has no plain form that is fast enough.
        spared = None if group == TV1D else thrift.spared()
        if spared is not None and group in spared:
            return False
        try:
            # A thread of its own is outside every mode that the caller has set, fake ones too.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(_warm_up, group, double, spared is not None).result()
        except thrift.NotCompiled:
            assert spared is not None
            spared.add(group)
            return False
        except Exception as error:
            return _give_up(error)
        _tried.add((group, double))
    return not _failures


def recorded(image: object) -> bool:
    """Whether autograd or a trace has to see what is done with it."""
    return torch.is_grad_enabled() or torch.compiler.is_compiling() or is_fake(image)


@cache
def kernels(group: Group = STEPS) -> ModuleType:
    return importlib.import_module(group[0])


@torch.no_grad()
def _warm_up(group: Group, double: bool, only_load: bool) -> None:
    if only_load:
        importlib.import_module("tvtorch._backends.cpu.runtime").only_load()
    with importlib.import_module("tvtorch._backends.cpu.threads").always_shared():
        getattr(kernels(group), group[1])(torch.float64 if double else torch.float32)


@cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _give_up(error: Exception) -> bool:
    return _warn_once(
        _failures,
        error,
        "The compiled CPU kernels cannot be used ({}), so plain PyTorch takes over, with the same "
        "results in about five times as long. Check that Numba works and that its cache, "
        "NUMBA_CACHE_DIR, can be written.",
    )


def _give_up_triton(error: Exception) -> bool:
    return _warn_once(
        _triton_failures,
        error,
        "The Triton kernels cannot be used ({}), so plain PyTorch takes over, with the same "
        "results. Please report the output of tvtorch doctor. TVTORCH_TRITON=0 silences this.",
    )


def _warn_once(failures: list[str], error: Exception, message: str) -> bool:
    if not failures:
        failures.append((str(error).strip() or type(error).__name__).splitlines()[0].rstrip("."))
        warnings.warn(message.format(failures[0]), RuntimeWarning, stacklevel=4)
    return False
