"""An orthonormal basis of a Krylov subspace."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.base import Map, keeping_shape
from tvtorch._tensors import check_count, full_precision, like, may_need_gradients, root


class Krylov(NamedTuple):
    """What `arnoldi` returns."""

    basis: Tensor
    hessenberg: Tensor


def arnoldi(operator: Map, start: Tensor, order: int) -> Krylov:
    """Arnoldi's relation ``A Q[:order] = Hᵀ Q``, for each image of a batch.

    Each new vector is orthogonalised twice, which keeps the basis orthonormal in float32. Where an
    image's subspace stops growing, as a constant image's does at once, the remaining vectors and
    columns are 0, and the relation still holds.

    Args:
        operator: A linear function that keeps the shape of ``start``.
        start: ``(..., H, W)``. The first vector is this one, normalised.
        order: The number of steps.

    Returns:
        ``basis`` of shape ``(..., order + 1, H, W)``, and ``hessenberg`` of shape
        ``(..., order + 1, order)``.

    Examples:
        >>> blur = tvtorch.KroneckerBlur.gaussian((24, 32))
        >>> basis, hessenberg = tvtorch.arnoldi(blur, torch.rand(24, 32), 4)
        >>> basis.shape, hessenberg.shape
        (torch.Size([5, 24, 32]), torch.Size([5, 4]))
    """
    check_count("order", order)
    if start.ndim < 2 or start.numel() == 0:
        raise ValueError(f"start has shape {tuple(start.shape)}. Give images, as (..., H, W).")
    with full_precision(start):
        # Dividing by the peak first keeps the squares of very large or small values in range.
        first = like(start, start).flatten(-2)
        peak = first.detach().abs().amax(-1, keepdim=True)
        vector, columns = _unit(first / torch.where(peak > 0, peak, 1), 0.0)[0], []
        room = first.new_empty(*first.shape[:-1], order + 1, first.shape[-1])
        basis = _appended(room[..., :0, :], vector, room)
        for step in range(1, order + 1):
            w = keeping_shape(operator, vector.reshape(start.shape)).flatten(-2)[..., None, :]
            rounding = 32 * torch.finfo(w.dtype).eps * _length(w.detach()[..., 0, :])
            total = w.new_zeros(())
            for _ in range(2):
                overlaps = w @ basis.mT
                w, total = w - overlaps @ basis, overlaps[..., 0, :] + total
            vector, length = _unit(w[..., 0, :], rounding)
            columns.append(F.pad(torch.cat([total, length], -1), (0, order - step)))
            basis = _appended(basis, vector, room)
        return Krylov(basis.unflatten(-1, start.shape[-2:]), torch.stack(columns, -1))


def _appended(basis: Tensor, vector: Tensor, room: Tensor) -> Tensor:
    """In the room that was set aside, unless autograd has to see it."""
    if may_need_gradients([basis, vector]):
        return torch.cat([basis, vector[..., None, :]], -2)
    room[..., basis.shape[-2], :] = vector
    return room[..., : basis.shape[-2] + 1, :]


def _length(w: Tensor) -> Tensor:
    return root(w.square().sum(-1, keepdim=True))


def _unit(w: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """The direction and the length, both 0 where the length is not above the floor."""
    length = _length(w)
    alive = length > floor
    return w * (alive / torch.where(alive, length, 1)), length * alive
