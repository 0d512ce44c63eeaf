"""The kernels as functions of tensors. Importing this loads Numba, so it waits for the first call.

Images are ``(planes, H, W)``, and coefficients ``(planes,)``. With a `Workspace`, outputs are
written over those of the last call, so that the loop allocates nothing and stays in cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import fidelity, fourier, moments, products, rows, variation
from tvtorch._backends.cpu.excess import dot, scale_and_dot, subtract_laplacian
from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.threads import parallel
from tvtorch.prox._taut_string import denoise_rows, room_for

Workspace = dict[Any, Any]
_denoise_rows = compiled(denoise_rows)


def spectrum(planes: Tensor, _: Workspace | None = None) -> Tensor:
    return torch.from_numpy(fourier.spectrum(*arrays(planes)))


def transfer(kernels: Tensor, shape: Sequence[int], _: Workspace | None = None) -> Tensor:
    return torch.from_numpy(fourier.transfer(arrays(kernels)[0], *shape))


def solve(
    rhs: Tensor | None,
    offset: Tensor | None,
    target: Tensor | None,
    data: Tensor | None,
    otf: Tensor,
    rho: Tensor,
    shift: Tensor,
    with_excess: bool,
    _kernel: Tensor | None,
    work: Workspace | None = None,
    anchored: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``; ``K x`` if there is a target; and, if asked for, the excess ``rhs - DᵀD x``.

    If ``anchored``, the offset is multiplied by the shift.
    """
    transfers, rhos, shifts = constants(work, otf, rho, shift)
    first: Any = offset if rhs is None else rhs
    shape = tuple(first.shape)
    absent = np.empty((0, *shape[1:]), rhos.dtype)
    incoming = absent if rhs is None or is_blank(rhs) else arrays(rhs)[0]
    added = absent if offset is None else arrays(offset)[0]
    aimed = absent if target is None else arrays(target)[0]
    known = transfers[:0] if data is None else constants(work, data)[0]
    room = rows.spectrum_shape((shape[0] + len(aimed), *shape[1:]))
    x, spectra = output(work, "x", absent, shape), output(work, "spectra", absent, room)
    blurred = output(work, "blurred", aimed) if len(aimed) else np.empty_like(absent)
    excess = np.empty_like(absent)
    system = known, transfers, rhos, shifts
    fourier.solve(
        incoming, added, aimed, *system, x, blurred, spectra, shifts if anchored else None
    )
    if with_excess:
        excess = excess_of(incoming[:, None], x[:, None])[:, 0]
    return torch.from_numpy(x), torch.from_numpy(blurred), torch.from_numpy(excess)


def convolve(planes: Tensor, otf: Tensor, adjoint: bool = False) -> Tensor:
    (source,) = arrays(planes)
    result, spectra = (
        output(None, "", source),
        empty(rows.spectrum_shape(source.shape), source.dtype),
    )
    products.convolve(source, arrays(otf)[0], adjoint, spectra, result)
    return torch.from_numpy(result)


