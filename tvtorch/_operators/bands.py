"""Banded matrices. Entry ``[i, j]`` of a band multiplies sample ``i + j - reach``, cyclically."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.boundary import extend

BLOCK = 32


@dataclass(frozen=True)
class Bands:
    """The Kronecker product of two banded factors."""

    down: Tensor
    across: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return band_product(self.down, band_product(self.across, x.mT.contiguous()).mT.contiguous())

    def transposed(self) -> "Bands":
        return Bands(band_transpose(self.down), band_transpose(self.across))

    def absolute(self) -> "Bands":
        return Bands(self.down.abs(), self.across.abs())


def band_columns(length: int, reach: int, device: torch.device) -> Tensor:
    rows = torch.arange(length, device=device)
    return rows[:, None] + torch.arange(-reach, reach + 1, device=device)


def band_transpose(band: Tensor) -> Tensor:
    length, width = band.shape
    return band.flip(1).gather(0, band_columns(length, width // 2, band.device) % length)


def band_product(band: Tensor, x: Tensor) -> Tensor:
    """Multiply by small dense blocks along the diagonal, which suit BLAS."""
    length, width = band.shape
    count, span = -(-length // BLOCK), BLOCK + width - 1
    # Rows padded to span + 1 and read back at span each slide one place to the right.
    rows = F.pad(band, (0, BLOCK, 0, count * BLOCK - length)).reshape(count, -1)
    blocks = rows[:, : BLOCK * span].reshape(count, BLOCK, span)
    starts = torch.arange(count, device=x.device)[:, None] * BLOCK - width // 2
    positions = (starts + torch.arange(span, device=x.device)).flatten()
    windows = extend(x, positions, -2, "periodic").unflatten(-2, (count, span))
    return (blocks @ windows).flatten(-3, -2)[..., :length, :]
