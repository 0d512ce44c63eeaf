"""Sensors that keep only some of an image's values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.base import Operator
from tvtorch._tensors import check_count, last


class Subsample(Operator):
    """A coarse sensor: ``x[..., ::factor, ::factor]``.

    A solution has ``factor`` times the sides of the data. The light that a large pixel gathers is a
    blur, so put that in the kernel of ``Subsample(factor) @ kernel``.

    Args:
        factor: One whole number, or one for each axis.
        ndim: The number of last axes that are sampled.

    Examples:
        >>> camera = tvtorch.Subsample(2) @ tvtorch.kernels.gaussian(1.0)
        >>> y = camera(torch.rand(3, 40, 60))
        >>> y.shape, tvtorch.deconvolve(y, camera).shape
        (torch.Size([3, 20, 30]), torch.Size([3, 40, 60]))
    """

    def __init__(self, factor: int | Sequence[int], *, ndim: int = 2) -> None:
        super().__init__()
        factors = list(factor) if isinstance(factor, Sequence) else [factor] * ndim
        if len(factors) not in (1, 2, 3):
            raise ValueError(f"Subsample has {len(factors)} axes. Give 1, 2 or 3.")
        for value in factors:
            check_count("factor", value)
        self.factor, self.ndim = factor, len(factors)
        self._factors = tuple(map(int, factors))

    def extra_repr(self) -> str:
        return f"{self.factor}, ndim={self.ndim}"

    def _apply_to(self, x: Tensor) -> Tensor:
        self._check(x)
        return x[_every(self._factors)].clone()

    def _transpose(self, y: Tensor) -> Tensor:
        self._check(y)
        return Sampling(self._factors).spread(y)

    def _check(self, image: Tensor) -> None:
        if image.ndim < self.ndim:
            raise ValueError(
                f"The image has shape {tuple(image.shape)}, and Subsample takes {self.ndim} axes. "
                "Give it an ndim that fits."
            )


class Mosaic(Operator):
    """A colour filter array, from ``(..., 3, H, W)`` to ``(..., 1, H, W)``.

    Args:
        pattern: The filters of one square cell, row by row from the top left: four letters for a
            Bayer sensor, or 36 for an X-Trans one.

    Examples:
        >>> tvtorch.Mosaic("RGGB")(torch.arange(3.0).view(3, 1, 1).expand(3, 2, 4))
        tensor([[[0., 1., 0., 1.],
                 [1., 2., 1., 2.]]])
    """

    def __init__(self, pattern: str = "RGGB") -> None:
        super().__init__()
        letters = str(pattern).strip().upper()
        if set(letters) != set("RGB") or math.isqrt(len(letters)) ** 2 != len(letters):
            raise ValueError(
                f"pattern is {pattern!r}. Give the R, G and B of a square cell, row by row, as in "
                '"RGGB" or "GBRG".'
            )
        self.pattern = letters

    def extra_repr(self) -> str:
        return repr(self.pattern)

    def _apply_to(self, x: Tensor) -> Tensor:
        if x.shape[-3:-2] != (3,):
            raise ValueError(
                f"The image has shape {tuple(x.shape)}, and Mosaic takes (..., 3, H, W). Give it "
                "red, green and blue, before the rows."
            )
        return x.where(_filters(self.pattern, x), 0).sum(-3, keepdim=True)

    def _transpose(self, y: Tensor) -> Tensor:
        check_one_channel(y, y)
        return Sampling((1, 1), self.pattern).spread(y)


class Sampling(NamedTuple):
    """What the solvers know of a sensor: it subsamples, and may then have colour filters."""

    factors: tuple[int, ...]
    pattern: str | None = None

    @property
    def cell(self) -> int:
        """The side of the square after which the colour filters repeat."""
        return math.isqrt(len(self.pattern or "-"))

    @property
    def periods(self) -> tuple[int, ...]:
        """Along each axis of the solution, the distance between samples of one kind."""
        *deep, down, across = (1, *self.factors)
        return (*deep, down * self.cell, across * self.cell)[1:]

    @property
    def density(self) -> float:
        """The share of the solution's values that are measured."""
        return 1 / math.prod(self.factors) / (3 if self.pattern else 1)

    def spread(self, y: Tensor) -> Tensor:
        """The adjoint: each sample at its place in the solution, with 0 between them."""
        if self.pattern:
            y = y.where(_filters(self.pattern, y), y.new_zeros(()))
        if max(self.factors) == 1:
            return y if self.pattern else y.clone()
        axes = last(len(self.factors))
        sides = [y.shape[axis] * self.factors[axis] for axis in axes]
        x = y.new_zeros(*y.shape[: axes[0]], *sides)
        x[_every(self.factors)] = y
        return x

    def phases(self, y: Tensor) -> Tensor:
        """The image that each filter of the cell sees, on a new first axis."""
        if not self.pattern or min(y.shape[-2:]) < self.cell:
            return y[None]
        cell, (rows, columns) = self.cell, (side - side % self.cell for side in y.shape[-2:])
        corners = [(i, j) for i in range(cell) for j in range(cell)]
        return torch.stack([y[..., i:rows:cell, j:columns:cell] for i, j in corners])


def check_one_channel(frame: Tensor, y: Tensor) -> None:
    if frame.ndim < 2 or frame.shape[-3:-2] not in ((), (1,)):
        raise ValueError(
            f"The image has shape {tuple(y.shape)}, and Mosaic gives (..., 1, H, W). Give the "
            "sensor's one plane, or leave Mosaic out for an image that has its colours."
        )


def _every(factors: Sequence[int]) -> tuple[Any, ...]:
    return ..., *[slice(None, None, factor) for factor in factors]


def _filters(pattern: str, image: Tensor) -> Tensor:
    """``(3, H, W)``: which colour each pixel sees."""
    cell, device = math.isqrt(len(pattern)), image.device
    rows, columns = (torch.arange(side, device=device) % cell for side in image.shape[-2:])
    places, masks = rows[:, None] * cell + columns, []
    for color in "RGB":
        own = [places == i for i, letter in enumerate(pattern) if letter == color]
        masks.append(torch.stack(own).any(0))
    return torch.stack(masks)
