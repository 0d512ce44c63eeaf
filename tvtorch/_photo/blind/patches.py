"""Patches from all over a frame, in each of which the blur is nearly one kernel."""

import math
from itertools import product

from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.path import Places
from tvtorch._photo.pyramid import reduced
from tvtorch._photo.regions import Window, cropped, telling_windows
from tvtorch._photo.shot import Shot, stacked

# A patch's least side in lengths of the blur, and its most as a share of the frame's.
_LENGTHS, _SHARE = 3.5, 0.55
# About how many pixels all patches of a level have, and how many patches there are, at the most.
_PIXELS, _MOST = 110_000, 35
# Half of so many patches still show a roll.
_FEWEST_TO_HALVE = 20


def patches_of(
    shot: Shot, scale: float, widest: int, usual: int, length: float
) -> tuple[Level, Places]:
    """One from each cell of a grid. Those of a large level are its cells' most telling parts.

    Their side is the ``usual`` one, unless a blur of this ``length`` needs more. As on a
    chessboard, the cells of one colour come first.
    """
    small = reduced(shot, scale)
    sides = small.image.shape[-2:]
    side = min(max(usual, 16 * round(_LENGTHS * length * scale / 16)), int(_SHARE * min(sides)))
    pitch = max(side, math.sqrt(sides.numel() / min(_PIXELS / side**2, _MOST)))
    counts = [max(round(n / pitch), 2) for n in sides]
    rows, columns = (_spread(n, count, side) for n, count in zip(sides, counts, strict=True))
    cells = sorted(product(*map(range, counts)), key=lambda cell: sum(cell) % 2)
    windows = [_best_part(small, (rows[i], columns[j]), side) for i, j in cells]
    centres = [
        [(span.start + span.stop - n) / 2 for span, n in zip(w, sides, strict=True)]
        for w in windows
    ]
    corner = math.hypot(*sides) / 2
    level = Level(stacked([cropped(small, window) for window in windows]), scale, widest)
    # The patch's edges count for less than its middle.
    return level, Places(shot.image.new_tensor(centres) / corner, scale, 0.23 * side / corner)


def halved(level: Level, places: Places, colour: int) -> tuple[Level, Places]:
    """The patches of an even or an odd colour, or all if they are few."""
    if len(places.centres) < _FEWEST_TO_HALVE:
        return level, places

    def half(values: Tensor) -> Tensor:
        return values.chunk(2)[colour % 2]

    return level._replace(shot=level.shot.map(half)), places._replace(centres=half(places.centres))


def _spread(length: int, count: int, least: int) -> list[range]:
    """Equal spans from end to end, which overlap if they have to."""
    size = max(length // count, least)
    starts = (round(i * (length - size) / (count - 1)) for i in range(count))
    return [range(start, start + size) for start in starts]


def _best_part(shot: Shot, cell: Window, side: int) -> Window:
    best = telling_windows(cropped(shot, cell), side, side**2)[0]
    starts = (
        span.start + min(max((part.start + part.stop - side) // 2, 0), len(span) - side)
        for span, part in zip(cell, best, strict=True)
    )
    down, across = (range(start, start + side) for start in starts)
    return down, across
