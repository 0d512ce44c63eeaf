"""The operators' steps in plain PyTorch, for any device, in two or three dimensions.

They give every device the lean backward, and are the reference for Triton's kernels. Images are
``(planes, ...)``, fields ``(components, planes, ...)``, and coefficients ``(planes,)``. A spectrum
is the real view of ``rfftn``'s.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._operators import spectra
from tvtorch._operators.differences import Differences
from tvtorch._tensors import last


def spectrum(planes: Tensor, _: Any = None) -> Tensor:
    return torch.view_as_real(torch.fft.rfftn(planes, dim=last(planes.ndim - 1))).contiguous()


def transfer(kernels: Tensor, shape: Sequence[int], _: Any = None) -> Tensor:
    return spectrum(spectra.wrapped(kernels, tuple(shape)))


def solve(
    rhs: Tensor | None,
    offset: Tensor | None,
    target: Tensor | None,
    data: Tensor | None,
    otf: Tensor,
    rho: Tensor,
    shift: Tensor,
    with_excess: bool,
    *_: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``; ``K x`` if there is a target; and, if asked for, the excess ``rhs - DᵀD x``."""
    right = offset if rhs is None else each(rho, rhs) * rhs
    assert right is not None
    right = right if rhs is None or offset is None else right + offset
    D, K = differences(right), torch.view_as_complex(otf)
    axes, aimed = last(D.ndim), data if target is None else spectrum(target)
    total = torch.fft.rfftn(right, dim=axes)
    total = total if aimed is None else total + K.conj() * torch.view_as_complex(aimed)
    total = total / (spectra.power(K) + each(rho, right) * D.eigenvalues() + each(shift, right))
    x = torch.fft.irfftn(total, D.shape, axes)
    blurred = x[:0].clone() if target is None else torch.fft.irfftn(K * total, D.shape, axes)
    if not with_excess:
        return x, blurred, x[:0].clone()
    return x, blurred, -D.adjoint(D(x)) + (0 if rhs is None else rhs)


def solve_backward(g: Tensor, excess: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    return each(rho, g) * g, dot(g, excess)


def kernel_gradient(
    g: Tensor,
    target: Tensor,
    blurred: Tensor,
    x: Tensor,
    grad_blurred: Tensor,
    pulled: Tensor,
    kernel: Tensor,
) -> Tensor:
    """Of a solve whose adjoint solution is ``g``, with ``pulled = K g``."""
    axes, images = last(g.ndim - 1), (g, target - blurred, x, grad_blurred - pulled)
    a, b, c, d = (torch.fft.rfftn(image, dim=axes) for image in images)
    total = (a.conj() * b + c.conj() * d).sum_to_size(len(kernel), *a.shape[1:])
    return spectra.around_origin(torch.fft.irfftn(total, g.shape[1:], axes), kernel.shape[1:])


def variation_step(
    x: Tensor,
    before: Tensor,
    old: Tensor,
    new: Tensor,
    alpha: Tensor,
    extent: Sequence[int],
    isotropic: bool,
    *_: Any,
) -> tuple[Tensor, Tensor]:
    """With ``P`` the projection on a threshold's ball: the new ``q``, and ``Dᵀ(q - 2 P(q))``."""
    D = differences(x, extent)
    change = D(x) - before + _projected(D.counted(before), old, isotropic)
    after = before.addcmul(each(alpha, x), change).contiguous()
    return after, D.adjoint(after - 2 * _projected(D.counted(after), new, isotropic))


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
    D, rate = differences(grad_rhs, extent), each(alpha, grad_rhs)
    incoming = D(grad_rhs)
    through_new, grad_new = _projected_backward(D.counted(after), new, -2 * incoming, isotropic)
    g = grad_after + incoming + D.counted(through_new)
    through_old, grad_old = _projected_backward(D.counted(before), old, rate * g, isotropic)
    grad_before = ((1 - rate) * g + D.counted(through_old)).contiguous()
    grad_alpha = (g * (after - before)).sum(0).flatten(1).sum(1) / alpha
    return [D.adjoint(rate * g), grad_before, grad_old, grad_new, grad_alpha]


def fidelity_step(
    gx: Tensor, before: Tensor, y: Tensor, share: Tensor, alpha: Tensor, _: Any = None
) -> tuple[Tensor, Tensor]:
    after = before.addcmul(each(alpha, gx), gx - before.lerp(y, share))
    return after, after.lerp(y, 2 * share)


def fidelity_step_backward(
    grad_after: Tensor,
    grad_rhs: Tensor,
    before: Tensor,
    after: Tensor,
    share: Tensor,
    alpha: Tensor,
) -> list[Tensor]:
    g = grad_after + (1 - 2 * share) * grad_rhs
    grad_gx = each(alpha, g) * g
    grad_before, grad_y = g - (1 - share) * grad_gx, share * (2 * grad_rhs - grad_gx)
    return [grad_gx, grad_before, grad_y, dot(g, after - before) / alpha]


def differences(planes: Tensor, extent: Sequence[int] | None = None) -> Differences:
    return Differences(planes, (1,) * (planes.ndim - 1), None if extent is None else tuple(extent))


def each(coefficient: Tensor, planes: Tensor) -> Tensor:
    return coefficient.reshape(-1, *[1] * (planes.ndim - 1))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).flatten(1).sum(1)


def _projected(q: Tensor, threshold: Tensor, isotropic: bool) -> Tensor:
    if not isotropic:
        return q.minimum(threshold).maximum(-threshold)
    return q * (threshold / (q.square().sum(0) + 1e-36).sqrt().maximum(threshold))


def _projected_backward(
    q: Tensor, threshold: Tensor, grad: Tensor, isotropic: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of `_projected`, for ``q`` and for the threshold."""
    square = q.square().sum(0, keepdim=True) if isotropic else q.square()
    outside = square > threshold.square()
    inverse = square.where(outside, 1).rsqrt()
    unit = q * inverse
    along = (unit * grad).sum(0, keepdim=True) if isotropic else unit * grad
    across = threshold * inverse * (grad - unit * along)
    return across.where(outside, grad), along.where(outside, 0).sum(0).sum_to_size(threshold.shape)
