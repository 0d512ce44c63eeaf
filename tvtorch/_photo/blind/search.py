"""The search for one grey shot's kernel, from coarse to fine."""

import math
from typing import NamedTuple

from torch import Tensor

from tvtorch._photo.blind.network import KernelNet
from tvtorch._photo.blind.pyramid import RATIO, reduced
from tvtorch._photo.blind.regions import telling_regions
from tvtorch._photo.blind.support import centred, zoomed
from tvtorch._photo.shot import Shot
from tvtorch._photo.weights import packaged

WIDEST = 121
# The coarsest level has at least so many pixels each way, and a blur of at most so many.
_COARSEST_IMAGE, _COARSEST_KERNEL = 33, 7
_PIXELS = 160_000
_STEPS = 3
_FINAL = 4
_MARGIN = 4


class Found(NamedTuple):
    """The regrets are those of `Step`."""

    kernel: Tensor  # (1, 1, h, w)
    regret: float
    idle_regret: float


def search(shot: Shot, size: int | None, phase: float = 0.0) -> Found:
    network, side = packaged(KernelNet, shot.image), min(shot.image.shape[-2:])
    widest = min(size or WIDEST, side // 2)
    depth = min(side / _COARSEST_IMAGE, widest / _COARSEST_KERNEL / RATIO)
    levels = max(int(math.log(depth, 1 / RATIO)), 0)
    scales = [RATIO ** (level - phase) for level in range(levels, 0, -1)] + [1]
    kernel, before = shot.image.new_ones(1, 1, 1, 1), scales[0]
    for scale in scales:
        kernel, before = zoomed(kernel, scale / before), scale
        small = telling_regions(reduced(shot, scale), max(192, 4 * max(kernel.shape)), _PIXELS)
        for _ in range(_STEPS if scale < 1 else _FINAL):
            step = network(small, centred(kernel, _MARGIN, round(scale * widest) + 2), scale)
            kernel = step.kernel
    return Found(centred(kernel, 1, widest), float(step.regret), float(step.idle_regret))
