"""Choosing among paths. Any start can stop at a wrong one, which shows only on a fine level."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.patches import halved
from tvtorch._photo.blind.path import Paths, Places
from tvtorch._photo.blind.path_steps import Rival, loosened, refined, regret_of
from tvtorch._photo.blind.support import unlikeness

# The single steps after which paths are compared.
TIED_STEPS = 2
# A path is steady if it ends this near its start. Below this regret, no other start is then tried.
_STEADY, _CLEAR = 0.05, 0.35
# Nor is one once two starts have ended this near each other.
_SAME = 0.02
# Otherwise the best path is loosened again, up to so often, while its score falls by this much.
_REPEATS, _PROGRESS = 2, 0.1
# Two blurs are compared by their regret, plus their improbability times this.
_LIKELIHOOD_WEIGHT = 10.0
# The likelihood favours a short path, so between two paths this much less regret decides alone.
_DECISIVE = 0.1
# The regret that the logarithm of a path's length makes up for, and the most that it does.
_LENGTH_WEIGHT, _MOST_LENGTH = 0.5, 0.2


def holds(start: Paths, rival: Rival, places: Places) -> bool:
    """Whether the steps from a start have left it where it was, and the network trusts it."""
    return _is_sure(rival, _apart(start, rival.path, places) < _STEADY)


def winner(
    first: Paths, restarts: Sequence[Callable[[Paths], Paths]], level: Level, places: Places
) -> Rival:
    """Each restart is given the best path so far, and is called only while that is in doubt."""

    def rival(start: Paths, attempt: int) -> tuple[Rival, bool]:
        """Also whether it is steady. A right path comes back from its outline, and others drift."""
        path = loosened(start, *halved(level, places, attempt), attempt)
        new = refined(path, level, places, TIED_STEPS, 1)
        return new, _apart(start, new.path, places) < _STEADY

    best, steady = rival(first, 0)
    for restart in restarts:
        if _is_sure(best, steady):
            return best
        new, new_is_steady = rival(restart(best.path), 0)
        agreed = _apart(new.path, best.path, places) < _SAME
        if _lead(new, best, level, places) > 0:
            best, steady = new, new_is_steady
        if agreed:
            return best
    for attempt in range(1, _REPEATS + 1):
        if steady:
            break
        new, steady = rival(best.path, attempt)
        lead = _lead(new, best, level, places)
        best = new if lead > 0 else best
        if lead < _PROGRESS:
            break
    return best


def outdoes(rival: Rival, path: Paths, level: Level, places: Places) -> bool:
    """Whether it beats a path that may have stopped short, which passes for right more easily."""
    step = level.advanced(path.kernels(places), 1, TIED_STEPS + 1)
    longer = _LENGTH_WEIGHT * math.log((rival.path.spread + 1e-6) / (path.spread + 1e-6))
    return regret_of(rival.step) < regret_of(step) + min(max(longer, -_MOST_LENGTH), _MOST_LENGTH)


def scores(level: Level, rivals: list[tuple[Tensor, Step]]) -> list[float]:
    """Of each patch's kernels and the step from them. The lowest is the best."""
    values = level.improbabilities([kernels for kernels, _ in rivals]).sum(1).tolist()
    pairs = zip(rivals, values, strict=True)
    return [regret_of(step) + _LIKELIHOOD_WEIGHT * value for (_, step), value in pairs]


def _is_sure(rival: Rival, steady: bool) -> bool:
    return steady and regret_of(rival.step) < _CLEAR


def _lead(new: Rival, old: Rival, level: Level, places: Places) -> float:
    lead = regret_of(old.step) - regret_of(new.step)
    if abs(lead) > _DECISIVE:
        return lead
    own, other = scores(level, [(path.kernels(places), step) for path, step in (new, old)])
    return other - own


def _apart(first: Paths, second: Paths, places: Places) -> float:
    return unlikeness(first.kernels(places), second.kernels(places))
