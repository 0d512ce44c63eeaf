"""The search for one grey shot's kernel, from coarse to fine.

While the levels are small, several starts race, and the shot's likelihood picks one. Fresh starts
are made from that, and race it again. Only the winner goes on to the finest levels.
"""

import math
from typing import NamedTuple

from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.starts import flattened, main_piece, oval, streak
from tvtorch._photo.blind.support import covariance, in_one_window, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import telling_regions
from tvtorch._photo.shot import Shot

WIDEST = 121
# Below this regret the first search is right, and no fresh starts are made.
_CLEAR = 0.1
# Above this regret a straight motion is looked for too. One that is plain to see has this gain.
_DOUBTFUL, _PLAIN_GAIN = 0.3, 0.5
# A straight motion is also looked for if the kernel has kept this much in one pixel.
_UNMOVED = 0.8
# The coarsest level has at least so many pixels each way, and a blur of at most so many.
_COARSEST_IMAGE, _COARSEST_KERNEL = 33, 7
# About how many pixels a step works on: at the end of a race, and in all regions of a finer level.
_RACE_PIXELS, _REGION_PIXELS = 70_000, 120_000
# The steps at each level: above a race, of a race, and below it. Those at the end are averaged.
_COARSE_STEPS, _RACE_STEPS, _FINE_STEPS, _LAST_STEPS = 4, (7, 3, 2), 2, 4
# The regret that a unit of improbability is worth, and the most that it counts for. The trails of
# lamps on a black ground are as likely with no blur, and only the network knows better.
_EVIDENCE, _MOST_EVIDENCE = 15.0, 0.6
# A wide kernel can take up the scene's own shapes, so the logarithm of its width counts as regret.
# Below the free width it does not, or a search that had shrunk to one pixel would win.
_WIDTH_PENALTY, _FREE_WIDTH = 0.3, 6.0


class Found(NamedTuple):
    """The regret is that of `Step`, and the gain is how much lower that is than of no repair."""

    kernel: Tensor  # (1, 1, h, w)
    regret: float
    gain: float


def search(shot: Shot, size: int | None) -> Found:
    side = min(shot.image.shape[-2:])
    widest = min(size or WIDEST, side // 2)
    depth = min(side / _COARSEST_IMAGE, widest / _COARSEST_KERNEL / RATIO)
    top = max(int(math.log(depth, 1 / RATIO)), 0)
    excess = math.log(shot.image.numel() / _RACE_PIXELS, RATIO**-2)
    end = min(max(math.ceil(excess), 0), top)
    levels = [_whole(shot, RATIO**index, widest) for index in range(top, end - 1, -1)]
    kernel, level = _winner(levels), levels[-1]
    for index in reversed(range(end)):
        kernel, scale = zoomed(kernel, 1 / RATIO), RATIO**index
        length = max(192, 4 * max(kernel.shape))
        level = Level(telling_regions(reduced(shot, scale), length, _REGION_PIXELS), scale, widest)
        kernel = level.advanced(kernel, _FINE_STEPS).kernel
    found = _settled(level, kernel)
    doubtful = found.regret > _DOUBTFUL or found.kernel.max() > _UNMOVED
    line = streak(level.shot.image, widest) if doubtful else None
    if line is not None:
        # Small print misleads the network, and shows a straight motion more plainly than any scene.
        return Found(line, _DOUBTFUL, _PLAIN_GAIN)
    return found


def _settled(level: Level, kernel: Tensor) -> Found:
    """A path is in one piece, but its fast parts are faint. So stray pieces are only suspect."""
    (found,) = _each(level.settled(kernel, _LAST_STEPS))
    piece = main_piece(found.kernel) if found.regret > _CLEAR else None
    if piece is None:
        return found
    return _best(level, [found, *_each(level.settled(piece, _LAST_STEPS))])


def _whole(shot: Shot, scale: float, widest: int) -> Level:
    """All of a level, or as much as one region holds."""
    small = reduced(shot, scale)
    length = max(math.isqrt(_RACE_PIXELS), _RACE_PIXELS // min(small.image.shape[-2:]))
    return Level(telling_regions(small, length, _RACE_PIXELS).image_at(0), scale, widest)


def _winner(levels: list[Level]) -> Tensor:
    """The kernel on the last of these levels."""
    coarse, course = levels[: -len(_RACE_STEPS)], levels[-len(_RACE_STEPS) :]
    kernel = pixel = course[0].shot.image.new_ones(1, 1, 1, 1)
    for level in coarse:
        kernel = zoomed(level.advanced(kernel, _COARSE_STEPS).kernel, 1 / RATIO)
    # At the coarsest levels, lines of print or of bricks can pass for a blur along them.
    best = _best(course[-1], _raced(course, [kernel, pixel] if coarse else [pixel]))
    if best.regret < _CLEAR:
        return best.kernel
    small = zoomed(best.kernel, course[0].scale / course[-1].scale)
    flat = flattened(small)
    return _best(course[-1], [best, *_raced(course, [oval(small), flat, flat.flip(-2, -1)])]).kernel


def _raced(course: list[Level], starts: list[Tensor]) -> list[Found]:
    kernels = in_one_window(starts)
    for level, count in zip(course, _RACE_STEPS, strict=False):
        step = level.advanced(kernels, count)
        kernels = zoomed(step.kernel, 1 / RATIO)
    return _each(step)


def _each(step: Step) -> list[Found]:
    gains = step.idle_regret - step.regret
    return list(map(Found, step.kernel.split(1), step.regret.tolist(), gains.tolist()))


def _best(level: Level, rivals: list[Found]) -> Found:
    values = level.improbabilities([rival.kernel for rival in rivals]).sum(1).tolist()
    scores = [
        rival.regret
        + min(_EVIDENCE * (value - min(values)), _MOST_EVIDENCE)
        + width_penalty(rival.kernel)
        for rival, value in zip(rivals, values, strict=True)
    ]
    return rivals[scores.index(min(scores))]


def width_penalty(kernel: Tensor) -> float:
    return _WIDTH_PENALTY * math.log(max(float(covariance(kernel).trace().sqrt()), _FREE_WIDTH))
