"""A bank of small filters on a periodic frame."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.boundary import extend
from tvtorch._operators.differences import Differences, Stencil
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import last


class Bank(Differences):
    """``D``, which correlates the image with each of the ``(count, ...)`` filters.

    As with differences, a response counts only where the whole filter lies within the extent.
    ``support`` is 0 at the taps that are always 0.
    """

    def __init__(
        self, frame: Tensor, filters: Tensor, extent: tuple[int, ...] | None, support: Tensor
    ) -> None:
        super().__init__(frame, (1.0,) * (filters.ndim - 1), extent)
        self.filters, self.support, self.sides = filters, support, tuple(filters.shape[1:])
        self.convolve = (F.conv1d, F.conv2d, F.conv3d)[self.ndim - 1]

    @property
    def components(self) -> int:
        return len(self.filters)

    def stencils(self) -> list[Stencil]:
        """One stands for all, with only the corners that give the filters' reach."""
        ends = [(-(side // 2), (side - 1) // 2) for side in self.sides]
        return [dict.fromkeys(zip(*ends, strict=True), 1.0)]

    def as_filters(self) -> tuple[Tensor, Tensor]:
        return self.filters, self.support

    def __call__(self, x: Tensor) -> Tensor:
        planes = self._wrapped(x.reshape(-1, 1, *self.shape))
        field = self.convolve(planes, self.filters[:, None])
        return field.transpose(0, 1).reshape(-1, *x.shape)

    def adjoint(self, field: Tensor) -> Tensor:
        # Each tap's sum over the filters is a product of matrices, which is faster than a
        # convolution to one channel.
        taps = torch.tensordot(self.filters.flatten(1), field, ([0], [0]))
        axes = last(self.ndim)
        for axis, side in zip(axes, self.sides, strict=True):
            parts = taps.unflatten(0, (side, -1)).unbind()
            moved = [part.roll(i - side // 2, axis) for i, part in enumerate(parts)]
            taps = sum(moved[1:], moved[0])
        return taps[0]

    def eigenvalues(self) -> Tensor:
        return power(transfer(self.filters, self.shape)).sum(0)

    def _wrapped(self, planes: Tensor) -> Tensor:
        for axis, side in zip(last(self.ndim), self.sides, strict=True):
            places = torch.arange(planes.shape[axis] + side - 1, device=planes.device) - side // 2
            planes = extend(planes, places, axis, "periodic")
        return planes
