"""The noise level from an image's spectrum, where the blur shows what is scene and what is noise.

A scene's power falls as a power of the frequency, so the periodogram is about ``a·|K|²·f⁻ᵖ + σ²``.
That is fitted by Whittle's likelihood, on a grid. It needs no flat blocks, which are rare in a
small crop. Everything here is differentiable, and reads nothing on the host.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._operators.spectra import power, wrapped
from tvtorch._tensors import along, constant, divide, last, like

# The greatest side of a window, by the number of axes. A larger image has two along each axis.
_SIDES = {1: 1024, 2: 96, 3: 32}
# In cycles a pixel. Below this, a scene follows no power law.
_LOWEST = 0.1
_POWERS = (2.0, 3.0, 4.0)
# The frequencies are pooled by the logarithm of the scene's power there, in steps of this size.
_BINS, _BIN_WIDTH = 28, 0.7
# Neighbouring values of a windowed periodogram are alike, and the model is not exact.
_REDUNDANCY = 8.0
# Where the scene drowns the noise at every frequency, the fit can fall to 0. So the noise has at
# least this share of the power in this share of the frequencies, those that the blur damps most.
_LEAST_SHARE, _QUIET = 0.3, 0.1


def spectral_noise(image: Tensor, kernel: Tensor, periods: Sequence[int]) -> Tensor:
    """For an image that was blurred, and then sampled at these periods. Its axes are kept."""
    ndim, axes = len(periods), last(len(periods))
    windows = _windows(image, ndim)
    sides = tuple(int(side) for side in windows.shape[-ndim:])
    taper, scenes, band = constant(_tables, image, sides, tuple(periods))
    centred = windows - (windows * taper).sum(axes, keepdim=True) / taper.sum()
    unit = centred.detach().abs().mean((0, *axes), keepdim=True)[0]
    spectra = torch.fft.rfftn(divide(centred, unit) * taper, dim=axes)
    found = power(spectra).mean(0).flatten(-ndim)

    models = _models(kernel, scenes, sides, periods).flatten(-ndim)
    models = models / (models * band).amax(-1, keepdim=True).clamp_min(1e-30) + 1e-12
    places = (models[..., 1, :].detach().log() / -_BIN_WIDTH).clamp(0, _BINS - 1).long()

    def pooled(values: Tensor, places: Tensor) -> Tensor:
        total = values.new_zeros(*values.shape[:-1], _BINS)
        return total.scatter_add(-1, places.expand(values.shape), values * band)

    counts = pooled(torch.ones_like(models[..., 1, :]), places)[..., None, None, :]
    models = divide(pooled(models, places[..., None, :])[..., None, :], counts)
    found = pooled(found, places)[..., None, None, :]
    # The grid is of the power p, and of the noise's variance over a, which then has a formula.
    ratios = (like(torch.arange(2 * _BINS, device=image.device), found) * -_BIN_WIDTH / 2 + 2).exp()
    shapes, total = models + ratios[:, None], counts.sum(-1).clamp_min(1)
    level = (found / shapes).sum(-1) / total + 1e-20
    loss = total * level.log() + (counts * shapes.log()).sum(-1)
    shares = (loss.flatten(-2) / -_REDUNDANCY).softmax(-1)
    variance = (shares * (level * ratios).flatten(-2)).sum(-1)
    # The bins run from the loudest to the quietest.
    later = counts.flip(-1).cumsum(-1).flip(-1) - counts
    taken = (_QUIET * total[..., None] - later).clamp_min(0).minimum(counts)
    quiet = divide((divide(found, counts) * taken).sum(-1), taken.sum(-1))[..., 0, 0]
    variance = variance.maximum(_LEAST_SHARE * quiet)
    return unit * variance.sqrt().view(*variance.shape, *[1] * ndim)


def _windows(image: Tensor, ndim: int) -> Tensor:
    """On a new first axis."""
    parts, most = [image], _SIDES[ndim]
    for axis in last(ndim):
        side = int(image.shape[axis])
        length = min(side, most)
        room = side - length
        starts = [room // 2] if room < most // 3 else [room // 5, room - room // 5]
        parts = [part.narrow(axis, start, length) for part in parts for start in starts]
    return like(torch.stack(parts), image)


def _tables(
    sides: tuple[int, ...], periods: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Hann's window, a scene's spectrum on the solution's pixels for each power, and the band."""
    taper = fine = coarse = torch.zeros((), device=device, dtype=dtype)
    taper = taper + 1
    for axis, side, period in zip(last(len(sides)), sides, periods, strict=True):
        index = torch.arange(side * period, device=device, dtype=dtype)
        taper = taper * along(torch.sin(math.pi * (index[:side] + 0.5) / side).square(), axis)
        fine = fine + along(index.minimum(side * period - index) / side, axis).square()
        coarse = coarse + along(index[:side].minimum(side - index[:side]) / side, axis).square()
    lowest = 1 / max(sides) ** 2
    scenes = torch.stack([(fine + lowest) ** (-p / 2) for p in _POWERS])
    band = (coarse >= _LOWEST**2)[..., : sides[-1] // 2 + 1].flatten().to(dtype)
    return taper / taper.square().sum().sqrt(), scenes, band


def _models(
    kernel: Tensor, scenes: Tensor, sides: tuple[int, ...], periods: Sequence[int]
) -> Tensor:
    """The blurred scenes' half spectra, folded as sampling does, and spread as the window does."""
    ndim, axes = len(sides), last(len(sides))
    gain = power(torch.fft.fftn(wrapped(kernel, tuple(scenes.shape[1:])), dim=axes))
    models = gain.unsqueeze(-ndim - 1) * scenes
    for axis, side, period in zip(axes, sides, periods, strict=True):
        models = models if period == 1 else models.unflatten(axis, (period, side)).sum(axis - 1)
        models = models.add(models.roll(1, axis) + models.roll(-1, axis), alpha=0.25)
    return models[..., : sides[-1] // 2 + 1]
