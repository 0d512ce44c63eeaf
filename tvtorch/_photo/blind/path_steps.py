"""Improving a camera's path on one level's patches.

The network steps each patch's kernel on its own, and one path is then fitted to all of them. The
next steps start from that path's kernels, so a patch of sky learns from one with edges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import smoothed
from tvtorch._photo.blind import path_fit
from tvtorch._photo.blind.evidence import Evidence, shares
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.path import Paths, Places, joined
from tvtorch._photo.blind.path_starts import folded, with_spreads
from tvtorch._photo.blind.support import in_one_window, normalized

# The deviation of a blur that leaves only a kernel's outline, and the steps from that.
_SOFTENING, _FROM_OUTLINE = 1.2, 4
# How much a kernel's phase counts. One that is stuck on a peak has all else right.
_LOOSE_PHASE, FIRM_PHASE = 0.15, 0.5
# The fit's starts that have only the kernels' spreads, and those that fold a known path.
_FRESH, _FOLDS = 16, 12
# The network is cautious on a patch, so each single step is lengthened.
_LENGTHENING = 1.8
# The weight of the prior on a path, while its shape is sought and while it is refined.
_STIFF, _SUPPLE = 1e-3, 1e-4


class Rival(NamedTuple):
    path: Paths
    step: Step


def sought(
    level: Level,
    places: Places,
    start: Tensor,
    count: int,
    *known: Paths,
    phase: float = _LOOSE_PHASE,
) -> Paths:
    """The path that suits the patches' kernels, after so many steps from this start."""
    step = level.advanced(start.expand(len(places.centres), -1, -1, -1), count)
    return _path_of(step, places, known, phase)


def loosened(path: Paths, level: Level, places: Places, attempt: int) -> Paths:
    """Sought again from its outline. The network keeps any wrong detail that it is given."""
    outlines = normalized(smoothed(F.pad(path.kernels(places), [2] * 4), [_SOFTENING] * 2))
    step = level.advanced(outlines, _FROM_OUTLINE, attempt)
    return _path_of(step, places, [path], FIRM_PHASE, folded(path, _FOLDS, attempt))


def _path_of(
    step: Step, places: Places, known: Sequence[Paths], phase: float, *starts: Paths
) -> Paths:
    evidence = Evidence.of(step, step.kernel, places)
    fresh = with_spreads(evidence, step.kernel, _FRESH)
    return path_fit.found(evidence, joined(*starts, fresh), known, _STIFF, phase)


def refined(path: Paths, level: Level, places: Places, count: int, taken: int = 0) -> Rival:
    """The path after so many single steps from its own kernels, and the last of those."""
    for number in range(taken, taken + count):
        given = path.kernels(places)
        step = level.advanced(given, 1, number)
        old, new = in_one_window([given, step.kernel]).chunk(2)
        evidence = Evidence.of(step, old.lerp(new, _LENGTHENING), places, free=False)
        path = path_fit.fitted(path, evidence, 3, _SUPPLE, 1.0)
    return Rival(path, step)


def settled(path: Paths, level: Level, places: Places, taken: int) -> Paths:
    """The mean of a path and of its next step, which has less of the network's noise."""
    return Paths((path.values + refined(path, level, places, 1, taken).path.values) / 2)


def regret_of(step: Step) -> float:
    return float(shares(step) @ step.regret)
