"""The operators ``D`` whose norm a prior penalises: first differences, or second ones."""

import itertools

import numpy as np
import torch
from torch import Tensor

from tvtorch._operators.spectra import laplacian
from tvtorch._tensors import along, last, like

# One component of ``D``: the weight of the pixel at each offset.
Stencil = dict[tuple[int, ...], float]


class Differences:
    """``D`` on a periodic frame, which stacks one component for each axis in front of the image.

    Args:
        frame: An image on the frame, for its shape and device.
        slopes: The factor on each axis's differences.
        extent: The box, from the origin, inside which differences are penalised. None takes in
            all, even those that wrap round. Keeping the others in ``D`` keeps it diagonal by FFT.
        closed: Leave the others out of ``D`` altogether, which makes it diagonal by DCT instead.
    """

    def __init__(
        self,
        frame: Tensor,
        slopes: tuple[float, ...],
        extent: tuple[int, ...] | None,
        closed: bool = False,
    ) -> None:
        self.frame, self.slopes, self.extent, self.closed = frame, slopes, extent, closed
        self.ndim = len(slopes)
        self.shape = tuple(frame.shape[-self.ndim :])
        self._penalised: Tensor | None = None

    @property
    def penalised(self) -> Tensor | None:
        """1 for each difference that counts and 0 for the others, or None if all count.

        It is made late, since the fused steps need none.
        """
        if self.extent is not None and self._penalised is None:
            masks = [self._mask(stencil) for stencil in self.stencils()]
            ones = (1,) * (self.frame.ndim - self.ndim)
            mask = torch.stack(masks).view(len(masks), *ones, *self.shape)
            self._penalised = mask.to(self.frame.dtype)
        return self._penalised

    def __call__(self, x: Tensor) -> Tensor:
        parts = [self._scaled(x.roll(-1, axis) - x, axis) for axis in last(self.ndim)]
        return self.counted(torch.stack(parts)) if self.closed else torch.stack(parts)

    def counted(self, field: Tensor) -> Tensor:
        """The field, with 0 for each difference that is not penalised."""
        return field if self.penalised is None else field * self.penalised

    def adjoint(self, field: Tensor) -> Tensor:
        parts = [
            self._scaled(part.roll(1, axis) - part, axis)
            for part, axis in zip(field.unbind(), last(self.ndim), strict=True)
        ]
        return sum(parts[1:], parts[0])

    def eigenvalues(self) -> Tensor:
        """Those of ``DᵀD``, as the FFT or the DCT orders them."""
        return laplacian(self.frame, self.shape, self.slopes, cosine=self.closed)

    @property
    def components(self) -> int:
        return len(self.stencils())

    def stencils(self) -> list[Stencil]:
        return [
            {self._offsets(axis): self.slopes[axis], self._offsets(): -self.slopes[axis]}
            for axis in last(self.ndim)
        ]

    def as_filters(self) -> tuple[Tensor, Tensor]:
        """Each component as a filter to correlate with, and what is 0 where a tap always is."""
        filters = np.zeros((self.components, *[3] * self.ndim))
        for taps, stencil in zip(filters, self.stencils(), strict=True):
            for offsets, weight in stencil.items():
                taps[tuple(at + 1 for at in offsets)] = weight
        return (like(torch.from_numpy(filters), self.frame),) * 2

    def penalised_range(self, stencil: Stencil) -> list[tuple[int, int]]:
        """Along each axis, where the stencil lies within the extent."""
        if self.extent is None:
            return [(0, side) for side in self.shape]
        reaches = zip(zip(*stencil, strict=True), self.extent, strict=True)
        return [(-min(at), max(side - max(at), -min(at))) for at, side in reaches]

    def _offsets(self, *axes: int, step: int = 1) -> tuple[int, ...]:
        return tuple(step * (axis in axes) for axis in last(self.ndim))

    def _scaled(self, part: Tensor, axis: int) -> Tensor:
        return part if self.slopes[axis] == 1 else part * self.slopes[axis]

    def _mask(self, stencil: Stencil) -> Tensor:
        mask = torch.ones((), dtype=torch.bool, device=self.frame.device)
        for axis, (first, stop) in zip(last(self.ndim), self.penalised_range(stencil), strict=True):
            index = torch.arange(self.shape[axis], device=self.frame.device)
            mask = mask & along((index >= first) & (index < stop) if first else index < stop, axis)
        return mask


class SecondDifferences(Differences):
    """The Hessian's distinct entries, weighted so that their length is its Frobenius norm."""

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([self._filtered(x, stencil, -1) for stencil in self.stencils()])

    def adjoint(self, field: Tensor) -> Tensor:
        pairs = zip(field.unbind(), self.stencils(), strict=True)
        parts = [self._filtered(part, stencil, 1) for part, stencil in pairs]
        return sum(parts[1:], parts[0])

    def eigenvalues(self) -> Tensor:
        return super().eigenvalues().square()

    def stencils(self) -> list[Stencil]:
        at, stencils = self._offsets, []
        for a, b in itertools.combinations_with_replacement(last(self.ndim), 2):
            weight = self.slopes[a] * self.slopes[b] * (1 if a == b else 2**0.5)
            if a == b:
                stencils.append({at(a, step=-1): weight, at(): -2 * weight, at(a): weight})
            else:
                stencils.append({at(): weight, at(a): -weight, at(b): -weight, at(a, b): weight})
        return stencils

    def _filtered(self, x: Tensor, stencil: Stencil, sign: int) -> Tensor:
        total = x * stencil[self._offsets()]
        for offsets, weight in stencil.items():
            if moves := {axis - self.ndim: sign * at for axis, at in enumerate(offsets) if at}:
                total = total.add(x.roll(list(moves.values()), list(moves)), alpha=weight)
        return total
