"""A grid of kernels as it applies to one window of an image: each kernel on a patch of its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.boundary import extend, fold
from tvtorch._operators.convolution import filtered
from tvtorch._operators.spectra import fast_length, transfer
from tvtorch._tensors import like


class Tents(NamedTuple):
    """Along one axis of a window: the cells that reach it, and each one's pixels and weights."""

    length: int
    cells: Tensor
    positions: Tensor
    weights: Tensor


def tents(window: range, length: int, count: int, taps: int, beside: Tensor) -> Tents:
    """For ``count`` cells on a side of this length. A window that passes an end wraps round."""
    ends = [(end // length, end % length * count / length) for end in (window[0], window[-1] + 1)]
    (turn, place), (last_turn, last_place) = ends
    lowest = turn * count + max(math.floor(place - 0.5), 0)
    highest = last_turn * count + (
        min(math.floor(last_place + 0.5), count - 1) if last_place else -1
    )
    index = torch.arange(lowest, highest + 1, device=beside.device)[:, None]
    cell, origin = index % count, index // count * length
    first = ((2 * cell - 1) * length // (2 * count)).clamp_min(0)
    first = (first + origin).clamp(window[0], window[-1]) - origin
    span = min(math.ceil(2 * length / count) + 1, length, len(window))
    offsets = torch.arange(fast_length(span + taps - 1), device=beside.device)
    positions = first - (taps - 1) // 2 + offsets
    in_cells = ((like(positions, beside) + 0.5) * (count / length) - 0.5).clamp(0, count - 1)
    weights = (1 - (in_cells - cell).abs()).clamp_min(0) * ((positions >= 0) & (positions < length))
    return Tents(len(window), cell[:, 0], positions + origin - window[0], weights)


class Patches:
    """``kernels`` has one for each pair of the tents' cells."""

    def __init__(self, kernels: Tensor, down: Tents, across: Tents, boundary: str) -> None:
        self.kernels, self.down, self.across, self.boundary = kernels, down, across, boundary
        self._made: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        weights, spectra = self._factors()
        return self._paste(filtered(self._cut(x, self.boundary), spectra, 2) * weights, "zero")

    def adjoint(self, y: Tensor) -> Tensor:
        weights, spectra = self._factors()
        patches = filtered(self._cut(y, "zero") * weights, spectra.conj(), 2)
        return self._paste(patches, self.boundary)

    def absolute(self) -> "Patches":
        """A map with no negative entry, and none less than this one's in size."""
        return Patches(self.kernels.abs(), self.down, self.across, self.boundary)

    def prepare(self) -> None:
        """Make the weights and spectra now, for many calls."""
        self._made = self._factors()

    def _factors(self) -> tuple[Tensor, Tensor]:
        if self._made is not None:
            return self._made
        weights = self.down.weights[:, None, :, None] * self.across.weights[:, None, :]
        return weights, transfer(self.kernels, weights.shape[-2:])

    def _cut(self, image: Tensor, boundary: str) -> Tensor:
        """Patches, as ``(..., rows, columns, height, width)``."""
        rows, columns = self.down.positions, self.across.positions
        mosaic = extend(image, columns.flatten(), -1, boundary)
        mosaic = extend(mosaic, rows.flatten(), -2, boundary)
        return mosaic.reshape(*image.shape[:-2], *rows.shape, *columns.shape).transpose(-3, -2)

    def _paste(self, patches: Tensor, boundary: str) -> Tensor:
        """The adjoint of `_cut`."""
        rows, columns = self.down.positions.flatten(), self.across.positions.flatten()
        mosaic = patches.transpose(-3, -2).reshape(*patches.shape[:-4], len(rows), len(columns))
        mosaic = fold(mosaic, rows, -2, boundary, self.down.length)
        return fold(mosaic, columns, -1, boundary, self.across.length)
