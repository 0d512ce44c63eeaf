"""The search for the camera's path, from coarse to fine, on patches from all over the frame."""

import math
from typing import NamedTuple

from torch import Tensor

from tvtorch._photo.blind.evidence import shares
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.patches import halved, patches_of
from tvtorch._photo.blind.path import Paths, Places
from tvtorch._photo.blind.path_rivals import TIED_STEPS, holds, outdoes, scores, winner
from tvtorch._photo.blind.path_steps import (
    FIRM_PHASE,
    Rival,
    loosened,
    refined,
    regret_of,
    settled,
    sought,
)
from tvtorch._photo.blind.search import width_penalty
from tvtorch._photo.blind.starts import oval
from tvtorch._photo.blind.support import covariance, unlikeness, zoomed
from tvtorch._photo.pyramid import RATIO
from tvtorch._photo.shot import Shot

# The shorter side of the coarsest level, and the deviation of the blur there, in its pixels.
_COARSEST, _COARSEST_BLUR = 80, 1.2
# A patch's usual side: while the path is sought, while paths are compared, and at the end. A small
# one shows less, but its blur varies less within it.
_SOUGHT, _COMPARED, _FINAL = 96, 80, 64
# The sides on the three coarse levels of a second search.
_SMALL = (48, 56, 64)
# The steps of each patch on its own: from no blur, from a rough shape, and from a likely one.
_FROM_PIXEL, _FROM_ROUGH, _FROM_SHAPE = 7, 2, 3
# An estimate that is stuck has lost some of its spread, so its oval is made this much larger.
_ENLARGEMENT = 1.1
# The network favours a path's clean kernels to a real lens's, by up to this regret.
_FAVOUR = 0.15
# A path's errors make its kernels differ by about so much. Each unit beyond counts as this lead.
_SPURIOUS, _VARIETY = 0.04, 2.0


class Turn(NamedTuple):
    """A path, with what the network expects of it, and how much it scores above one kernel."""

    path: Paths
    regret: float
    gain: float
    lead: float

    @classmethod
    def of(cls, rival: Rival, lead: float) -> "Turn":
        path, step = rival
        regret = regret_of(step)
        return cls(path, regret, float(shares(step) @ step.idle_regret) - regret, lead)


def search_turn(
    shot: Shot, kernel: Tensor, trusted: bool, widest: int, line: Paths | None = None
) -> Turn:
    """``kernel`` is the best for the whole frame, which often suits a part of it.

    If it is ``trusted``, and beats the first path beyond dispute, no other is tried. A ``line``
    is one more start, which owes nothing to the kernel.
    """

    def patches(index: int, side: int, spread: float = 0) -> tuple[Level, Places]:
        # The length of a straight path with that spread.
        return patches_of(shot, RATIO**index, widest, side, spread * math.sqrt(12))

    def in_small_patches(rough: Paths, first: int) -> Paths:
        """From this level to the one above the comparison. A strong roll blurs them more evenly."""
        for depth, index in enumerate(range(first, top - 3, -1)):
            small = patches(index, _SMALL[min(depth, 2)], rough.spread)
            rough = loosened(rough, *halved(*small, depth), 0)
        return rough

    top = _top(shot, float(covariance(kernel).trace().sqrt()))
    level, places = patches(top, _SOUGHT)
    path = sought(level, places, _ovals(zoomed(kernel, level.scale)), _FROM_ROUGH)
    level, places = patches(top - 1, _SOUGHT, path.spread)
    path = sought(level, places, _ovals(path.kernels(places)), _FROM_ROUGH, path)
    level, places = patches(top - 2, _SOUGHT, path.spread)
    finer = patches(top - 3, _COMPARED, path.spread)

    def from_kernel(_: Paths) -> Paths:
        return sought(level, places, zoomed(kernel, level.scale), _FROM_SHAPE)

    def from_no_blur(_: Paths) -> Paths:
        """The others share the single kernel's errors."""
        coarsest = halved(*patches(top, _SMALL[0]), 0)
        return in_small_patches(sought(*coarsest, kernel.new_ones(1, 1, 1, 1), _FROM_PIXEL), top)

    def from_ovals(best: Paths) -> Paths:
        ovals = _ovals(best.kernels(places))
        return sought(level, places, ovals, _FROM_ROUGH + 2, phase=FIRM_PHASE)

    start = loosened(path, level, places, 0)
    best = refined(start, *finer, TIED_STEPS, 1)
    if not holds(start, best, finer[1]):
        if trusted:
            closer, lead = _against(zoomed(kernel, finer[0].scale), best, *finer)
            if lead < 0 and closer < _FAVOUR:
                return Turn.of(best, lead)
        best = winner(best.path, [from_kernel, from_no_blur, from_ovals], *finer)
    if line is not None:
        other = in_small_patches(line, max(_top(shot, line.spread), top))
        shared = patches(top - 3, _COMPARED, max(other.spread, best.path.spread))
        rival = refined(other, *shared, TIED_STEPS + 1, 1)
        if outdoes(rival, best.path, *shared):
            best, finer = rival, shared
    for index in reversed(range(top - 3)):
        finer = patches(index, _COMPARED, best.path.spread)
        best = refined(best.path, *finer, 1 if index else TIED_STEPS)
    turn = Turn.of(best, _against(kernel, best, *finer)[1])
    if turn.lead < 0:
        return turn
    final = patches(0, _FINAL, best.path.spread)
    return turn._replace(path=settled(best.path, *final, TIED_STEPS + 1))


def _top(shot: Shot, deviation: float) -> int:
    """The coarsest level for a blur of this deviation."""
    reduction = min(min(shot.image.shape[-2:]) / _COARSEST, deviation / _COARSEST_BLUR)
    return max(int(math.log(max(reduction, 1), 1 / RATIO)), 3)


def _against(kernel: Tensor, rival: Rival, level: Level, places: Places) -> tuple[float, float]:
    """How much less regret a path has than the single kernel, and its lead.

    The likelihood has a say unless the network is sure of the path. Both rest on the patches with
    most detail, which one kernel can suit, so a path also gains by how much its kernels differ.
    """
    single, (path, step) = kernel.expand(len(places.centres), -1, -1, -1), rival
    judged = level.advanced(single, 1, TIED_STEPS)
    closer = regret_of(judged) - regret_of(step)
    if closer > 2 * _FAVOUR:
        return closer, closer - _FAVOUR
    kernels = path.kernels(places)
    own, shared = scores(level, [(kernels, step), (single, judged)])
    middle = path.kernels(Places(kernel.new_zeros(1, 2), level.scale))
    narrower = max(width_penalty(kernel) - width_penalty(middle), 0)
    varied = _VARIETY * max(unlikeness(kernels, kernels.mean(0, keepdim=True)) - _SPURIOUS, 0)
    return closer, shared - own - min(max(closer, 0), _FAVOUR) + narrower + varied


def _ovals(kernels: Tensor) -> Tensor:
    """They keep the spread of each kernel, which is found early, and drop what may be stuck."""
    return oval(zoomed(kernels, _ENLARGEMENT))
