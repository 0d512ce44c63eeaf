"""The search for one grey shot's kernel, from coarse to fine.

The first search starts from no blur. If the network doubts its end, that gives fresh starts.
They race while the levels are small, and the shot's likelihood picks the one that goes on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.starts import flattened, main_piece, oval, streak
from tvtorch._photo.blind.support import MARGIN, centred, covariance, in_one_window, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import telling_regions
from tvtorch._photo.shot import Shot

WIDEST = 121
# Below this regret the first search is right, and no fresh starts are made.
_CLEAR = 0.35
# Above this regret a search is lost. If the blur may have this length, it may have been too long.
_LOST, _LONG = 0.7, 100
# Above this regret a straight motion is looked for too. One that is plain to see has this gain.
_DOUBTFUL, _PLAIN_GAIN = 0.3, 0.5
# A straight motion is also looked for if the kernel has kept this much in one pixel.
_UNMOVED = 0.8
# The coarsest level has at least so many pixels each way, and a blur of at most so many.
_COARSEST_IMAGE, _COARSEST_KERNEL = 33, 7
# About how many pixels a step works on: at the end of a race, and in all regions of a finer level.
_RACE_PIXELS, _REGION_PIXELS = 70_000, 120_000
# The steps at each level: above a race, of a race, and below it. Those at the end are averaged.
_COARSE_STEPS, _RACE_STEPS, _FINE_STEPS, _LAST_STEPS = 2, (7, 3, 2), 1, 2
# Those of the first search, on the levels of a race.
_FIRST_STEPS = 3, 2, 1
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
    unevenness: float = 0.0

    @property
    def doubt(self) -> float:
        """The regret against each place's own kernel. No search for one kernel lowers all of it."""
        return self.regret + self.unevenness


def search(shot: Shot, size: int | None) -> Found:
    pyramid = _Pyramid.of(shot, size)
    found = pyramid.searched()
    if found.regret > _LOST and pyramid.widest >= _LONG:
        other = pyramid.from_half()
        found = other if other.regret < _CLEAR and other.gain > _PLAIN_GAIN else found
    doubtful = found.doubt > _DOUBTFUL or found.kernel.max() > _UNMOVED
    line = streak(pyramid.level(0, found.kernel).shot.image, pyramid.widest) if doubtful else None
    # Small print misleads the network, and shows a straight motion more plainly than any scene.
    return found if line is None else Found(line, _DOUBTFUL, _PLAIN_GAIN)


class _Pyramid(NamedTuple):
    """A shot's levels, from the coarsest. Those of a race are the last that are whole."""

    shot: Shot
    widest: int
    whole: list[Level]
    finer: range

    @classmethod
    def of(cls, shot: Shot, size: int | None) -> "_Pyramid":
        side = min(shot.image.shape[-2:])
        widest = min(size or WIDEST, side // 2)
        depth = min(side / _COARSEST_IMAGE, widest / _COARSEST_KERNEL / RATIO)
        top = max(int(math.log(depth, 1 / RATIO)), 0)
        excess = math.log(shot.image.numel() / _RACE_PIXELS, RATIO**-2)
        end = min(max(math.ceil(excess), 0), top)
        whole = [_whole(shot, RATIO**index, widest) for index in range(top, end - 1, -1)]
        return cls(shot, widest, whole, range(end - 1, -1, -1))

    def searched(self) -> Found:
        found = self.finished(self.descended())
        return self.restarted(found) if found.regret > _CLEAR else found

    def from_half(self) -> Found:
        """On a copy of half the size, a long blur is like those that the network has learnt."""
        small = self.of(reduced(self.shot, 0.5), self.widest // 2).searched()
        return self.finished(zoomed(small.kernel, 2 * self.whole[-1].scale))

    def descended(self) -> Tensor:
        """From no blur, through the whole levels."""
        kernel = self.shot.image.new_ones(1, 1, 1, 1)
        for level in self.whole[: -len(_RACE_STEPS)]:
            kernel = zoomed(level.advanced(kernel, _COARSE_STEPS).kernel, 1 / RATIO)
        return _raced(self.whole[-len(_RACE_STEPS) :], [kernel], _FIRST_STEPS)[0].kernel

    def finished(self, kernel: Tensor) -> Found:
        """From the last whole level's kernel."""
        for index in self.finer:
            kernel = zoomed(kernel, 1 / RATIO)
            kernel = self.level(index, kernel).advanced(kernel, _FINE_STEPS).kernel
        return _settled(self.level(0, kernel), kernel)

    def restarted(self, first: Found) -> Found:
        course, finest = self.whole[-len(_RACE_STEPS) :], self.level(0, first.kernel)
        small = zoomed(first.kernel, course[0].scale)
        flat, pixel = flattened(small), small.new_ones(1, 1, 1, 1)
        # At the coarsest levels, lines of print or of bricks can pass for a blur along them.
        raced = _raced(course, [pixel, oval(small), flat, flat.flip(-2, -1)], _RACE_STEPS)
        return _best(finest, [first, self.finished(_best(course[-1], raced).kernel)])

    def level(self, index: int, kernel: Tensor) -> Level:
        """A finer one has regions that suit the kernel's size."""
        if not self.finer:
            return self.whole[-1]
        length, scale = max(192, 4 * max(centred(kernel, MARGIN, WIDEST).shape)), RATIO**index
        regions = telling_regions(reduced(self.shot, scale), length, _REGION_PIXELS)
        return Level(regions, scale, self.widest)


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


def _raced(course: list[Level], starts: list[Tensor], counts: Sequence[int]) -> list[Found]:
    kernels = in_one_window(starts)
    for level, count in zip(course, counts, strict=False):
        step = level.advanced(kernels, count)
        kernels = zoomed(step.kernel, 1 / RATIO)
    return _each(step)


def _each(step: Step) -> list[Found]:
    gains = step.idle_regret - step.regret
    regrets, unevenness = (v.clamp_min(0).tolist() for v in (step.regret, step.unevenness))
    return list(map(Found, step.kernel.split(1), regrets, gains.tolist(), unevenness))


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
