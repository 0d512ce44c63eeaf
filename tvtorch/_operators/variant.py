"""What the solvers know of `GridBlur` and a banded `KroneckerBlur`, beyond their being linear."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.bands import Bands
from tvtorch._operators.factors import GaussianFactor
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.patches import Patches
from tvtorch._tensors import like


class Variant(NamedTuple):
    """A blur of short reach, as it applies to a window of an image. A window may wrap round."""

    operator: GridBlur | KroneckerBlur
    image: Tensor
    taps: tuple[int, int]
    wraps: bool
    window: Sequence[range] = ()

    @classmethod
    def of(cls, operator: object, image: Tensor) -> "Variant | None":
        """None for any other operator. A subclass may blur in a way of its own."""
        if type(operator) is GridBlur and image.ndim > 1:
            *_, height, width = operator.kernels.shape
            return cls(operator, image, (height, width), operator.boundary == "periodic")
        if type(operator) is not KroneckerBlur or image.shape[-2:] != operator.shape:
            return None
        down, across = operator.rows.band(image), operator.columns.band(image)
        if down is None or across is None:
            return None
        wraps = (
            not isinstance(operator.rows, GaussianFactor) or operator.rows.boundary == "periodic"
        )
        return cls(operator, image, (down.shape[1], across.shape[1]), wraps)

    def within(self, part: Sequence[range]) -> "Variant":
        """For this part of the present window."""
        whole = [range(side) for side in self.image.shape[-2:]]
        pairs = zip(self.window or whole, part, strict=True)
        window = [range(old.start + new.start, old.start + new.stop) for old, new in pairs]
        return self._replace(window=() if window == whole else window)

    def samples(self) -> list[Tensor]:
        """The kernels at nine places spread over the frame."""
        if isinstance(self.operator, GridBlur):
            kernels = like(self.operator.kernels, self.image)
            down, across = (_blends(count, kernels) for count in kernels.shape[:2])
            return list(torch.einsum("ar,bc,rchw->abhw", down, across, kernels).flatten(0, 1))
        rows, columns = ([band[len(band) * n // 6] for n in (1, 3, 5)] for band in self._bands())
        return [torch.outer(row, column) for row in rows for column in columns]

    def map(self) -> Patches | Bands:
        """It is wrong on the rim of a window, where light comes in from outside."""
        if isinstance(self.operator, GridBlur):
            return self.operator._patches(self.image, self.window)
        bands = self._bands()
        if not self.window:
            return Bands(*bands)
        return Bands(*(band[self._places(axis) % len(band)] for axis, band in enumerate(bands)))

    def sound(self) -> Tensor | None:
        """Which pixels of a window lie within its rim."""
        if not self.window:
            return None
        masks = []
        for axis, (span, side) in enumerate(zip(self.window, self.image.shape[-2:], strict=True)):
            places, reach = self._places(axis), self.taps[axis] // 2
            whole = span == range(side)
            opens = whole or (span.start == 0 and not self.wraps)
            closes = whole or (span.stop == side and not self.wraps)
            masks.append(
                (opens | (places >= span.start + reach)) & (closes | (places < span.stop - reach))
            )
        return masks[0][:, None] & masks[1]

    def around(self, window: Sequence[range]) -> list[range]:
        """The window with all that its pixels see."""
        wider = []
        for span, taps, side in zip(window, self.taps, self.image.shape[-2:], strict=True):
            first, stop = span.start - taps // 2, span.stop + taps // 2
            if span == range(side) or not self.wraps:
                first, stop = max(first, 0), min(stop, side)
            wider.append(range(first, stop))
        return wider

    def _bands(self) -> list[Tensor]:
        factors: Any = self.operator.rows, self.operator.columns
        return [factor.band(self.image) for factor in factors]

    def _places(self, axis: int) -> Tensor:
        span = self.window[axis]
        return torch.arange(span.start, span.stop, device=self.image.device)


def _blends(count: int, beside: Tensor) -> Tensor:
    """The weight of each cell, at the first, third and fifth sixth of a side."""
    sixths, cells = (like(torch.arange(n, device=beside.device), beside) for n in (6, count))
    places = (sixths[1::2, None] * count / 6 - 0.5).clamp(0, count - 1)
    return (1 - (places - cells).abs()).clamp_min(0)
