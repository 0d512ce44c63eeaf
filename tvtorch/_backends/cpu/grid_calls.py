"""A grid of kernels on the CPU, by FFT or tap by tap. Each result is a new tensor."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import fourier, products, rows, sparse, variant
from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.runtime import Array, empty
from tvtorch._backends.cpu.simd import WIDE
from tvtorch._backends.cpu.threads import parallel
from tvtorch._operators.boundary import source
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.patches import Patches, Tents
from tvtorch._tensors import like

# Small planes are taken together, as long as their patches stay in cache.
_PIXELS_AT_ONCE = 400_000
# The FFT of a patch takes as long as so many taps on each of its pixels.
_TAPS_OF_FFT = 110


def grid_product(patches: Patches) -> "PatchProduct | SparseProduct":
    """The faster of the two for these kernels."""
    by_fft = _TAPS_OF_FFT * patches.down.positions.numel() * patches.across.positions.numel()
    pixels = math.prod(
        int(tents.weights.count_nonzero()) for tents in (patches.down, patches.across)
    )
    taps = int(patches.kernels.count_nonzero()) / patches.kernels.shape[:2].numel()
    return (SparseProduct if taps * pixels < by_fft else PatchProduct)(patches)


class SparseProduct:
    def __init__(self, patches: Patches) -> None:
        (kernels,) = arrays(patches.kernels)
        self.taps, self.image = kernels.shape[2:], (patches.down.length, patches.across.length)
        across = _everywhere(patches.across)
        columns = _spans(across)
        self.cells = *_bands(_everywhere(patches.down)[:, :-WIDE]), columns, across
        self.blurred = self.image[0], self.image[1] + WIDE
        self.padded = tuple(n + k - 1 for n, k in zip(self.blurred, self.taps, strict=True))
        self.stride = int(np.diff(columns).max()) + self.taps[1] + WIDE
        self.forward = _listed(kernels[..., ::-1, ::-1], self.padded[1])
        self.backward = _listed(kernels, self.stride)
        self.tap_rows = self.backward[0] // self.stride
        places = (
            torch.arange(n)[None] - (k - 1) // 2
            for n, k in zip(self.padded, self.taps, strict=True)
        )
        tall, wide = (
            Tents(n, at[:, 0], at, like(1.0, patches.kernels).expand(at.shape))
            for n, at in zip(self.image, places, strict=True)
        )
        whole = Patches(patches.kernels, tall, wide, patches.boundary)
        self.margin = _tables(whole, patches.boundary, False)

    def __call__(self, x: Tensor) -> Tensor:
        (planes,) = arrays(x.reshape(-1, *self.image))
        padded = empty((len(planes), *self.padded), planes.dtype)
        self._move(planes, padded, False)
        out = self._run(sparse.blur, padded, self.blurred, *self.forward, *self.cells)
        return torch.from_numpy(out[..., :-WIDE]).reshape(x.shape).contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        (planes,) = arrays(y.reshape(-1, *self.image))
        tables = *self.backward, *self.cells, self.tap_rows, self.taps[1] - 1, self.stride
        out = empty(planes.shape, planes.dtype)
        self._move(out, self._run(sparse.spread, planes, self.padded, *tables), True)
        return torch.from_numpy(out).view(y.shape)

    def _run(self, kernel: Any, planes: Array, sides: tuple[int, ...], *tables: Any) -> Array:
        out = empty((len(planes), *sides), planes.dtype)
        out.fill(0)
        blocks = len(out) * -(-sides[0] // sparse.ROWS)
        room = (self.taps[0] + sparse.ROWS + 1) * self.stride
        parallel(kernel, blocks, out.size, planes, out, *tables, scratch=room)
        return out

    def _move(self, image: Array, padded: Array, paste: bool) -> None:
        arguments = image, padded[:, None, None], *self.margin, paste
        parallel(variant.move_patches, len(image) * self.image[0], padded.size, *arguments)


def _everywhere(tents: Tents) -> Array:
    """Each cell's weight at every pixel, with room for a last vector."""
    places, weights = arrays(tents.positions, tents.weights)
    inside = (places >= 0) & (places < tents.length)
    whole = np.zeros((len(places), tents.length + WIDE), weights.dtype)
    whole[inside.nonzero()[0], places[inside]] = weights[inside]
    return whole


def _spans(weights: Array) -> Array:
    """Where each cell's weights begin and end."""
    first, rest = (weights != 0).argmax(1), (weights != 0)[:, ::-1].argmax(1)
    return np.stack([first, (weights.shape[1] - rest) * weights.any(1)], 1)


def _bands(weights: Array) -> tuple[Array, Array]:
    """The first cell that reaches each row, and the weights there of that and of the next."""
    bands, rows = (weights != 0).argmax(0), np.arange(weights.shape[1])
    weights = np.pad(weights, [(0, 1), (0, 0)])
    return bands, np.stack([weights[bands, rows], weights[bands + 1, rows]], 1)


def _listed(kernels: Array, stride: int) -> tuple[Array, Array, Array]:
    """The offsets and the two values of each band's taps, and where each of its rows starts."""
    lower = np.concatenate([kernels[1:], kernels[-1:]])
    used = (kernels != 0) | (lower != 0)
    *_, down, across = where = used.nonzero()
    counts = np.pad(used.sum(3), [(0, 0), (0, 0), (1, 0)])
    values = np.stack([kernels[where], lower[where]], 1)
    return down * stride + across, values, counts.cumsum().reshape(counts.shape)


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


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(16, 16, dtype=dtype, device="cpu")
    patches = GridBlur(image[None, None, :3, :3])._patches(image)
    for product in (PatchProduct(patches), SparseProduct(patches)):
        product.adjoint(product(image))
