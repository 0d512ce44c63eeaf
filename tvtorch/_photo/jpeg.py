"""How hard an image was compressed as JPEG, from its pixels alone.

On the 8 × 8 lattice of the file, each DCT coefficient of the brightness is a multiple of its
quantisation step. The lattice is searched for, so it is found after cropping or turning too.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import like

_MOST_BLOCKS = 900
_LARGEST_STEP, _STEPS_AT_ONCE = 48, 8
# Frequencies down and across. Tables of all kinds have about the same step for these.
_LOWEST = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
# How many standard deviations from chance the multiples must be.
_CERTAIN = 4.5


def quantisation_step(image: Tensor) -> Tensor:
    """For ``(B, C, H, W)`` in [0, 1], the step at low frequencies in levels of 255, or else 0.

    It is about 2 at quality 90, 6 at 75 and 11 at 50.
    """
    if min(image.shape[-2:]) < 24:
        return like(image.new_zeros(len(image), 1, 1, 1), image)
    lattices = _coefficients(image.detach())
    steps = torch.stack([_step(values) for values in lattices])
    return steps.view(-1, 1, 1, 1)


def _coefficients(image: Tensor) -> Tensor:
    """Of some blocks, as ``(B, offsets, frequencies, blocks)``, for each offset of the lattice."""
    thinning = math.ceil(math.sqrt(image.shape[-2:].numel() / 64 / _MOST_BLOCKS))
    patches = image.unfold(-2, 15, 8 * thinning).unfold(-2, 15, 8 * thinning)
    patches = 255 * like(patches.flatten(2, 3), image)
    if image.shape[1] == 3:
        grey = 0.299 * patches[:, 0] + 0.587 * patches[:, 1] + 0.114 * patches[:, 2]
    else:
        grey = patches.mean(1)
    places = like(torch.arange(8, device=image.device), image)
    waves = F.normalize(torch.cos(places[:3, None] * (places + 0.5) * (math.pi / 8)))
    filters = torch.stack([waves[down, :, None] * waves[across] for down, across in _LOWEST])
    values = F.conv2d(grey.flatten(0, 1)[:, None], filters[:, None])
    return values.flatten(-2).unflatten(0, grey.shape[:2]).permute(0, 3, 2, 1)


def _step(lattices: Tensor) -> Tensor:
    # A few blocks single out the lattice, and all of them then give the steps.
    few = lattices[..., :: lattices.shape[-1] // 100 + 1]
    likeliest = _evidence(few).amax(0).sum(-1).argmax(0, keepdim=True)
    evidence, index = _evidence(lattices.index_select(0, likeliest)[0]).max(0)
    steps = torch.where(evidence > _CERTAIN, like(index + 2, lattices), torch.nan)
    return torch.where((evidence > _CERTAIN).sum() >= 2, steps.nanmean(), 0)


def _evidence(values: Tensor) -> Tensor:
    """For each step from 2, how far the values that it would not round to 0 are its multiples."""
    steps = like(torch.arange(2, _LARGEST_STEP + 1, device=values.device), values)
    sizes, evidence = values.abs().contiguous(), []
    # A few steps at a time stay in the cache.
    for some in steps.view(-1, *[1] * values.ndim).split(_STEPS_AT_ONCE):
        counted = (sizes - some / 2).sign().relu()
        agreement = (torch.cos(sizes * (2 * math.pi / some)) * counted).sum(-1)
        evidence.append(agreement / (counted.sum(-1) / 2 + 1).sqrt())
    return torch.cat(evidence)
