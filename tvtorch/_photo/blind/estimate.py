"""Each image's blur, and whether restoring with it is likely to help."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.grid import GridBlur
from tvtorch._photo.blind.path import Places, grid_of
from tvtorch._photo.blind.search import WIDEST, Found, search
from tvtorch._photo.blind.sharpness import has_sharp_detail, has_sharp_subject, is_haze, stays_sharp
from tvtorch._photo.blind.support import centred, covariance, likeness
from tvtorch._photo.blind.sweep import plain_sweep
from tvtorch._photo.blind.turn import Turn, search_turn
from tvtorch._photo.pyramid import grey
from tvtorch._photo.regions import without_blown_areas
from tvtorch._photo.shot import Shot
from tvtorch._photo.tone import LINEAR
from tvtorch._tensors import full_precision, readable
from tvtorch._warnings import warn

SURE = 0.5
_SHARP_SUBJECT = "looks sharp already wherever it has most of its detail"
_SMALLEST, _SMALLEST_FOR_TURN = 32, 200
# By how much a turn must score above one kernel, and how far patches understate its gain.
_LEAST_LEAD, _TURN_GAIN = 0.03, 0.1
# The predicted gain, as a regret, at which helping and harming are equally likely, and its error.
_LEAST_GAIN, _GAIN_ERROR = 0.15, 0.15
# The gain at which no second search is needed, and the regret of a kernel that is beyond doubt.
_PLAIN_GAIN, _EXACT = 0.4, 0.1
# The gains from which a search without the blown-out areas counts, and needs none with them.
# What they leave may be too little to tell a blur from the scene's own shapes.
_LEAST_OF_REST, _PLAIN_OF_REST = 0.5, 0.7
# Above this regret the blur may be too long for the network, and a sweep is looked for.
_DOUBTFUL = 0.55
# The most that a sharp photograph is thought to gain.
_SHARP_GAIN = 0.3
# The variance of a blur that a photograph may have and still count as sharp.
_USUAL_SOFTNESS = 0.45
# Clipped lamps fit no kernel well, so the network doubts even the right one. If both curves give
# a trail of at least this variance, with this cosine between them, that earns this confidence.
# So does a sweep.
_TRAIL, _ALIKE, _CONFIRMED = 16.0, 0.95, 0.6


class Estimate(NamedTuple):
    kernel: Tensor  # (1, 1, h, w)
    confidence: float
    grid: Tensor | None = None  # (rows, columns, h, w), where a turn serves better.

    @classmethod
    def none(cls, shot: Shot, confidence: float = 0) -> "Estimate":
        return cls(shot.image.new_ones(1, 1, 1, 1), confidence)

    def blur(self) -> GridBlur:
        return as_estimate(self.kernel if self.grid is None else self.grid)


def as_estimate(kernels: Tensor) -> GridBlur:
    """A grid for whose errors `deblur` allows, so it gives the same picture when passed back."""
    blur = GridBlur(kernels)
    blur._estimated = True
    return blur


def estimates(shot: Shot, size: int | None, turns: bool) -> list[Estimate]:
    if not readable(shot.image):
        raise ValueError("An estimate reads the image, so it cannot be traced. Give the blur.")
    # A search is made of many small operations, which this mode speeds up.
    with full_precision(shot.image), torch.inference_mode():
        found = [_estimate(grey(shot.image_at(i)), size, turns) for i in range(len(shot.image))]
    # Autograd can use only their copies.
    return [Estimate._make(v.clone() if isinstance(v, Tensor) else v for v in one) for one in found]


def _estimate(shot: Shot, size: int | None, turns: bool) -> Estimate:
    if min(shot.image.shape[-2:]) < _SMALLEST:
        return _unblurred(
            shot, 0, f"is too small to show its blur, which takes {_SMALLEST} pixels each way"
        )
    if _is_blank(shot):
        return _unblurred(shot, 0, "is blank but for noise, so no blur shows in it")
    (shot, found), least, widest = _searched(shot, size), 0.0, size or WIDEST
    turns = turns and min(shot.image.shape[-2:]) >= _SMALLEST_FOR_TURN
    # Fine print does not leave a single pixel either, but the search finds its blur.
    sharp = found.gain < _SHARP_GAIN and stays_sharp(shot)
    if turns and not sharp and found.regret > _DOUBTFUL:
        sweep = plain_sweep(shot, found.kernel, widest)
        if sweep is not None:
            middle = centred(sweep.kernels(Places(shot.image.new_zeros(1, 2))), 1, widest)
            return Estimate(middle, _CONFIRMED, grid_of(sweep.kernels, shot.image, widest))
    searches = [(shot, found)]
    if not (sharp or shot.curve.linear) and found.gain < _PLAIN_GAIN:
        # Decoded, bright signs and windows can outweigh all else.
        flat = shot._replace(curve=LINEAR)
        other = search(flat, size)
        if shot.clipped.any() and _same_trail(found.kernel, other.kernel):
            least = _CONFIRMED
        if _replaces(other, found):
            shot, found = flat, other
            searches.append((flat, other))
    kernel = centred(found.kernel, 1, widest)
    greatest_variance = torch.linalg.eigvalsh(covariance(kernel))[-1]
    if sharp and (greatest_variance < _USUAL_SOFTNESS or found.regret > _EXACT):
        return _unblurred(shot, 0, "looks sharp already")
    if is_haze(kernel) and has_sharp_subject(shot):
        return _unblurred(shot, 0, _SHARP_SUBJECT)
    # A path can bend to the soft parts of a scene, so a weak kernel needs a second witness.
    weak = found.gain < _SHARP_GAIN and found.regret > _EXACT and not least
    if turns and weak and has_sharp_detail(shot, widest):
        return _unblurred(shot, 0, _SHARP_SUBJECT)
    confidence, grid = _confidence(found), None
    if turns:
        turn = _turn(searches, widest)
        if _serves(turn):
            grid = grid_of(turn.path.kernels, shot.image, widest)
            confidence = max(confidence, _likelihood_of(turn.gain - _LEAST_GAIN))
        elif found.regret > _DOUBTFUL:
            # It may suit only the middle of a turn that was not found, so the patches have a say.
            mean = (found.gain + turn.gain) / 2
            confidence = min(confidence, _likelihood_of(mean - _LEAST_GAIN))
    confidence = max(confidence, least)
    if grid is None and greatest_variance < _USUAL_SOFTNESS:
        return _unblurred(shot, 0, "looks sharp already")
    if confidence < SURE:
        return _unblurred(shot, confidence, "has no blur that could be found with confidence")
    return Estimate(kernel, confidence, grid)


def _searched(shot: Shot, size: int | None) -> tuple[Shot, Found]:
    """Without its blown-out areas, unless it promises more with them, as print on white does."""
    rest = without_blown_areas(shot)
    if rest is None:
        return shot, search(shot, size)
    found = search(rest, size)
    if found.gain > _PLAIN_OF_REST:
        return rest, found
    whole = search(shot, size)
    return (rest, found) if found.gain > max(whole.gain, _LEAST_OF_REST) else (shot, whole)


def _turn(searches: list[tuple[Shot, Found]], widest: int) -> Turn:
    """Under the first curve at which a turn outdoes the last search's kernel, or else the last.

    A strong roll fits no single kernel, and the wrong curve can then win by chance.
    """
    for shot, found in searches:
        turn = search_turn(shot, centred(found.kernel, 1, widest), found.regret, widest)
        # A strong roll blurs each patch unevenly, so the network doubts even the true path.
        turn = turn._replace(gain=turn.gain + _TURN_GAIN)
        if _serves(turn) and turn.gain > searches[-1][1].gain:
            break
    return turn


def _serves(turn: Turn) -> bool:
    """Where no blur suits all patches, as in a pan after a car, a path leads by bending to them."""
    return turn.lead > _LEAST_LEAD and turn.gain > _LEAST_GAIN


def _replaces(other: Found, found: Found) -> bool:
    """A wrong curve inflates a gain, so a sure kernel yields only to clearly less regret too."""
    closer, lead = found.regret - other.regret, other.gain - found.gain
    if _confidence(found) >= SURE:
        return min(closer, lead) > _GAIN_ERROR
    return lead > (0 if closer > 0 else _GAIN_ERROR)


def _same_trail(first: Tensor, second: Tensor) -> bool:
    if min(covariance(kernel).trace() for kernel in (first, second)) < _TRAIL:
        return False
    return likeness(first, second) > _ALIKE


def _confidence(found: Found) -> float:
    """Softness erases detail for good, so its gain is small. A near exact kernel will do."""
    return _likelihood_of(max(found.gain - _LEAST_GAIN, 2 * (_LEAST_GAIN - found.regret)))


def _likelihood_of(lead: float) -> float:
    return 1 / (1 + math.exp(min(-lead / _GAIN_ERROR, 50)))


def _unblurred(shot: Shot, confidence: float, cause: str) -> Estimate:
    warn_unchanged(cause)
    return Estimate.none(shot, confidence)


def warn_unchanged(cause: str) -> None:
    warn(f"The photograph {cause}, and is left as it is. If you know its kernel, give that.")


def _is_blank(shot: Shot) -> bool:
    """Whether the means of blocks differ by little more than their noise."""
    means = F.avg_pool2d(shot.image, 4)
    return bool(means.max() - means.min() < 3 * shot.noise)
