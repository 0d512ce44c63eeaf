"""Patches from all over a frame, in each of which the blur is nearly one kernel."""

import math

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.path import Places
from tvtorch._photo.pyramid import reduced
from tvtorch._photo.regions import Window, cropped, telling_windows
from tvtorch._photo.shot import Shot, stacked

# A patch's least side in lengths of the blur, and its most as a share of the frame's.
_LENGTHS, _SHARE = 3.5, 0.55
# About how many pixels all patches of a level have.
_PIXELS = 140_000


def patches_of(
    shot: Shot, scale: float, widest: int, usual: int, length: float
) -> tuple[Level, Places]:
    """One from each cell of a grid. Those of a large level are its cells' most telling parts.

    Their side is the ``usual`` one, unless a blur of this ``length`` needs more.
    """
    small = reduced(shot, scale)
    sides = small.image.shape[-2:]
    side = min(max(usual, 16 * round(_LENGTHS * length * scale / 16)), int(_SHARE * min(sides)))
    pitch = max(side, side * math.sqrt(sides.numel() / _PIXELS))
    counts = [max(round(n / pitch), 2) for n in sides]
    rows, columns = (_spread(n, count, side) for n, count in zip(sides, counts, strict=True))
    windows = [_best_part(small, (down, across), side) for down in rows for across in columns]
    centres = [
        [(span.start + span.stop - n) / 2 for span, n in zip(w, sides, strict=True)]
        for w in windows
    ]
    corner = math.hypot(*sides) / 2
    level = Level(stacked([cropped(small, window) for window in windows]), scale, widest)
    # The patch's edges count for less than its middle.
    return level, Places(shot.image.new_tensor(centres) / corner, scale, 0.23 * side / corner)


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
