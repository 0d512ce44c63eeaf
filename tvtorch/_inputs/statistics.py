"""An image's level, contrast and noise, from a bounded sample of small blocks.

Sensors correlate their noise, which empties the finest frequencies, and scenes fill the coarsest.
So noise is measured between the two, in the blocks that are flattest at the coarsest. Noise in one
band is independent of that in the other, so the choice does not bias the measure.

Everything here is differentiable, and reads nothing on the host.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends import choice
from tvtorch._tensors import constant, divide, last, like, may_probe, root

_FEW_BLOCKS, _MOST_BLOCKS = 1000, 4096
# Of the radial frequency, where 1 is the finest along an axis. The ends belong to it.
_SQUARED_BAND = (0.3**2 - 1e-6, 0.75**2 + 1e-6)
_FLATTEST = 0.2
# The mean absolute deviation of a usual photograph in [0, 1], which so has a scale of about 1.
_USUAL_DEVIATION = 0.16
# As a share of the mean. Less than that is rounding.
_LEAST_CONTRAST = 1e-5


class Statistics(NamedTuple):
    """One value for each image, with its axes kept."""

    mean: Tensor
    scale: Tensor  # The contrast, above 0.
    noise: Tensor  # Its standard deviation. For photon noise, that at the mean level.
    detail: Tensor  # The usual size of coarse features in a block.
    outliers: Tensor  # The share of pixels that impulse noise hit.
    confidence: Tensor  # The usual size of a weight that is not 0.
    steepness: Tensor  # In the flattest blocks, the coarse band's power over the noise's.


def rough_statistics(image: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """A rough level and contrast, for a solve in which the units cancel."""
    steps = [slice(None, None, side // 32 + 1) for side in image.shape[-ndim:]]
    sample = like(image.detach()[(slice(None),) * (image.ndim - ndim) + tuple(steps)], image)
    mean = sample.mean(last(ndim), keepdim=True)
    return mean, _contrast((sample - mean).abs().mean(last(ndim), keepdim=True), mean)


def level_and_contrast(image: Tensor, ndim: int) -> Sequence[Tensor]:
    """Those that `measure` gives, up to rounding. On a CPU, no blocks are cut for them."""
    tracked = image.requires_grad and torch.is_grad_enabled()
    if (
        ndim != 2
        or tracked
        or not image.is_floating_point()
        or not choice.eager(image, choice.STEPS)
    ):
        return measure(image, ndim, bands=False)[:2]
    weights = constant(_coverage, image, *image.shape[-2:])
    return choice.kernels().level_and_contrast(
        like(image, image), weights, _USUAL_DEVIATION, _LEAST_CONTRAST
    )


def _coverage(height: int, width: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The share of the blocks' pixels that each row holds, and each column."""
    places = torch.meshgrid(
        [torch.arange(n, device=device) for n in (height, width)], indexing="ij"
    )
    pairs = zip(places, (height, width), strict=True)
    counts = [_blocks(at, 2).flatten().bincount(minlength=side) for at, side in pairs]
    return [count.to(dtype) / count.sum() for count in counts]


def measure(
    image: Tensor,
    ndim: int,
    weights: Tensor | None = None,
    noise: str = "gaussian",
    bands: bool = True,
    robust: bool = False,
) -> Statistics:
    """Without ``bands``, noise and detail are left at 0.

    With ``robust``, photon noise is not taken for stronger where stars fill the finest band.
    """
    values = like(_blocks(image, ndim), image)
    sides = values.shape[-2:]
    values = values.flatten(-2)
    confidence, outliers = values.new_ones(()), values.new_zeros(())
    valid = None
    if weights is not None:
        given = like(_blocks(weights.expand(image.shape), ndim), image).flatten(-2)
        confidence = divide(_mean(given.square()), _mean(given))
        confidence, valid = torch.where(confidence > 0, confidence, 1), like(given > 0, image)
        values = _filled(values, valid)
    if noise == "impulse":
        fine, valid = _unlike_outliers(values), torch.ones_like(values) if valid is None else valid
        outliers, valid = divide(_mean(valid * ~fine), _mean(valid)), valid * fine
        values = _filled(values, valid)

    # Of each block, how much is valid. Leaving it out where all is saves a GPU many launches.
    share = None if valid is None else valid.mean(-1, keepdim=True)

    def whole(power: Tensor) -> Tensor:
        return power if share is None else divide(power, share)

    mean = _mean(values, share)
    centred = values - mean
    scale = _contrast(_mean(centred.abs(), share), mean)

    variance = detail = steepness = values.new_zeros(())
    if bands:
        coarse, middle, fine, count = _band_powers(centred / scale, sides)
        detail = _mean(root(coarse), share)
        if noise == "poisson":
            variance = _mean(whole(fine), share)
            if robust:
                gains = divide(whole(fine), values.mean(-1, keepdim=True))
                lit = like(gains > 0, gains) * (1 if share is None else share)
                variance = torch.minimum(variance, 1.5 * _typical(gains, lit, count) * mean)
        else:
            flattest = _flattest(coarse, _trusted(values, middle, share))
            variance = _typical(whole(middle), flattest, count)
            steepness = divide(_mean(whole(coarse), flattest), variance)
    shape = (*image.shape[:-ndim], *[1] * ndim)
    each = mean, scale, scale * root(variance), scale * detail, outliers, confidence, steepness
    return Statistics(*(value.expand(mean.shape).reshape(shape) for value in each))


