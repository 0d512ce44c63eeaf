"""Reading an image beyond its edges, and the adjoint of that."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import along

BOUNDARIES = ("periodic", "reflect", "zero")


def ring(length: int, side: int, origin: int, device: torch.device) -> Tensor:
    """Each place on a periodic frame, counted from an image's origin by the shorter way round."""
    before = (length - side) // 2
    return (torch.arange(length, device=device) - origin + before) % length - before


def source(positions: Tensor, length: int, boundary: str) -> Tensor:
    """The index that each position copies. ``"zero"`` and ``"nearest"`` copy the nearest."""
    if boundary == "periodic":
        return positions % length
    if boundary == "reflect":
        folded = positions % (2 * length)
        return torch.minimum(folded, 2 * length - 1 - folded)
    return positions.clamp(0, length - 1)


def extend(x: Tensor, positions: Tensor, axis: int, boundary: str) -> Tensor:
    """The values at these positions along a negative axis."""
    indices = source(positions, x.shape[axis], boundary)
    if axis == -1:  # Gathering is several times as fast as selecting along the innermost axis.
        values = x.gather(-1, indices.expand(*x.shape[:-1], -1))
    else:
        values = x.index_select(axis, indices)
    return values * along(indices == positions, axis) if boundary == "zero" else values


def fold(values: Tensor, positions: Tensor, axis: int, boundary: str, length: int) -> Tensor:
    """The adjoint of `extend`: add each value to the pixel that it would copy."""
    indices = source(positions, length, boundary)
    values = values * along(indices == positions, axis) if boundary == "zero" else values
    shape = list(values.shape)
    shape[axis] = length
    if axis == -1:
        return values.new_zeros(shape).scatter_add(-1, indices.expand(values.shape), values)
    return values.new_zeros(shape).index_add(axis, indices, values)


def pad_to(x: Tensor, shape: tuple[int, ...], origin: tuple[int, ...] | None = None) -> Tensor:
    """Place ``x`` in zeros, so that its last axes have this shape."""
    widths = []
    for axis in range(-1, -len(shape) - 1, -1):
        before = origin[axis] if origin else 0
        widths += [before, shape[axis] - x.shape[axis] - before]
    return F.pad(x, widths)
