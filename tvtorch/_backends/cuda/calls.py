"""Triton's kernels as functions of tensors, with the signatures of `portable`.

Nothing here reads the host. With a workspace, the two terms write their rhs side by side, so an
iteration is two batched FFTs and three kernels.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from tvtorch._backends.cuda import pointwise, variation
from tvtorch._backends.portable import solve_backward as solve_backward
from tvtorch._backends.portable import spectrum as spectrum
from tvtorch._backends.portable import transfer as transfer
from tvtorch._tensors import last

BLOCK = 512
Workspace = dict[Any, Tensor]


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
) -> tuple[Tensor, Tensor, Tensor]:
    images = [image for image in (rhs, offset, target) if image is not None]
    shape, axes = images[0].shape, last(images[0].ndim - 1)
    spectra = iter(
        torch.view_as_real(torch.fft.rfftn(_together(images, work), dim=axes)).contiguous()
    )
    given = [otf if image is None else next(spectra) for image in (rhs, offset, target)]
    given[2] = data if target is None and data is not None else given[2]
    results = otf.new_empty(1 + (target is not None) + with_excess, shape[0], *otf.shape[1:])
    flags = rhs is not None, offset is not None, target is not None or data is not None
    outputs = results[0], results[int(target is not None)], results[-1]
    arguments = *given, otf, rho, shift, *outputs, _sides(shape[1:]), len(otf)
    _launch(
        pointwise.divide,
        shape[0],
        otf[0].numel() // 2,
        *arguments,
        *flags,
        target is not None,
        with_excess,
    )
    x, *others = torch.fft.irfftn(torch.view_as_complex(results), shape[1:], axes, "forward")
    blurred = others[0] if target is not None else x.new_empty(0, *shape[1:])
    return x, blurred, others[-1] if with_excess else x.new_empty(0, *shape[1:])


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
    after, rhs = x.new_empty(before.shape), _half(work, x, 0)
    layout = _layout(x, old, new, extent, isotropic)
    _launch(variation.step, len(x), x[0].numel(), x, before, old, new, alpha, after, rhs, *layout)
    return after, rhs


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
    shape, layout = grad_rhs.shape, _layout(grad_rhs, old, new, extent, isotropic)
    grad_x, grad_before, shares = (after.new_empty(s) for s in (shape, after.shape, (3, *shape)))
    arguments = grad_after, grad_rhs, before, after, old, new, alpha, grad_x, grad_before, shares
    _launch(variation.step_backward, len(alpha), shape[1:].numel(), *arguments, *layout)
    to_old, to_new = (shares[i].sum_to_size(t.shape).clone() for i, t in enumerate((old, new)))
    return [grad_x, grad_before, to_old, to_new, shares[2].flatten(1).sum(1)]


def fidelity_step(
    gx: Tensor,
    before: Tensor,
    y: Tensor,
    share: Tensor,
    alpha: Tensor,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    after, rhs, size = gx.new_empty(gx.shape), _half(work, gx, 1), gx[0].numel()
    _launch(
        pointwise.fidelity, len(gx), size, gx, before, y, share, alpha, after, rhs, size, len(share)
    )
    return after, rhs


def fidelity_step_backward(
    grad_after: Tensor,
    grad_rhs: Tensor,
    before: Tensor,
    after: Tensor,
    share: Tensor,
    alpha: Tensor,
) -> list[Tensor]:
    grads, size = [after.new_empty(after.shape) for _ in range(3)], after[0].numel()
    sums = after.new_empty(len(after), -(-size // BLOCK))
    arguments = grad_after, grad_rhs, before, after, share, alpha, *grads, sums, size, len(share)
    _launch(pointwise.fidelity_backward, len(after), size, *arguments)
    return [*grads, sums.sum(1)]


def _launch(kernel: Any, planes: int, size: int, *arguments: Any) -> None:
    """Outputs are contiguous already, so only inputs are ever copied."""
    dense = [a.contiguous() if isinstance(a, Tensor) else a for a in arguments]
    with torch.cuda.device(dense[0].device) if dense[0].is_cuda else nullcontext():
        kernel[(planes * -(-size // BLOCK),)](*dense, BLOCK)


def _sides(shape: Sequence[int]) -> tuple[int, ...]:
    return (1,) * (3 - len(shape)) + tuple(shape)


def _layout(
    x: Tensor, old: Tensor, new: Tensor, extent: Sequence[int], isotropic: bool
) -> tuple[Any, ...]:
    counts = (_sides(threshold.shape[1:])[:2] for threshold in (old, new))
    return len(x), _sides(x.shape[1:]), _sides(extent), *counts, x.ndim - 1, isotropic


def _half(work: Workspace | None, image: Tensor, index: int) -> Tensor:
    if work is None:
        return image.new_empty(image.shape)
    if "pair" not in work:
        work["pair"] = image.new_empty(2, *image.shape)
    return work["pair"][index]


def _together(images: list[Tensor], work: Workspace | None) -> Tensor:
    pair = (work or {}).get("pair")
    if pair is not None and [x.data_ptr() for x in images] == [x.data_ptr() for x in pair]:
        return pair
    return torch.stack(images) if images[1:] else images[0][None]
