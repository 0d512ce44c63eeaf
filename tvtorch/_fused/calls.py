"""The kernels as functions of tensors. Importing this loads Numba, so it waits for the first call.

Images are ``(planes, H, W)``, and coefficients ``(planes,)``. With a `Workspace`, outputs are
written over those of the last call, so that the loop allocates nothing and stays in cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._fused import fidelity, fourier, rows, variation
from tvtorch._fused.excess import scale_and_dot, subtract_laplacian
from tvtorch._runtime import Array, empty
from tvtorch._threads import parallel

Workspace = dict[Any, Array]


def spectrum(planes: Tensor, _: Workspace | None = None) -> Tensor:
    return torch.from_numpy(fourier.spectrum(*_arrays(planes)))


def transfer(kernels: Tensor, shape: Sequence[int], _: Workspace | None = None) -> Tensor:
    return torch.from_numpy(fourier.transfer(_arrays(kernels)[0], *shape))


def solve(
    pull: Tensor | None,
    offset: Tensor | None,
    target: Tensor | None,
    data: Tensor | None,
    otf: Tensor,
    rho: Tensor,
    shift: Tensor,
    with_excess: bool,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``; ``K x`` if there is a target; and, if asked for, the excess ``pull - DᵀD x``."""
    transfers, rhos, shifts = _arrays(otf, rho, shift)
    shape = next(image.shape for image in (pull, offset) if image is not None)
    absent = np.empty((0, *shape[1:]), rhos.dtype)
    pulled, added, aimed = (
        absent if image is None else _arrays(image)[0]
        for image in (None if _is_blank(pull) else pull, offset, target)
    )
    known = transfers[:0] if data is None else _arrays(data)[0]
    room = rows.spectrum_shape((shape[0] + len(aimed), *shape[1:]))
    x, blurred = _output(work, "x", absent, shape), _output(work, "blurred", aimed)
    spectra, excess = _output(work, "spectra", absent, room), np.empty_like(absent)
    fourier.solve(pulled, added, aimed, known, transfers, rhos, shifts, x, blurred, spectra)
    if with_excess:
        excess, pulled = _output(None, "", x), pulled if len(pulled) else np.zeros_like(x)
        parallel(subtract_laplacian, x.size // x.shape[2], x.size, pulled, x, excess)
    return torch.from_numpy(x), torch.from_numpy(blurred), torch.from_numpy(excess)


def solve_backward(g: Tensor, excess: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    inputs = _arrays(g, excess, rho)
    grad_pull, grad_rho = _output(None, "", inputs[0]), np.zeros_like(inputs[2])
    parallel(scale_and_dot, len(g), g.numel(), *inputs, grad_pull, grad_rho)
    return torch.from_numpy(grad_pull), torch.from_numpy(grad_rho)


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
    inputs = _arrays(x, before[:, :, :1] if _is_blank(before) else before, old, new, alpha)
    after = _output(work, "field", inputs[1], before.shape)
    pull = _output(work, "divergence", inputs[0])
    planes, height, width = pull.shape
    bands, room = -(-height // variation.BAND), variation.SCRATCH_ROWS * (width + 8)
    seams = _output(work, "seams", pull, (planes, bands, width))
    arguments = *inputs, tuple(extent), int(isotropic), after, pull, seams
    parallel(variation.step, planes * bands, pull.size, *arguments, scratch=room)
    variation.join(pull, seams)
    return torch.from_numpy(after), torch.from_numpy(pull)


def variation_step_backward(
    grad_after: Tensor,
    grad_pull: Tensor,
    before: Tensor,
    after: Tensor,
    old: Tensor,
    new: Tensor,
    alpha: Tensor,
    extent: Sequence[int],
    isotropic: bool,
) -> list[Tensor]:
    inputs = _arrays(grad_after, grad_pull, before, after, old, new, alpha)
    grads = [_output(None, "", inputs[1]), _output(None, "", inputs[0])]
    grads += [np.zeros_like(array) for array in inputs[4:]]
    arguments = *inputs, tuple(extent), int(isotropic), *grads
    room = variation.SCRATCH_ROWS * (after.shape[-1] + 8)
    parallel(variation.step_backward, len(alpha), after.numel(), *arguments, scratch=room)
    return [torch.from_numpy(grad) for grad in grads]


def fidelity_step(
    view: Tensor,
    before: Tensor,
    y: Tensor,
    share: Tensor,
    alpha: Tensor,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    inputs = _arrays(view, before, y, share, alpha)
    after, pull = _output(work, "fit", inputs[1]), _output(work, "target", inputs[0])
    planes, height, width = pull.shape
    parallel(fidelity.step, planes * height, pull.size, *inputs, after, pull, scratch=width)
    return torch.from_numpy(after), torch.from_numpy(pull)


def fidelity_step_backward(
    grad_after: Tensor,
    grad_pull: Tensor,
    before: Tensor,
    after: Tensor,
    share: Tensor,
    alpha: Tensor,
) -> list[Tensor]:
    inputs = _arrays(grad_after, grad_pull, before, after, share, alpha)
    grads = [*(_output(None, "", inputs[0]) for _ in range(3)), np.zeros_like(inputs[-1])]
    parallel(fidelity.step_backward, len(alpha), after.numel(), *inputs, *grads)
    return [torch.from_numpy(grad) for grad in grads]


def _is_blank(tensor: Tensor | None) -> bool:
    """Whether it is one 0, broadcast, as a first iteration's state and pull are."""
    if tensor is None or tensor.stride(-1) or tensor.untyped_storage().nbytes() != tensor.itemsize:
        return False
    return not tensor.numpy(force=True).item(0)


def _arrays(*tensors: Tensor) -> list[Array]:
    return [tensor.contiguous().numpy(force=tensor.requires_grad) for tensor in tensors]


def _output(
    work: Workspace | None, name: str, beside: Array, shape: tuple[int, ...] | None = None
) -> Array:
    """Room for a result, of the type of ``beside``, and by default of its shape."""
    shape = beside.shape if shape is None else shape
    if work is None:
        return empty(shape, beside.dtype)
    key = name, shape
    if key not in work:
        work[key] = empty(shape, beside.dtype)
    return work[key]