def excess_of(rhs: Array, x: Array) -> Array:
    """For volumes. An rhs with none is 0."""
    excess, rhs = output(None, "", x), rhs if len(rhs) else np.zeros_like(x)
    parallel(subtract_laplacian, x.size // x.shape[-1], x.size, rhs, x, excess)
    return excess


def solve_backward(g: Tensor, excess: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    inputs = arrays(g, excess, rho)
    grad_rhs, grad_rho = output(None, "", inputs[0]), np.zeros_like(inputs[2])
    parallel(scale_and_dot, len(g), g.numel(), *inputs, grad_rhs, grad_rho)
    return torch.from_numpy(grad_rhs), torch.from_numpy(grad_rho)


def row_dots(a: Tensor, b: Tensor) -> Tensor:
    """``(a * b).sum(-1)``, with no copy."""
    inputs = [array.reshape(-1, a.shape[-1]) for array in arrays(a, b)]
    dots = np.empty(len(inputs[0]), inputs[0].dtype)
    parallel(dot, len(dots), a.numel(), *inputs, dots)
    return torch.from_numpy(dots).view(a.shape[:-1])


def level_and_contrast(image: Tensor, weights: Sequence[Tensor], *rule: float) -> list[Tensor]:
    """Of ``(..., H, W)``, with its axes kept."""
    values, down, across = arrays(image, *weights)
    planes = values.reshape(-1, *values.shape[-2:])
    out = np.empty((2, len(planes)), planes.dtype)
    parallel(moments.level_and_contrast, len(planes), planes.size, planes, down, across, *rule, out)
    return [torch.from_numpy(part) for part in out.reshape(2, *values.shape[:-2], 1, 1)]


def room_like(tensor: Tensor) -> Tensor:
    """Memory that was used lately, where torch's own would often be fresh pages."""
    return torch.from_numpy(empty(tensor.shape, tensor[:0].numpy(force=True).dtype))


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
    inputs = arrays(x)
    row = 2, len(inputs[0]), 1, inputs[0].shape[2]
    inputs += [np.zeros(row, inputs[0].dtype)] if is_blank(before) else arrays(before)
    inputs += constants(work, old, new) + arrays(alpha)
    after = output(work, "field", inputs[1], before.shape)
    rhs = output(work, "divergence", inputs[0])
    planes, height, width = rhs.shape
    bands, room = -(-height // variation.BAND), variation.SCRATCH_ROWS * (width + 8)
    seams = output(work, "seams", rhs, (planes, bands, width))
    arguments = *inputs, tuple(extent), int(isotropic), after, rhs, seams
    parallel(variation.step, planes * bands, rhs.size, *arguments, scratch=room)
    parallel(variation.join, planes, seams.size, rhs, seams, variation.BAND)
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
    inputs = arrays(grad_after, grad_rhs, before, after, old, new, alpha)
    grads = [output(None, "", inputs[1]), output(None, "", inputs[0])]
    grads += [np.zeros_like(array) for array in inputs[4:]]
    arguments = *inputs, tuple(extent), int(isotropic), *grads
    room = variation.SCRATCH_ROWS * (after.shape[-1] + 8)
    parallel(variation.step_backward, len(alpha), after.numel(), *arguments, scratch=room)
    return [torch.from_numpy(grad) for grad in grads]


def fidelity_step(
    gx: Tensor,
    before: Tensor,
    y: Tensor,
    share: Tensor,
    alpha: Tensor,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    inputs = arrays(gx, before, y, share, alpha)
    after, rhs = output(work, "fit", inputs[1]), output(work, "target", inputs[0])
    planes, height, width = rhs.shape
    parallel(fidelity.step, planes * height, rhs.size, *inputs, after, rhs, scratch=width)
    return torch.from_numpy(after), torch.from_numpy(rhs)


def fidelity_step_backward(
    grad_after: Tensor,
    grad_rhs: Tensor,
    before: Tensor,
    after: Tensor,
    share: Tensor,
    alpha: Tensor,
) -> list[Tensor]:
    inputs = arrays(grad_after, grad_rhs, before, after, share, alpha)
    grads = [*(output(None, "", inputs[0]) for _ in range(3)), np.zeros_like(inputs[-1])]
    parallel(fidelity.step_backward, len(alpha), after.numel(), *inputs, *grads)
    return [torch.from_numpy(grad) for grad in grads]


def tv1d(rows: Tensor, weights: Tensor) -> Tensor:
    result = torch.empty_like(rows)
    pieces = rows.shape[1] // 4096 + 1
    # A sample takes about as long as ten pixels of a pointwise kernel.
    inputs = arrays(rows, weights, result)
    arguments = *inputs, room_for(inputs[0]), pieces
    parallel(_denoise_rows, len(rows) * pieces, 10 * rows.numel(), *arguments)
    return result


def warm_up(dtype: torch.dtype) -> None:
    image, field, number = _samples(dtype)
    level_and_contrast(image, [image[0, 0]] * 2, 1.0, 1.0)
    otf, data = transfer(image, (16, 16)), spectrum(image)
    solve(image, image, image, data, otf, number, number, False, None)
    variation_step(image, field, image, image, number, (16, 16), True, False)
    fidelity_step(image, image, image, image, number)


def warm_up_gradients(dtype: torch.dtype) -> None:
    image, field, number = _samples(dtype)
    solve(image, None, None, None, spectrum(image), number, number, True, None)
    solve_backward(image, image, number)
    row_dots(image, image)
    variation_step_backward(field, image, field, field, image, image, number, (16, 16), True)
    fidelity_step_backward(image, image, image, image, image, number)


def warm_up_convolution(dtype: torch.dtype) -> None:
    image = _samples(dtype)[0]
    convolve(image, transfer(image, (16, 16)))


def warm_up_tv1d(dtype: torch.dtype) -> None:
    image, _, number = _samples(dtype)
    tv1d(image[:, 0], number)


def _samples(dtype: torch.dtype) -> list[Tensor]:
    shapes = (2, 16, 16), (2, 2, 16, 16), (2,)
    return [torch.ones(shape, dtype=dtype, device="cpu") for shape in shapes]


def is_blank(tensor: Tensor | None) -> bool:
    """Whether it is one 0, broadcast, as a first iteration's state and rhs are."""
    if tensor is None or tensor.stride(-1) or tensor.untyped_storage().nbytes() != tensor.itemsize:
        return False
    return not tensor.numpy(force=tensor.requires_grad).item(0)


def arrays(*tensors: Tensor) -> list[Array]:
    return [tensor.contiguous().numpy(force=tensor.requires_grad) for tensor in tensors]


def constants(work: Workspace | None, *tensors: Tensor) -> list[Array]:
    """`arrays`, once for all iterations. The tensors are kept, so their identities stay theirs."""
    if work is None:
        return arrays(*tensors)
    key = tuple(map(id, tensors))
    if key not in work:
        work[key] = arrays(*tensors), tensors
    return work[key][0]


def output(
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
