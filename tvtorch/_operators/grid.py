"""Blur that is measured at the points of a grid."""

import math

import torch
from torch import Tensor

from tvtorch._operators.base import Operator
from tvtorch._operators.boundary import BOUNDARIES, extend, fold
from tvtorch._operators.convolution import filtered
from tvtorch._operators.kernel import Kernel
from tvtorch._operators.spectra import fast_length, transfer
from tvtorch._tensors import as_tensor, check_choice, like
from tvtorch._types import (
    Array,
    Extension,
)


class GridBlur(Operator):
    """``Σ wᵢⱼ · (kᵢⱼ ∗ x)``: each pixel is blurred by a bilinear blend of the nearest kernels.

    The kernels belong to the centres of equal cells, and the outermost hold on to the frame's edge.
    Each is applied only where it has weight, so a finer grid costs little more. Any size fits.

    Args:
        kernels: ``(rows, columns, h, w)``. Each is normalised to sum 1.
        boundary: ``"reflect"``, ``"periodic"`` or ``"zero"``.

    Examples:
        >>> sharp, soft = tvtorch.kernels.gaussian(0.5, 9), tvtorch.kernels.gaussian(2.0, 9)
        >>> blur = tvtorch.GridBlur(torch.stack([sharp, soft])[None])
        >>> blur(torch.rand(3, 40, 60)).shape
        torch.Size([3, 40, 60])
    """

    def __init__(self, kernels: Array, *, boundary: Extension = "reflect") -> None:
        super().__init__()
        check_choice("boundary", boundary, BOUNDARIES)
        kernels = as_tensor(kernels, "kernels")
        if kernels.ndim != 4:
            raise ValueError(
                f"kernels has shape {tuple(kernels.shape)}. Give (rows, columns, h, w)."
            )
        self.taps = Kernel(kernels, 2)
        self.boundary = boundary

    @property
    def kernels(self) -> Tensor:
        """The kernels, each normalised to sum 1."""
        return self.taps()

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"

    def _blur(self, x: Tensor) -> Tensor:
        positions, weights, spectra = self._patches(x)
        patches = filtered(_cut(x, positions, self.boundary), spectra, 2)
        return _paste(patches * weights, positions, "zero", x)

    def _transpose(self, y: Tensor) -> Tensor:
        positions, weights, spectra = self._patches(y)
        patches = filtered(_cut(y, positions, "zero") * weights, spectra.conj(), 2)
        return _paste(patches, positions, self.boundary, y)

    def _patches(self, image: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
        """Where each kernel's patch lies, its weights there, and its spectrum."""
        if image.ndim < 2:
            raise ValueError(f"The image has shape {tuple(image.shape)}. Give (..., H, W).")
        kernels = like(self.kernels, image)
        rows, vertical = _tents(image, -2, kernels.shape[0], kernels.shape[2])
        columns, horizontal = _tents(image, -1, kernels.shape[1], kernels.shape[3])
        weights = vertical[:, None, :, None] * horizontal[:, None, :]
        return (rows, columns), weights, transfer(kernels, weights.shape[-2:])


def _tents(image: Tensor, axis: int, cells: int, taps: int) -> tuple[Tensor, Tensor]:
    """Along one axis, each cell's pixel positions and its linear weights at them."""
    length = image.shape[axis]
    cell = torch.arange(cells, device=image.device)[:, None]
    first = ((2 * cell - 1) * length // (2 * cells)).clamp_min(0)
    span = min(math.ceil(2 * length / cells) + 1, length)
    offsets = torch.arange(fast_length(span + taps - 1), device=image.device)
    positions = first - (taps - 1) // 2 + offsets
    in_cells = ((like(positions, image) + 0.5) * (cells / length) - 0.5).clamp(0, cells - 1)
    return positions, (1 - (in_cells - cell).abs()).clamp_min(0)


def _cut(image: Tensor, positions: tuple[Tensor, Tensor], boundary: str) -> Tensor:
    """Patches, as ``(..., rows, columns, height, width)``."""
    rows, columns = positions
    mosaic = extend(extend(image, columns.flatten(), -1, boundary), rows.flatten(), -2, boundary)
    return mosaic.reshape(*image.shape[:-2], *rows.shape, *columns.shape).transpose(-3, -2)


def _paste(
    patches: Tensor, positions: tuple[Tensor, Tensor], boundary: str, image: Tensor
) -> Tensor:
    """The adjoint of `_cut`."""
    rows, columns = (line.flatten() for line in positions)
    mosaic = patches.transpose(-3, -2).reshape(*image.shape[:-2], len(rows), len(columns))
    mosaic = fold(mosaic, rows, -2, boundary, image.shape[-2])
    return fold(mosaic, columns, -1, boundary, image.shape[-1])
