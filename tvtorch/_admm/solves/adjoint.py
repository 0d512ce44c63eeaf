"""The backward of a fused solve of ``(KᵀK + rho L + shift) x = rho rhs + w offset + Kᵀ target``.

The system is symmetric, so the same solve gives the adjoint solution ``g``. Taking the product of
the equation with ``g`` gives rho's gradient without ``L``::

    rho ⟨g, rhs - L x⟩ = -⟨K g, target - K x⟩ - ⟨g, w offset - shift x⟩

If ``w`` is the shift, the last product is the shift's own gradient. So where the two penalties are
one, or there is only one, the misfit ``target - K x`` is all that has to be kept.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.solves.system import Inverse
from tvtorch._backends import choice
from tvtorch._tensors import last

_LEAST_FOR_KERNELS = 2**16

# From the three images, whether to be anchored, whether to add absorbed data, and any workspace.
Raw = Callable[[Sequence[Tensor | None], bool, bool, Any], tuple[Tensor, Tensor | None]]


class Form(NamedTuple):
    raw: Raw
    ndim: int
    shaped: bool  # Whether there is an L. If so, and if there is a K, there is a target.
    anchored: bool  # Whether w is the shift, and not 1.
    absorbed: bool = False


def recorded(
    form: Form,
    work: Any,
    rho: Tensor,
    shift: Tensor,
    spectra: Sequence[Tensor | None] = (None,) * 2,
) -> Inverse:
    """``spectra`` are the half spectra of ``K`` and ``L``, only to get their gradients."""

    def solve(*images: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if not torch.is_grad_enabled():
            return form.raw(images, form.anchored, form.absorbed, work)
        return _Solve.apply(form, *images, rho, shift, *spectra)[:2]

    return solve


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, form: Form, *tensors: Any) -> tuple[Tensor | None, ...]:
        _, offset, target, rho, shift, otf, laplacian = tensors
        x, blurred = form.raw(tensors[:3], form.anchored, form.absorbed, None)
        x, blurred = x.detach(), None if blurred is None else blurred.detach()
        for_rho, for_shift, for_otf, for_laplacian = ctx.needs_input_grad[4:]
        ctx.form, ctx.shape, ctx.tied = form, x.shape, shift is rho
        ctx.single = form.anchored and target is not None and (shift is rho or not form.shaped)
        ctx.for_rho = for_rho and form.shaped and not ctx.single
        ctx.for_shift = for_shift and offset is not None
        ctx.blurred = None if target is None else target.shape
        apart = offset is not None and not ctx.single and (ctx.for_rho or ctx.for_shift)
        fits = target is not None and (ctx.for_rho or for_otf or (ctx.single and for_shift))
        misfit = _into_room(torch.sub, target, blurred) if fits else None
        kept = x if apart or for_otf or for_laplacian else None, offset if apart else None, misfit
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*kept, rho, shift, otf, laplacian)
        return x, blurred, misfit

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        x, offset, misfit, rho, shift, otf, laplacian = ctx.saved_tensors
        form, needed, (grad_x, grad_blurred, grad_misfit) = (
            ctx.form,
            ctx.needs_input_grad,
            gradients,
        )
        grad_x = rho.new_zeros(ctx.shape) if grad_x is None else grad_x
        if grad_blurred is None and ctx.blurred is not None:
            grad_blurred = rho.new_zeros(ctx.blurred)
        if grad_blurred is not None and grad_misfit is not None:
            grad_blurred = grad_blurred - grad_misfit
        adjoint = form._replace(anchored=False, absorbed=False)
        pulled: Any
        g, pulled = recorded(adjoint, None, rho, shift, (otf, laplacian))(
            None, grad_x, grad_blurred
        )

        fit = 0 if misfit is None else -_dot(pulled, misfit, form.ndim)
        fit = fit.sum(0) if isinstance(fit, Tensor) and fit.ndim > g.ndim else fit
        grad_rho = grad_shift = grad_otf = grad_laplacian = None
        if ctx.single and ctx.for_shift:
            grad_shift = fit / shift
        elif offset is not None and form.anchored and not ctx.for_rho:
            grad_shift = _dot(g, offset - x, form.ndim)
        elif offset is not None:
            given, solved = _dot(g, offset, form.ndim), _dot(g, x, form.ndim)
            grad_shift = given - solved if form.anchored else -solved
            fit = fit - shift * grad_shift - (0 if form.anchored else given)
        grad_rho = fit / rho if ctx.for_rho else None
        if needed[6] or needed[7]:
            axes = last(form.ndim)
            of_g, of_x = (torch.fft.rfftn(image, dim=axes).conj() for image in (g, x))
            shares = _shares(g, form.ndim)
            if needed[6]:
                assert grad_blurred is not None
                rest = torch.fft.rfftn(grad_blurred - pulled, dim=axes)
                grad_otf = of_g * torch.fft.rfftn(misfit, dim=axes) + of_x * rest
                grad_otf = shares * grad_otf.sum_to_size(otf.shape)
            if needed[7]:
                cross = rho * (of_g * of_x.conj()).real
                grad_laplacian = -shares * cross.sum_to_size(laplacian.shape)

        grad_rhs = grad_offset = _into_room(torch.mul, g, rho) if needed[1] else None
        if needed[2] and not (needed[1] and form.anchored and ctx.tied):
            grad_offset = _into_room(torch.mul, g, shift) if form.anchored else g
        grad_target = pulled if grad_misfit is None else pulled + grad_misfit
        grads = grad_rhs, grad_offset, grad_target, grad_rho, grad_shift, grad_otf, grad_laplacian
        return None, *(grad if on else None for grad, on in zip(grads, needed[1:], strict=True))


def _is_plain(image: Tensor) -> bool:
    """Whether torch's own arithmetic has to serve, or is quicker than a call of a kernel."""
    return torch.is_grad_enabled() or image.numel() < _LEAST_FOR_KERNELS


def _dot(a: Any, b: Tensor, ndim: int) -> Tensor:
    """For each image, with its axes kept."""
    if _is_plain(a) or not choice.fused(a, choice.GRADIENTS):
        return (a * b).sum(last(ndim), keepdim=True)
    return choice.kernels().row_dots(a, b.expand(a.shape))[..., None].sum(last(ndim), keepdim=True)


def _into_room(operation: Any, image: Tensor, other: Any) -> Tensor:
    room = None if _is_plain(image) else choice.kernels().room_like(image)
    return operation(image, other, out=room)


def _shares(image: Tensor, ndim: int) -> Tensor:
    """What each column of a half spectrum counts for in Parseval's sum."""
    width = image.shape[-1]
    columns = torch.arange(width // 2 + 1, device=image.device)
    return (2 - (2 * columns % width == 0).to(image.dtype)) / math.prod(image.shape[-ndim:])
