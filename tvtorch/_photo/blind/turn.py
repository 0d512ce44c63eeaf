"""The search for the camera's path, from coarse to fine, on patches from all over the frame.

The network steps each patch's kernel on its own, and one path is then fitted to all of them. The
next steps start from that path's kernels, so a patch of sky learns from one with edges.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind import path_fit
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.path import Paths, Places
from tvtorch._photo.blind.path_fit import LOOSE_PHASE, Evidence, shares
from tvtorch._photo.blind.support import in_one_window, normalized, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import Window, cropped, telling_windows
from tvtorch._photo.shot import Shot, stacked

# The shorter side of the coarsest level, at least.
_COARSEST = 80
# A patch's usual side, its least in lengths of the blur, and its most as a share of the frame's.
_PATCH, _LENGTHS, _SHARE = 96, 3.5, 0.55
# About how many pixels all patches of a level have.
_PIXELS = 140_000
# The deviation of a path, in a level's pixels, from which its shape is plain to see.
_RESOLVED = 3.0
# The steps of each patch on its own: before many starts are fitted, and before one is.
_FREE_STEPS, _LATER_STEPS = 3, 2
# The single steps on the finest level. The network is cautious on a patch, so each is lengthened.
_TIED_STEPS, _LENGTHENING = 3, 1.8
# The weight of the prior on a path, while its shape is sought and while it is refined.
_STIFF, _SUPPLE = 1e-3, 1e-4
# The kernels of a grid are so many pixels apart, or up to so many to a side.
_PITCH, _MOST_CELLS = 24, 32
# Taps below this share of a kernel's peak are left out, which makes the blur faster.
_FAINT = 0.005


class Turn(NamedTuple):
    """A path, with what the network expects of it, and how much likelier it is than one kernel."""

    path: Paths
    regret: float
    gain: float
    lead: float

    def grid(self, sides: Sequence[int], widest: int) -> Tensor:
        """``(rows, columns, h, w)``, for the centres of equal cells."""
        counts = [min(max(round(side / _PITCH), 2), _MOST_CELLS) for side in sides]
        pairs = zip(sides, counts, strict=True)
        centres = torch.cartesian_prod(
            *(((torch.arange(n) + 0.5) / n - 0.5) * side for side, n in pairs)
        )
        places = Places(centres.to(self.path.values) * 2 / math.hypot(*sides))
        kernels = self.path.kernels(places, margin=2)
        down, across = (max(side - (widest - 1 | 1), 0) // 2 for side in kernels.shape[2:])
        kernels = F.pad(kernels, (-across, -across, -down, -down)) + 1e-12
        kernels = normalized(kernels * (kernels > _FAINT * kernels.amax((2, 3), keepdim=True)))
        return kernels.view(*counts, *kernels.shape[2:])


def search_turn(shot: Shot, kernel: Tensor, widest: int) -> Turn:
    """``kernel`` is the best for the whole frame, which often suits a part of it."""
    top = max(int(math.log(min(shot.image.shape[-2:]) / _COARSEST, 1 / RATIO)), 2)
    level, places = _patches(shot, RATIO**top, widest, None)
    kernels = level.advanced(kernel.new_ones(len(places.centres), 1, 1, 1), _FREE_STEPS).kernel
    before, (level, places) = places, _patches(shot, RATIO ** (top - 1), widest, None)
    kernels = zoomed(kernels, 1 / RATIO)[torch.cdist(places.centres, before.centres).argmin(1)]
    path = _sought(
        level, places, [kernels, zoomed(kernel, level.scale).expand(len(kernels), -1, -1, -1)], []
    )

    for index in reversed(range(top - 1)):
        level, places = _patches(shot, RATIO**index, widest, path)
        path = _sought(level, places, [path.kernels(places)], [path])
        if index <= 1 or float(path.turns.norm()) * level.scale > _RESOLVED:
            break
    step = level.advanced(path.kernels(places), _LATER_STEPS, _FREE_STEPS)
    path = path_fit.fitted(path, Evidence.of(step, step.kernel, places), 4, _SUPPLE, LOOSE_PHASE)

    for finer in [*reversed(range(1, index)), 0]:
        level, places = _patches(shot, RATIO**finer, widest, path)
        for taken in range(1 if finer else _TIED_STEPS):
            given = path.kernels(places)
            step = level.advanced(given, 1, taken)
            old, new = in_one_window([given, step.kernel]).chunk(2)
            evidence = Evidence.of(step, old.lerp(new, _LENGTHENING), places, free=False)
            path = path_fit.fitted(path, evidence, 3, _SUPPLE, 1.0)
    regret, idle = (float(shares(step) @ values) for values in (step.regret, step.idle_regret))
    rivals = [path.kernels(places), kernel.expand(len(places.centres), -1, -1, -1)]
    own, shared = level.improbabilities(rivals).sum(1).tolist()
    return Turn(path, regret, idle - regret, shared - own)


def _sought(level: Level, places: Places, starts: list[Tensor], known: list[Paths]) -> Paths:
    """The likeliest of the paths that suit the steps from each start. Each may also be straight."""
    paths = []
    for kernels in starts:
        step = level.advanced(kernels, _FREE_STEPS)
        evidence = Evidence.of(step, step.kernel, places)
        paths.append(path_fit.found(evidence, step.kernel, known, _STIFF))
        paths.append(path_fit.straight(evidence, step.kernel))
    values = level.improbabilities([path.kernels(places) for path in paths])
    return paths[int(values.sum(1).argmin())]


def _patches(shot: Shot, scale: float, widest: int, path: Paths | None) -> tuple[Level, Places]:
    """One from each cell of a grid. Those of a large level are its cells' most telling parts."""
    small = reduced(shot, scale)
    sides = small.image.shape[-2:]
    # That of a straight path with the same variance.
    length = 0 if path is None else float(path.turns.norm()) * scale * math.sqrt(12)
    side = min(max(_PATCH, 16 * round(_LENGTHS * length / 16)), int(_SHARE * min(sides)))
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
