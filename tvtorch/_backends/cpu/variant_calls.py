"""The maps of variant blur on the CPU's kernels. Each result is a new tensor."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends.cpu import fourier, products, rows, variant
from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.runtime import Array, empty
from tvtorch._backends.cpu.simd import LANES
from tvtorch._backends.cpu.threads import parallel
from tvtorch._operators.bands import Bands
from tvtorch._operators.boundary import source
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.patches import Patches, Tents

# Small planes are taken together, as long as their patches stay in cache.
_PIXELS_AT_ONCE = 400_000


class BandProduct:
    def __init__(self, bands: Bands) -> None:
        down, across, group = bands.down, bands.across, variant.ROWS
        down = F.pad(down, (0, group, 0, -len(down) % group)).view(
            -1, group * (down.shape[1] + group)
        )
        # Read back one place shorter, each row slides one place to the right.
        down = down[:, :-group].unflatten(1, (group, -1)).mT
        across = torch.cat([across[: (len(across) - 1) // LANES * LANES], across[-LANES:]])
        self.down, self.across = arrays(down, across.view(-1, LANES, across.shape[1]).mT)

    def __call__(self, x: Tensor) -> Tensor:
        (planes,), (height, width) = arrays(x.reshape(-1, *x.shape[-2:])), x.shape[-2:]
        out = empty((len(planes), len(self.down) * variant.ROWS, width), planes.dtype)
        arguments = planes, self.down, self.across, out
        room = variant.ROWS * (width + self.across.shape[1])
        parallel(variant.banded, len(planes) * len(self.down), out.size, *arguments, scratch=room)
        return torch.from_numpy(out)[:, :height].reshape(x.shape)


class PatchProduct:
    def __init__(self, patches: Patches) -> None:
        tents = patches.down, patches.across
        self.shape = *patches.kernels.shape[:2], *(axis.positions.shape[1] for axis in tents)
        self.otf = fourier.transfer(arrays(patches.kernels.flatten(0, 1))[0], *self.shape[2:])
        self.extended = _tables(patches, patches.boundary, False)
        self.weighted = _tables(patches, "zero", True)

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(x, self.extended, self.weighted, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, self.weighted, self.extended, True)

    def _apply(self, x: Tensor, cut: list[Array], paste: list[Array], adjoint: bool) -> Tensor:
        (planes,), move = arrays(x.reshape(-1, *x.shape[-2:])), variant.move_patches
        result = empty(planes.shape, planes.dtype)
        step = max(_PIXELS_AT_ONCE // math.prod(self.shape), 1)
        for first in range(0, len(planes), step):
            given, out = planes[first : first + step], result[first : first + step]
            patches = empty((len(given), *self.shape), planes.dtype)
            flat, lines = patches.reshape(-1, *self.shape[2:]), len(given) * x.shape[-2]
            spectra = empty(rows.spectrum_shape(flat.shape), planes.dtype)
            parallel(move, lines, patches.size, given, patches, *cut, False)
            products.convolve(flat, self.otf, adjoint, spectra, flat)
            parallel(move, lines, patches.size, out, patches, *paste, True)
        return torch.from_numpy(result).view(x.shape)


def _tables(patches: Patches, boundary: str, weighted: bool) -> list[Array]:
    """What `variant.move_patches` takes after the patches."""

    def table(tents: Tents) -> list[Array]:
        pixels = source(tents.positions, tents.length, boundary)
        counted = pixels == tents.positions if boundary == "zero" else True
        weights = tents.weights if weighted else torch.ones_like(tents.weights)
        return arrays(pixels, weights * counted)

    (lines, down), (columns, across) = table(patches.down), table(patches.across)
    places = patches.across.positions.numpy()
    runs = np.stack([(places < 0).sum(1), (places < patches.across.length).sum(1)], 1)
    return [lines, columns, runs, down, across]


def warm_up_bands(dtype: torch.dtype) -> None:
    image = torch.ones(16, 16, dtype=dtype, device="cpu")
    BandProduct(Bands(image[:, :3], image[:, :3]))(image)


def warm_up_patches(dtype: torch.dtype) -> None:
    image = torch.ones(16, 16, dtype=dtype, device="cpu")
    PatchProduct(GridBlur(image[None, None, :3, :3])._patches(image))(image)
