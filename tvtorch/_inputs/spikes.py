"""Hot pixels and cosmic rays: bright pixels that are sharper than the blur allows.

Light is not negative, so under a kernel ``k`` no pixel exceeds the mean of its neighbours by more
than the greatest such ratio within ``k`` itself. A star obeys that, and a sensor's fault does not.
"""

import itertools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import last, like
from tvtorch._warnings import warn

_SAMPLE = 4096
# The quantiles that stand for an image's darkest and brightest parts.
_DARK, _BRIGHT = 0.05, 0.99
# A spike rises by this many times the distance between those two, which noise never does.
_RISE = 2.0
# A real PSF may be somewhat sharper than the one that was given.
_TOLERANCE = 2.0
# With no kernel to go by: a straight trail, one pixel wide, has this ratio at its ends.
_UNKNOWN_RATIO = 8.0
# Each round takes one ring of pixels off a cluster.
_ROUNDS = 3
# The distances of the neighbours. The pixels of a small cluster hide each other from the nearest.
_REACHES = (1, 2)
# More than this share of the pixels are no fault of the sensor, but the scene.
_MOST_SHARE, _FEW = 0.005, 16


@torch.no_grad()
def spikes(
    image: Tensor,
    ndim: int,
    weights: Tensor | None,
    kernels: Sequence[Tensor] = (),
    periods: Sequence[int] = (1, 1),
    cell: int = 1,
) -> Tensor | None:
    """Which pixels are spikes, or None if none is. This reads the host.

    A volume is judged plane by plane, since a hot pixel is hot in every plane. A pixel's
    neighbours are a ``cell`` away in the image, and the ``periods`` away in the kernels.
    """
    values, plane = like(image, image), min(ndim, 2)
    values = values if weights is None else values.where(weights > 0, math.nan)
    flat = values.flatten(-ndim)
    sample = flat[..., :: flat.shape[-1] // _SAMPLE | 1]
    levels = sample.nanquantile(values.new_tensor([_DARK, _BRIGHT]), -1)
    dark, bright = levels.view(2, *image.shape[:-ndim], *[1] * ndim)
    least = torch.where(bright > dark, _RISE * (bright - dark), math.inf)
    if weights is None and (values.amax(last(ndim), keepdim=True) <= dark + least).all():
        return None
    places = (values > dark + least).nonzero(as_tuple=True)
    if not len(places[0]):
        return None
    margin = cell * _REACHES[-1]
    light = F.pad(values - dark, (margin, margin) * plane, value=math.nan)
    limits = {
        reach: max(_sharpest(kernel, [reach * p for p in periods[-plane:]]) for kernel in kernels)
        for reach in (_REACHES if len(kernels) else ())
    } or {1: _UNKNOWN_RATIO}
    least, found = least.expand(image.shape)[places], torch.zeros_like(values, dtype=torch.bool)
    centres = _moved(places, [margin] * plane)
    for _, (reach, limit) in itertools.product(range(_ROUNDS), limits.items()):
        ring = [light[_moved(centres, [reach * cell * s for s in step])] for step in _steps(plane)]
        around = torch.stack(ring).nanmean(0).clamp_min(0)
        spiked = light[centres] > _TOLERANCE * limit * around + least
        found[places] |= spiked
        light[centres] = light[centres].where(~spiked, 0)
    found &= found.sum(last(ndim), keepdim=True) <= max(_MOST_SHARE * flat.shape[-1], _FEW)
    return found if found.any() else None


def without_spikes(weights: Tensor | None, found: Tensor | None) -> Tensor | None:
    """The weights, with 0 at any spikes, of which it warns."""
    if found is None:
        return weights
    warn(
        f"{int(found.sum()):,} bright pixels are sharper than the blur allows, as hot pixels and "
        "cosmic rays are. They are ignored, and filled in from their surroundings. If they are "
        "real, the kernel is too wide."
    )
    return ~found if weights is None else weights * ~found


def _sharpest(kernel: Tensor, periods: Sequence[int]) -> float:
    """The greatest ratio of a tap to the mean of its neighbours. Faint taps may be only noise."""
    taps, plane = kernel.detach().clamp_min(0), len(periods)
    padded = F.pad(taps, [max(periods)] * 2 * plane)
    moves = [[p * s for p, s in zip(periods, step, strict=True)] for step in _steps(plane)]
    around = sum(padded.roll(move, last(plane)) for move in moves) / len(moves)
    counted = padded > 0.1 * taps.max()
    return float((padded / around)[counted].max())


def _steps(plane: int) -> list[tuple[int, ...]]:
    return [step for step in itertools.product((-1, 0, 1), repeat=plane) if any(step)]


def _moved(places: tuple[Tensor, ...], step: Sequence[int]) -> tuple[Tensor, ...]:
    count = len(step)
    return *places[:-count], *(p + s for p, s in zip(places[-count:], step, strict=True))