def _contrast(deviation: Tensor, mean: Tensor) -> Tensor:
    scale = torch.maximum(deviation / _USUAL_DEVIATION, _LEAST_CONTRAST * mean.abs())
    return torch.where(scale > torch.finfo(scale.dtype).tiny, scale, 1)


def _blocks(image: Tensor, ndim: int) -> Tensor:
    """An even sample, as ``(..., blocks, h, w)``. Blocks overlap only in small images."""
    batch = image.shape[:-ndim]
    volume = image.reshape(*batch, *[1] * (3 - ndim), *image.shape[-ndim:])
    depth, height, width = (int(side) for side in volume.shape[-3:])
    rows, columns = min(height, 8 if width >= 4 else 32), min(width, 8 if height >= 4 else 32)
    slices = min(depth, 16)
    stride = min(max(math.isqrt(slices * height * width // _FEW_BLOCKS), 4), 8)
    down, across = (height - rows) // stride + 1, (width - columns) // stride + 1
    excess = max(slices * down * across / _MOST_BLOCKS, 1)
    thinning = min(max(math.sqrt(excess), excess / across), down)
    steps = math.ceil(stride * thinning), math.ceil(stride * excess / thinning)
    sample = volume[..., depth // slices // 2 :: depth // slices, :, :]
    blocks = sample.unfold(-2, rows, steps[0]).unfold(-2, columns, steps[1])
    return blocks.reshape(*batch, -1, rows, columns)


def _mean(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """The order of the sums is fixed, since a stored `DeconvNet` amplifies the last bit."""
    if weights is None:
        return values.mean(-1, keepdim=True).mean(-2, keepdim=True)
    return divide(_mean(values.mean(-1, keepdim=True) * weights), _mean(weights))


def _filled(values: Tensor, valid: Tensor) -> Tensor:
    """Blocks with their own mean in place of each invalid pixel."""
    kept = torch.where(valid > 0, values, 0)
    level = divide(kept.sum(-1, keepdim=True), valid.sum(-1, keepdim=True))
    return torch.where(valid > 0, kept, level)


def _unlike_outliers(values: Tensor) -> Tensor:
    """Which pixels are within five robust deviations of their block's median."""
    values, middle = values.detach(), values.shape[-1] // 2
    distance = (values - _sorted(values)[..., middle, None]).abs()
    return distance <= 7.5 * _sorted(distance)[..., middle * 3 // 4, None]


def _sorted(values: Tensor) -> Tensor:
    """NumPy sorts short rows ten times as fast as torch does on a CPU."""
    if may_probe(values, checking=False):
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort().values


def _band_powers(values: Tensor, sides: torch.Size) -> tuple[Tensor, Tensor, Tensor, int]:
    """Each block's mean DCT power below, in and above the band, and the band's size."""
    (rows, columns), (low, high) = (int(side) for side in sides), _SQUARED_BAND
    basis, members = constant(_bands, values, rows, columns)
    powers = (values @ basis).square() @ members
    radii = [(i / rows) ** 2 + (j / columns) ** 2 for i in range(rows) for j in range(columns)]
    count = max(len([radius for radius in radii if low <= radius <= high]), 1)
    return powers[..., :1], powers[..., 1:2], powers[..., 2:], count


def _bands(
    rows: int, columns: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The DCT of a block, and the matrix that averages each band."""
    cosines, squares = [], []
    for side in (rows, columns):
        index = torch.arange(side, device=device, dtype=dtype)
        cosines.append(F.normalize(torch.cos(index[:, None] * (index + 0.5) * (math.pi / side))))
        squares.append((index / side).square())
    square, (low, high) = (squares[0][:, None] + squares[1]).flatten(), _SQUARED_BAND
    bands = [(square > 0) & (square < low), (square >= low) & (square <= high), square > high]
    members = torch.stack(bands, 1).to(dtype)
    return torch.kron(*cosines).T, members / members.sum(0).clamp_min(1)


def _trusted(values: Tensor, power: Tensor, share: Tensor | None) -> Tensor:
    """The blocks that show the noise: not dead, not clipped, and not painted flat.

    Where most blocks are flat, though, the image is simply free of noise.
    """
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    usable = (low > low.amin(-2, keepdim=True)) & (high < high.amax(-2, keepdim=True))
    usable = usable if share is None else usable & (share >= 0.6 * share.amax(-2, keepdim=True))
    flat = power < 1e-11
    noiseless = 2 * (usable & flat).sum(-2, keepdim=True) > usable.sum(-2, keepdim=True)
    usable = usable & (noiseless | ~flat)
    none = ~usable.any(-2, keepdim=True)
    return usable | (none if share is None else none & (share > 0))


def _flattest(coarse: Tensor, trusted: Tensor) -> Tensor:
    """Weights that fall with a block's rank, so that near ties change little."""
    order = torch.where(trusted, coarse.detach(), math.inf).argsort(-2)
    rank = like(torch.arange(coarse.shape[-2], device=coarse.device)[:, None], coarse)
    number = trusted.sum(-2, keepdim=True)
    taper = (1 - rank / (_FLATTEST * number + 4)).clamp_min(0) * (rank < number)
    return torch.zeros_like(taper).scatter(-2, order, taper)


def _typical(power: Tensor, weights: Tensor, count: int) -> Tensor:
    """A geometric mean, which texture sways little, less the bias of the chi-square's logarithm."""
    logarithm = _mean((power + 1e-14).log(), weights)
    digamma = (math.lgamma(count / 2 + 1e-5) - math.lgamma(count / 2 - 1e-5)) / 2e-5
    return (logarithm - digamma + math.log(count / 2)).exp()
