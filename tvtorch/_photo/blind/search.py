"""The search for one grey shot's kernel, from coarse to fine.

The network does not treat mirror images alike, so each gives a search of its own. They run side by
side while the levels are small, and the network's own judgement thins them out.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._photo.blind.network import KernelNet, Step
from tvtorch._photo.blind.support import centred, thinned, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import telling_regions
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.weights import packaged

WIDEST = 121
# The coarsest level has at least so many pixels each way, and a blur of at most so many.
_COARSEST_IMAGE, _COARSEST_KERNEL = 33, 7
# About how many pixels a step works on: in all searches, and in all regions of a large level.
_SEARCH_PIXELS, _REGION_PIXELS = 66_000, 120_000
_STEPS = 5
_MIRRORS = ((), (-2, -1), (-2,), (-1,))

Mirror = tuple[int, ...]


class Found(NamedTuple):
    """The regret is that of `Step`, and the gain is how much lower that is than of no repair."""

    kernel: Tensor  # (1, 1, h, w)
    regret: float
    gain: float


def stays_sharp(shot: Shot) -> bool:
    """Whether the steps do not leave a single pixel. A wide blur shows only at a coarse level."""
    scales = [RATIO**level for level in (6, 3) if RATIO**level * min(shot.image.shape[-2:]) > 64]
    for scale in [*scales, 1]:
        regions = telling_regions(reduced(shot, scale), 192, _SEARCH_PIXELS)
        kernel = shot.image.new_ones(1, 1, 1, 1)
        for mirror in _MIRRORS[:3]:
            kernel = _step(regions, centred(kernel, 4, 15), [mirror], scale).kernel
            if kernel.max() < (0.85 if scale == 1 else 0.6):
                return False
    return True


def search(shot: Shot, size: int | None) -> Found:
    side = min(shot.image.shape[-2:])
    widest = min(size or WIDEST, side // 2)
    depth = min(side / _COARSEST_IMAGE, widest / _COARSEST_KERNEL / RATIO)
    mirrors, kernels = list(_MIRRORS), shot.image.new_ones(len(_MIRRORS), 1, 1, 1)
    regrets = kernels.new_zeros(len(mirrors))
    for level in reversed(range(max(int(math.log(depth, 1 / RATIO)), 0) + 1)):
        scale, kernels = RATIO**level, zoomed(kernels, 1 / RATIO)
        small = reduced(shot, scale)
        kept = regrets.argsort(stable=True)[
            : max(_SEARCH_PIXELS // small.image.numel(), 1)
        ].tolist()
        mirrors, kernels = [mirrors[i] for i in kept], kernels[kept]
        small = telling_regions(small, max(192, 4 * max(kernels.shape[-2:])), _REGION_PIXELS)
        for _ in range(_STEPS):
            step = _step(small, centred(kernels, 4, round(scale * widest) + 2), mirrors, scale)
            kernels, regrets = step.kernel, step.regret

    # The last steps take each mirror in turn, and their mean has less of the network's noise.
    steps, kernel = [], centred(kernels[regrets.argmin()][None], 4, widest + 2)
    for mirror in _MIRRORS:
        steps.append(_step(small, kernel, [mirror], 1))
        kernel = steps[-1].kernel
    kernel, regret, idle = (
        torch.stack(part).mean(0) for part in list(zip(*steps, strict=True))[:3]
    )
    return Found(centred(thinned(kernel), 1, widest), float(regret), float(idle - regret))


def _step(shot: Shot, kernels: Tensor, mirrors: list[Mirror], scale: float) -> Step:
    def mirrored(values: Tensor) -> Tensor:
        return torch.stack([one.flip(axes) for one, axes in zip(values, mirrors, strict=True)])

    shots = stacked([shot.map(partial(torch.flip, dims=axes)) for axes in mirrors])
    step = packaged(KernelNet, kernels)(shots, mirrored(kernels), scale)
    return step._replace(kernel=mirrored(step.kernel))
