"""The search for the camera's path, from coarse to fine, on patches from all over the frame.

The network steps each patch's kernel on its own, and one path is then fitted to all of them. The
next steps start from that path's kernels, so a patch of sky learns from one with edges.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import smoothed
from tvtorch._photo.blind import path_fit
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.patches import patches_of
from tvtorch._photo.blind.path import Paths, Places, joined
from tvtorch._photo.blind.path_fit import Evidence, shares
from tvtorch._photo.blind.path_starts import folded, with_spreads
from tvtorch._photo.blind.starts import oval
from tvtorch._photo.blind.support import covariance, in_one_window, normalized, zoomed
from tvtorch._photo.pyramid import RATIO
from tvtorch._photo.shot import Shot

# The shorter side of the coarsest level, and the deviation of the blur there, in its pixels.
_COARSEST, _COARSEST_BLUR = 80, 1.2
# A patch's usual side: while the path is sought, while paths are compared, and at the end. A small
# one shows less, but its blur varies less within it.
_SOUGHT, _COMPARED, _FINAL = 96, 80, 64
# The steps of each patch on its own: from no blur, from a rough shape, and from a likely one.
_FROM_PIXEL, _FROM_ROUGH, _FROM_SHAPE = 7, 4, 3
# An estimate that is stuck has lost some of its spread, so its oval is made this much larger.
_ENLARGEMENT = 1.1
# The deviation of a blur that hides a kernel's details and keeps its outline.
_SOFTENING = 1.2
# How much a kernel's phase counts. One that is stuck on a peak has all else right.
_LOOSE_PHASE, _FIRM_PHASE = 0.15, 0.5
# The fit's starts that have only the kernels' spreads, and those that fold a known path.
_FRESH, _FOLDS = 16, 12
# The single steps after which paths are compared, and those at the end. The network is cautious on
# a patch, so each is lengthened.
_TIED_STEPS, _FINAL_STEPS, _LENGTHENING = 2, 2, 1.8
# No other start is tried below this regret, or once two have ended with scores as close as this.
_CLEAR, _TIE = 0.5, 0.015
# Otherwise the best path is loosened again, up to so often, while its score falls by this much.
_REPEATS, _PROGRESS = 2, 0.1
# Two blurs are compared by their regret, plus their improbability times this.
_LIKELIHOOD_WEIGHT = 10.0
# The network favours a path's clean kernels to a real lens's, by up to this regret.
_FAVOUR = 0.15
# The weight of the prior on a path, while its shape is sought and while it is refined.
_STIFF, _SUPPLE = 1e-3, 1e-4


class Turn(NamedTuple):
    """A path, with what the network expects of it, and how much it scores above one kernel."""

    path: Paths
    regret: float
    gain: float
    lead: float


class _Rival(NamedTuple):
    path: Paths
    step: Step


def search_turn(shot: Shot, kernel: Tensor, widest: int) -> Turn:
    """``kernel`` is the best for the whole frame, which often suits a part of it."""

    def patches(index: int, side: int, path: Paths | None) -> tuple[Level, Places]:
        # That of a straight path with the same variance.
        length = 0 if path is None else float(path.turns.norm()) * math.sqrt(12)
        return patches_of(shot, RATIO**index, widest, side, length)

    deviation = float(covariance(kernel).trace().sqrt())
    reduction = min(min(shot.image.shape[-2:]) / _COARSEST, deviation / _COARSEST_BLUR)
    top = max(int(math.log(max(reduction, 1), 1 / RATIO)), 3)
    level, places = patches(top, _SOUGHT, None)
    path = _sought(level, places, _ovals(zoomed(kernel, level.scale)), _FROM_ROUGH)
    level, places = coarse = patches(top - 1, _SOUGHT, path)
    path = _sought(level, places, _ovals(path.kernels(places)), _FROM_ROUGH, path)
    (level, places), finer = patches(top - 2, _SOUGHT, path), patches(top - 3, _COMPARED, path)

    def from_kernel(_: Paths) -> Paths:
        return _sought(level, places, zoomed(kernel, level.scale), _FROM_SHAPE)

    def from_no_blur(_: Paths) -> Paths:
        """The others share the single kernel's errors, such as a length that is the scene's own."""
        rough = _sought(*coarse, kernel.new_ones(1, 1, 1, 1), _FROM_PIXEL)
        return _loosened(rough, level, places, 0)

    def from_ovals(best: Paths) -> Paths:
        ovals = _ovals(best.kernels(places))
        return _sought(level, places, ovals, _FROM_ROUGH + 1, phase=_FIRM_PHASE)

    path = _sought(level, places, path.kernels(places), _FROM_SHAPE, path)
    path, step = _winner(path, [from_kernel, from_no_blur, from_ovals], *finer)
    for index in reversed(range(top - 3)):
        finer = patches(index, _COMPARED, path)
        path, step = _refined(path, *finer, 1 if index else _TIED_STEPS + 1)
    level, places = finer
    single = kernel.expand(len(places.centres), -1, -1, -1)
    judged = level.advanced(single, 1, _TIED_STEPS)
    own, shared = _scores(level, [(path.kernels(places), step), (single, judged)])
    lead = shared - own - min(max(_regret(judged) - _regret(step), 0), _FAVOUR)
    if lead > 0:
        path = _settled(path, *patches(0, _FINAL, path))
    gain = float(shares(step) @ step.idle_regret) - _regret(step)
    return Turn(path, _regret(step), gain, lead)


def _winner(
    first: Paths, restarts: list[Callable[[Paths], Paths]], level: Level, places: Places
) -> _Rival:
    """Any start can stop at a wrong path, which shows only on this finer level."""

    def rival(path: Paths, attempt: int) -> _Rival:
        return _refined(_loosened(path, level, places, attempt), level, places, _TIED_STEPS, 1)

    def better(new: _Rival, old: _Rival) -> tuple[_Rival, float]:
        own, other = _scores(level, [(path.kernels(places), step) for path, step in (new, old)])
        return new if own < other else old, other - own

    best = rival(first, 0)
    for restart in restarts:
        if _regret(best.step) < _CLEAR:
            return best
        best, lead = better(rival(restart(best.path), 0), best)
        if abs(lead) < _TIE:
            return best
    for attempt in range(1, _REPEATS + 1):
        best, lead = better(rival(best.path, attempt), best)
        if lead < _PROGRESS:
            break
    return best


def _ovals(kernels: Tensor) -> Tensor:
    """They keep the spread of each kernel, which is found early, and drop what may be stuck."""
    return in_one_window([oval(one) for one in zoomed(kernels, _ENLARGEMENT).split(1)])


def _sought(
    level: Level,
    places: Places,
    start: Tensor,
    count: int,
    *known: Paths,
    phase: float = _LOOSE_PHASE,
) -> Paths:
    """The path that suits the patches' kernels, after so many steps from this start."""
    step = level.advanced(start.expand(len(places.centres), -1, -1, -1), count)
    evidence = Evidence.of(step, step.kernel, places)
    return path_fit.found(
        evidence, with_spreads(evidence, step.kernel, _FRESH), known, _STIFF, phase
    )


