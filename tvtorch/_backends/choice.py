"""Whether a step takes its fused form or its plain one.

The fused form is only ever an optimisation. A group of kernels serves once it has run on a small
input. If that fails, for whatever reason, one warning says so and every step stays plain.
"""

import importlib
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from tvtorch._tensors import is_fake

# A group is a module of kernels, and its function that runs each of them once.
Group = tuple[str, str]
_CALLS = "tvtorch._backends.cpu.calls"
STEPS: Group = _CALLS, "warm_up"
GRADIENTS: Group = _CALLS, "warm_up_gradients"
TV1D: Group = _CALLS, "warm_up_tv1d"

_failures: list[str] = []
_tried: set[tuple[Group, bool]] = set()


def fused(image: Tensor, group: Group = STEPS) -> bool:
    """Whether these kernels can serve: on the CPU, in reverse-mode autograd or none.

    An exported program keeps to plain operators, so that it runs without this package.
    """
    if image.device.type != "cpu" or torch.compiler.is_exporting():
        return False
    try:
        if torch._C._are_functorch_transforms_active():
            return False
        if torch.autograd.forward_ad._current_level >= 0:
            return False
    except AttributeError as error:
        return _give_up(error)
    return available(group, image.dtype == torch.float64)


def available(group: Group, double: bool) -> bool:
    """Whether these kernels work on this machine, in single or double precision."""
    if not _failures and (group, double) not in _tried:
        try:
            # A thread of its own is outside every mode that the caller has set, fake ones too.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(_warm_up, group, torch.float64 if double else torch.float32).result()
        except Exception as error:
            return _give_up(error)
        _tried.add((group, double))
    return not _failures


# What torch.compiler.assume_constant_result does, without a second spent importing the compiler.
available._dynamo_marked_constant = True  # type: ignore[attr-defined]


def recorded(*arguments: object) -> bool:
    """Whether autograd or a trace has to see what is done with these."""
    tracing = torch.is_grad_enabled() or torch.compiler.is_compiling()
    return tracing or any(is_fake(argument) for argument in arguments)


@cache
def kernels(group: Group = STEPS) -> ModuleType:
    return importlib.import_module(group[0])


@torch.no_grad()
def _warm_up(group: Group, dtype: torch.dtype) -> None:
    with importlib.import_module("tvtorch._backends.cpu.threads").always_shared():
        getattr(kernels(group), group[1])(dtype)


def _give_up(error: Exception) -> bool:
    if not _failures:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        _failures.append(cause)
        warnings.warn(
            f"The compiled CPU kernels cannot be used ({cause}), so plain PyTorch takes over, with "
            "the same results in about five times as long. Check that Numba works and that its "
            "cache, NUMBA_CACHE_DIR, can be written.",
            RuntimeWarning,
            stacklevel=3,
        )
    return False
