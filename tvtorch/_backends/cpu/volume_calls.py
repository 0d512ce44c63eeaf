"""What `calls` does for planes, on volumes of shape ``(B, depth, H, W)``."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import calls, variation, volume
from tvtorch._backends.cpu.calls import Workspace, arrays, is_blank, output
from tvtorch._backends.cpu.diagonal_calls import diagonal_solve, spectral_table
from tvtorch._backends.cpu.runtime import Array
from tvtorch._backends.cpu.threads import parallel
from tvtorch._operators import spectra


def transfer(kernels: Tensor, shape: Sequence[int], _: Workspace | None = None) -> Tensor:
    return spectral_table(spectra.transfer(kernels, tuple(shape)), shape[-1], False)


def solve(
    rhs: Tensor | None,
    offset: Tensor | None,
    target: Tensor | None,
    _data: None,
    otf: Tensor,
    rho: Tensor,
    shift: Tensor,
    with_excess: bool,
    _kernel: Tensor | None,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    shape = next(image.shape[1:] for image in (rhs, offset) if image is not None)
    system = otf, _laplacian(shape, otf.dtype), rho, shift
    x, blurred = diagonal_solve((rhs, offset, target), system, False, work)
    if not with_excess:
        return x, blurred, x[:0].clone()
    return x, blurred, torch.from_numpy(calls.excess_of(*arrays(x[:0] if rhs is None else rhs, x)))


def solve_backward(g: Tensor, excess: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    grad_rhs, grad_rho = calls.solve_backward(*_slices(rho, g, excess))
    return grad_rhs.view(g.shape), grad_rho.view(len(g), -1).sum(1)


def variation_step(
    x: Tensor,
    before: Tensor,
    old: Tensor,
    new: Tensor,
    alpha: Tensor,
    extent: Sequence[int],
    isotropic: bool,
    _stationary: bool,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    inputs = arrays(x, before[:, :, :1, :1] if is_blank(before) else before, old, new, alpha)
    after = output(work, "field", inputs[1], before.shape)
    rhs = output(work, "divergence", inputs[0])
    _by_bands(volume.step, rhs, work, *inputs, tuple(extent), int(isotropic), after, rhs)
    return torch.from_numpy(after), torch.from_numpy(rhs)


def variation_step_backward(
    grad_after: Tensor,
    grad_rhs: Tensor,
    before: Tensor,
    after: Tensor,
    old: Tensor,
    new: Tensor,
    alpha: Tensor,
    extent: Sequence[int],
    isotropic: bool,
) -> list[Tensor]:
    before = before[:, :, :1, :1] if is_blank(before) else before
    inputs, slices = arrays(grad_after, grad_rhs, before, after, old, new, alpha), after.shape[1:3]
    grads = [output(None, "", inputs[1]), output(None, "", inputs[0])]
    rests = old.shape[2:], new.shape[2:], after.shape[-1:]
    grads += [np.zeros((*slices, *rest), grads[0].dtype) for rest in rests]
    _by_bands(volume.step_backward, grads[0], None, *inputs, tuple(extent), int(isotropic), *grads)
    grad_x, grad_before, grad_old, grad_new, moved = map(torch.from_numpy, grads)
    thresholds = grad_old.sum_to_size(old.shape), grad_new.sum_to_size(new.shape)
    return [grad_x, grad_before, *thresholds, moved.sum((1, 2)) / alpha]


def fidelity_step(
    gx: Tensor,
    before: Tensor,
    y: Tensor,
    share: Tensor,
    alpha: Tensor,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    arguments: Any = *_slices(alpha, gx, before, y, share), work
    after, rhs = calls.fidelity_step(*arguments)
    return after.view(gx.shape), rhs.view(gx.shape)


def fidelity_step_backward(*tensors: Tensor) -> list[Tensor]:
    *images, alpha = tensors
    *grads, grad_alpha = calls.fidelity_step_backward(*_slices(alpha, *images))
    return [*(grad.view(images[0].shape) for grad in grads), grad_alpha.view(len(alpha), -1).sum(1)]


def warm_up(dtype: torch.dtype) -> None:
    image, field, number = _samples(dtype)
    solve(image, image, image, None, transfer(image, image.shape[1:]), number, number, False, None)
    variation_step(image, field, image, image, number, (2, 16, 16), True, False)
    fidelity_step(image, image, image, image, number)


def warm_up_gradients(dtype: torch.dtype) -> None:
    image, field, number = _samples(dtype)
    calls.excess_of(*arrays(image, image))
    solve_backward(image, image, number)
    variation_step_backward(field, image, field, field, image, image, number, (2, 16, 16), True)
    fidelity_step_backward(image, image, image, image, image, number)


def _by_bands(kernel: object, result: Array, work: Workspace | None, *arguments: object) -> None:
    number, depth, height, width = result.shape
    bands, room = -(-depth // volume.BAND), variation.SCRATCH_ROWS * (width + 8)
    seams = output(work, "seams", result, (number, bands, height, width))
    parallel(kernel, number * bands, result.size, *arguments, seams, scratch=room)
    flat = result.reshape(number, depth, -1), seams.reshape(number, bands, -1)
    parallel(variation.join, number, seams.size, *flat, volume.BAND)


@lru_cache(maxsize=2)
def _laplacian(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    values = spectra.laplacian(torch.empty(0, dtype=dtype, device="cpu"), shape, (1, 1, 1))
    return spectral_table(values[None], shape[-1], False, 1)


def _slices(coefficient: Tensor, *volumes: Tensor) -> Any:
    """The volumes as planes, and then the coefficient of each plane."""
    each = coefficient.repeat_interleave(volumes[0].shape[1])
    return *(image.flatten(0, 1) for image in volumes), each


def _samples(dtype: torch.dtype) -> list[Tensor]:
    shapes = (2, 2, 16, 16), (3, 2, 2, 16, 16), (2,)
    return [torch.ones(shape, dtype=dtype, device="cpu") for shape in shapes]