def _loosened(path: Paths, level: Level, places: Places, attempt: int) -> Paths:
    """Sought again from its outline. The network keeps any wrong detail that it is given."""
    outlines = normalized(smoothed(F.pad(path.kernels(places), [2] * 4), [_SOFTENING] * 2))
    step = level.advanced(outlines, _FROM_ROUGH, attempt)
    evidence = Evidence.of(step, step.kernel, places)
    starts = joined(folded(path, _FOLDS, attempt), with_spreads(evidence, step.kernel, _FRESH))
    return path_fit.found(evidence, starts, [path], _STIFF, _FIRM_PHASE)


def _refined(path: Paths, level: Level, places: Places, count: int, taken: int = 0) -> _Rival:
    """The path after so many single steps from its own kernels, and the last of those."""
    for number in range(taken, taken + count):
        given = path.kernels(places)
        step = level.advanced(given, 1, number)
        old, new = in_one_window([given, step.kernel]).chunk(2)
        evidence = Evidence.of(step, old.lerp(new, _LENGTHENING), places, free=False)
        path = path_fit.fitted(path, evidence, 3, _SUPPLE, 1.0)
    return _Rival(path, step)


def _settled(path: Paths, level: Level, places: Places) -> Paths:
    """The mean of a path and of its last steps, which has less of the network's noise."""
    paths = [path]
    for number in range(_FINAL_STEPS):
        paths.append(_refined(paths[-1], level, places, 1, _TIED_STEPS + 1 + number).path)
    return Paths(torch.stack([one.values for one in paths]).mean(0))


def _regret(step: Step) -> float:
    return float(shares(step) @ step.regret)


def _scores(level: Level, rivals: list[tuple[Tensor, Step]]) -> list[float]:
    """Of each patch's kernels and the step from them. The lowest is the best."""
    values = level.improbabilities([kernels for kernels, _ in rivals]).sum(1).tolist()
    pairs = zip(rivals, values, strict=True)
    return [_regret(step) + _LIKELIHOOD_WEIGHT * value for (_, step), value in pairs]
