"""The one value that carries a photograph, with what was measured of its camera."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.statistics import measure
from tvtorch._inputs.tiles import Tile
from tvtorch._operators.filters import box_mean
from tvtorch._operators.spectra import power
from tvtorch._photo.jpeg import quantisation_step
from tvtorch._photo.tone import Curve
from tvtorch._tensors import divide, like, readable

# Even a clean image has rounding errors, and a kernel that is not exact.
_LEAST_NOISE = 0.002
# JPEG's error, over the root of its step.
_JPEG = 0.0026
# The error of an estimated kernel counts as this much noise, relative to the contrast.
# A turn is fitted to the whole frame, so it errs more at any one place.
_ESTIMATE, _ESTIMATE_OF_TURN = 0.0045, 0.007
# An estimate of the noise is doubted above this level, if it is so many times that of the emptiest
# frequencies. Those are found in windows of this side.
_QUIET, _MOST_OVER_LEAST, _WINDOW = 0.01, 3.0, 64
# A pixel of which this share is to stay is left out of a solve.
_IGNORED = 0.99


class Shot(NamedTuple):
    """``(B, C, H, W)`` values with white at 1. The measurements are ``(B, 1, 1, 1)``."""

    image: Tensor
    curve: Curve
    ceiling: Tensor  # The value from which a pixel is clipped.
    clipped: Tensor  # Which pixels say only that the light was at least so bright.
    valid: Tensor | None  # Which pixels count, if not all.
    level: Tensor  # The mean value.
    contrast: Tensor  # About 1 for a usual photograph.
    noise: Tensor  # At the mean value, with JPEG's error.
    growth: Tensor  # How much the noise's variance grows, as a share, for each unit of value.
    step: Tensor  # JPEG's, or 0.
    blind: bool = False  # Whether the noise includes an estimate's error, which channels share.

    def values(self) -> Tensor:
        return self.image.clamp_min(0).minimum(self.ceiling)

    def bounded(self, values: Tensor) -> Tensor:
        """From black to white, which is alike in light and in a file's values."""
        return values.clamp_min(0).minimum(self.ceiling.clamp_min(1))

    def variance(self) -> Tensor:
        """That of each pixel's noise, over that at the mean value."""
        return (1 + self.growth * (box_mean(self.image, 2) - self.level)).clamp(0.25, 16)

    def under_estimate(self, turns: bool = False) -> "Shot":
        error = _ESTIMATE_OF_TURN if turns else _ESTIMATE
        return self._replace(noise=self.noise.hypot(error * self.contrast), blind=True)

    def without(self, kept: Tensor) -> "Shot":
        """With the pixels that are to stay masked. It is the same object if there are none."""
        if readable(kept) and kept.max() < _IGNORED:
            return self
        return self.only(kept < _IGNORED)

    def only(self, valid: Tensor) -> "Shot":
        """With all other pixels masked, besides those that are already."""
        return self._replace(valid=valid if self.valid is None else valid & self.valid)

    def cut(self, tile: Tile) -> "Shot":
        return self.map(tile.cut)

    def image_at(self, index: int) -> "Shot":
        return self.map(lambda value: value[index : index + 1] if len(value) > 1 else value)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Shot":
        """The shot with this function of each of its tensors."""
        shot = Shot._make(function(v) if isinstance(v, Tensor) else v for v in self)
        power = self.curve.power
        return shot._replace(curve=Curve(function(power))) if isinstance(power, Tensor) else shot


def stacked(shots: Sequence[Shot]) -> Shot:
    """One batch of shots that have the same size and curve."""
    columns = zip(*shots, strict=True)
    return Shot._make(torch.cat(c) if isinstance(c[0], Tensor) else c[0] for c in columns)


def measured(
    image: Tensor,
    curve: Curve,
    ceiling: Tensor | None = None,
    valid: Tensor | None = None,
    noise_std: Tensor | None = None,
) -> Shot:
    found = measure(image, 2, valid)
    level, contrast, sensor = (
        x.mean(1, keepdim=True) for x in (found.mean, found.scale, found.noise)
    )
    ceiling = torch.ones_like(level) if ceiling is None else ceiling
    step = quantisation_step(image)
    growth = torch.where(step > 0, 0, _growth(image, level, valid))
    sensor = _without_texture(sensor, image) if noise_std is None else noise_std
    variance = sensor.square() + _JPEG**2 * step + _LEAST_NOISE**2
    # Noise and JPEG leave some clipped pixels a little below the ceiling.
    clipped = image >= 0.98 * ceiling
    contrast, noise = contrast.clamp_min(0.02), variance.sqrt()
    return Shot(image, curve, ceiling, clipped, valid, level, contrast, noise, growth, step)


def _without_texture(noise: Tensor, image: Tensor) -> Tensor:
    """Print has no flat blocks, so it passes for noise. But noise leaves no frequency empty."""
    side = min(_WINDOW, *(n // 2 for n in image.shape[-2:]))
    if side < _WINDOW // 4:
        return noise
    down, across = (max((n - side) // 5, 1) for n in image.shape[-2:])
    windows = image.detach().unfold(2, side, down).unfold(3, side, across)
    taper = like(torch.hann_window(side, device=image.device), image)
    taper = taper[:, None] * taper / taper.square().sum()
    powers = power(torch.fft.rfft2(windows * taper)).mean((1, 2, 3)).flatten(1)
    least = powers.kthvalue(powers.shape[1] // 50).values.sqrt().view_as(noise) + 1e-6
    textured = (noise / least - _MOST_OVER_LEAST).clamp(0, 1) * (noise / _QUIET - 1).clamp(0, 1)
    return noise.lerp(1.3 * least, textured)


def _growth(image: Tensor, level: Tensor, valid: Tensor | None) -> Tensor:
    """From the noise of the darker and of the brighter parts. Texture can mimic a small growth."""
    bright = box_mean(image.detach().mean(1, keepdim=True), 4) > level
    parts = [
        measure(image, 2, part if valid is None else part & valid) for part in (~bright, bright)
    ]
    (low, high), (quiet, loud) = (
        [value.mean(1, keepdim=True) for value in values]
        for values in ([part.mean for part in parts], [part.noise.square() for part in parts])
    )
    excess = divide((loud - 1.5 * quiet).clamp_min(0), loud + quiet + _LEAST_NOISE**2)
    return divide(2 * excess, high - low + 0.02)
