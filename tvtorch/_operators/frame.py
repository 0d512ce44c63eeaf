"""The frame on which a problem is solved, and where the image lies in it."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.boundary import extend, fold, pad_to, ring, source
from tvtorch._operators.spectra import fast_length
from tvtorch._tensors import along, constant, cropped, last


class Frame(NamedTuple):
    """Along each blurred axis: the sides, the image's place, and how far TV reaches."""

    image: tuple[int, ...]
    shape: tuple[int, ...]
    origin: tuple[int, ...]
    extent: tuple[int, ...] | None

    @classmethod
    def exact(cls, image: tuple[int, ...], periodic: bool) -> "Frame":
        """The image alone."""
        return cls(image, image, (0,) * len(image), None if periodic else image)

    @classmethod
    def padded(cls, image: tuple[int, ...], taps: tuple[int, ...], unknown: bool) -> "Frame":
        """Room for all that these taps reach, rounded up to a fast size.

        If that margin is ``unknown``, TV covers it. TV never covers the rounding, so the minimum
        does not depend on it.
        """
        reach = tuple(side + size - 1 for side, size in zip(image, taps, strict=True))
        origin = tuple((size - 1) // 2 if unknown else 0 for size in taps)
        shape = tuple(fast_length(side) for side in reach)
        return cls(image, shape, origin, reach if unknown else image)

    def embed(self, image: Tensor, boundary: str = "nearest") -> Tensor:
        """The image continued over the frame, along the axes that it has in full."""
        for axis in reversed(last(len(self.image))):
            if image.ndim and self.shape[axis] != self.image[axis] == image.shape[axis]:
                image = extend(image, self._positions(axis, image), axis, boundary)
        return image

    def place(self, values: Tensor) -> Tensor:
        """The values on the image's pixels, and 0 on the others."""
        full = values.expand(*values.shape[: -len(self.image)], *self.image)
        return pad_to(full, self.shape, self.origin)

    def crop(self, x: Tensor) -> Tensor:
        return cropped(x, self.image, self.origin)

    def nearest_image(self, x: Tensor, boundary: str) -> Tensor:
        """The image whose continuation is nearest ``x``: the mean of each pixel's copies."""
        if boundary != "reflect":
            return self.crop(x)
        for axis in last(len(self.image)):
            positions, side = self._positions(axis, x), self.image[axis]
            copies = x.new_zeros(side).index_add(
                0, source(positions, side, boundary), x.new_ones(len(positions))
            )
            x = fold(x, positions, axis, boundary, side) / along(copies, axis)
        return x

    def _positions(self, axis: int, beside: Tensor) -> Tensor:
        return constant(_ring, beside, self.shape[axis], self.image[axis], self.origin[axis])


def _ring(length: int, side: int, origin: int, device: torch.device, _: torch.dtype) -> Tensor:
    return ring(length, side, origin, device)
