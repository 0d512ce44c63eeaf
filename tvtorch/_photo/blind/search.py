"""The search for one grey shot's kernel, from coarse to fine.

The network does not treat mirror images alike, so each gives a search of its own. They run side by
side while the levels are small, and the network's own judgement thins them out. Where it doubts the
outcome, the search starts again: from finer levels.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._photo.blind.network import KernelNet, Step
from tvtorch._photo.blind.support import centred, covariance, thinned, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import telling_regions
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.weights import packaged

WIDEST = 121
# The coarsest level has at least so many pixels each way, and a blur of at most so many.
_COARSEST_IMAGE, _COARSEST_KERNEL = 33, 7
# About how many pixels a step works on: in all searches, and in all regions of a large level.
_SEARCH_PIXELS, _REGION_PIXELS = 66_000, 120_000
# The starts meet at the first level that has at most so many.
_MEETING_PIXELS = 70_000
_STEPS = 5
# The regret that needs no other start.
_CONTENT = 0.12
# A wide kernel can take up the scene's own shapes, so the logarithm of its width counts as regret.
# Below the free width it does not, or a search that had shrunk to one pixel would win.
_WIDTH_PENALTY, _FREE_WIDTH = 0.3, 6.0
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
    top = max(int(math.log(depth, 1 / RATIO)), 0)
    excess = math.log(shot.image.numel() / _MEETING_PIXELS, RATIO**-2)
    meeting = min(max(math.ceil(excess), 0), top)

    # At the coarsest levels, lines of print or of bricks can pass for a blur along them.
    starts = [(top, True), (min(top, meeting + 3), False), (min(top, meeting + 1), False)]
    tried = []
    for first, transposed in dict.fromkeys(starts):
        seen = shot.map(lambda value: value.mT.contiguous()) if transposed else shot
        found = _descent(seen, range(first, meeting - 1, -1), widest, None, first < top)
        tried.append(found._replace(kernel=found.kernel.mT) if transposed else found)
        if found.regret < _CONTENT:
            break
    found = min(tried, key=lambda one: one.regret + _WIDTH_PENALTY * _log_width(one.kernel))
    if meeting:
        found = _descent(shot, range(meeting - 1, -1, -1), widest, found.kernel, False)
    return found._replace(kernel=centred(thinned(found.kernel), 1, widest))


def _log_width(kernel: Tensor) -> float:
    return math.log(max(float(covariance(kernel).trace().sqrt()), _FREE_WIDTH))


def _descent(shot: Shot, levels: range, widest: int, kernel: Tensor | None, late: bool) -> Found:
    """Down these levels, from the kernel of the one above or else from a single pixel.

    A ``late`` start has further to go on its first level.
    """
    mirrors = list(_MIRRORS)
    kernels = shot.image.new_ones(1, 1, 1, 1) if kernel is None else kernel
    kernels, regrets = kernels.expand(len(mirrors), -1, -1, -1), kernels.new_zeros(len(mirrors))
    for level in levels:
        scale, kernels = RATIO**level, zoomed(kernels, 1 / RATIO)
        small, most = reduced(shot, scale), round(scale * widest) + 2
        count = max(_SEARCH_PIXELS // small.image.numel(), 1)
        kept = regrets.argsort(stable=True)[:count].tolist()
        mirrors, kernels = [mirrors[i] for i in kept], kernels[kept]
        small = telling_regions(small, max(192, 4 * max(kernels.shape[-2:])), _REGION_PIXELS)
        for _ in range(2 * _STEPS if late and level == levels[0] else _STEPS):
            step = _step(small, centred(kernels, 4, most), mirrors, scale)
            kernels, regrets = step.kernel, step.regret

    # The last steps take each mirror in turn, and their mean has less of the network's noise.
    steps, kernel = [], centred(kernels[regrets.argmin()][None], 4, most)
    for mirror in _MIRRORS:
        steps.append(_step(small, kernel, [mirror], scale))
        kernel = steps[-1].kernel
    kernel, regret, idle = (
        torch.stack(part).mean(0) for part in list(zip(*steps, strict=True))[:3]
    )
    return Found(kernel, float(regret), float(idle - regret))


def _step(shot: Shot, kernels: Tensor, mirrors: list[Mirror], scale: float) -> Step:
    def mirrored(values: Tensor) -> Tensor:
        return torch.stack([one.flip(axes) for one, axes in zip(values, mirrors, strict=True)])

    shots = stacked([shot.map(partial(torch.flip, dims=axes)) for axes in mirrors])
    step = packaged(KernelNet, kernels)(shots, mirrored(kernels), scale)
    return step._replace(kernel=mirrored(step.kernel))
