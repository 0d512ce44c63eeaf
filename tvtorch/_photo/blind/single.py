"""The best single kernel, from searches with and without blown-out areas, and under two curves."""

import math
from typing import NamedTuple

from torch import Tensor

from tvtorch._photo.blind.path import Paths
from tvtorch._photo.blind.search import WIDEST, Found, search
from tvtorch._photo.blind.support import centred, covariance, likeness
from tvtorch._photo.long_blur import reduction_for, shrunk, size_on_copy
from tvtorch._photo.regions import without_blown_areas
from tvtorch._photo.shot import Shot
from tvtorch._photo.tone import LINEAR

SURE = 0.5
# The predicted gain, as a regret, at which helping and harming are equally likely, and its error.
LEAST_GAIN, _GAIN_ERROR = 0.15, 0.15
# The gain at which no other search is needed, under a second curve or on a copy.
_PLAIN_GAIN = 0.4
# The gains from which a search without the blown-out areas counts, and needs none with them.
# What they leave may be too little to tell a blur from the scene's own shapes.
_LEAST_OF_REST, _PLAIN_OF_REST = 0.5, 0.7
# Clipped lamps fit no kernel well, so the network doubts even the right one. It is confirmed if
# both curves give a trail of at least this variance, with this cosine between them.
_TRAIL, _ALIKE = 16.0, 0.95
# The pixels of the copy on which a long blur is looked for, and its least side.
_COPY_PIXELS, _COPY_SIDE = 200_000, 64
# Where the pixels are finer than the lens, a blur of this length is already too long.
_LONG_IF_SOFT = 50


class Single(NamedTuple):
    """A search's result, with the shot as that search saw it."""

    shot: Shot
    found: Found
    confirmed: bool = False
    replaced: "Single | None" = None  # That under the shot's own curve, if this one is not.
    line: Paths | None = None  # The steady turn with the strongest echo, if that was looked for.


def searched(shot: Shot, size: int | None) -> Single:
    """Without its blown-out areas, unless it promises more with them, as print on white does."""
    rest = without_blown_areas(shot)
    if rest is None:
        return Single(shot, search(shot, size))
    found = search(rest, size)
    if found.gain > _PLAIN_OF_REST:
        return Single(rest, found)
    whole = search(shot, size)
    if found.gain > max(whole.gain, _LEAST_OF_REST):
        return Single(rest, found)
    return Single(shot, whole)


def reduction_needed(shot: Shot, found: Found, size: int | None) -> int:
    """It is above 1 if a small copy of a large shot shows a blur too long for the search."""
    step = math.sqrt(shot.image.numel() / _COPY_PIXELS)
    large = 2 <= step <= min(shot.image.shape[-2:]) / _COPY_SIDE
    if not large or found.gain >= _PLAIN_GAIN or (size is not None and size <= WIDEST):
        return 1
    coarse = searched(shrunk(shot, step), size_on_copy(size, step)).found
    if coarse.gain < max(LEAST_GAIN, found.gain + _GAIN_ERROR):
        return 1
    length = step * max(centred(coarse.kernel, 1, WIDEST).shape)
    reduction = max(reduction_for(length), 2 if length > _LONG_IF_SOFT else 1)
    return reduction if size is None else min(reduction, reduction_for(size - 1))


def under_either_curve(first: Single, size: int | None) -> Single:
    """Decoded, bright signs and windows can outweigh all else, so the values are tried too."""
    if first.shot.curve.linear or first.found.gain >= _PLAIN_GAIN:
        return first
    flat = first.shot._replace(curve=LINEAR)
    other = search(flat, size)
    confirmed = bool(flat.clipped.any()) and _same_trail(first.found.kernel, other.kernel)
    if _replaces(other, first.found):
        return Single(flat, other, confirmed, first)
    return first._replace(confirmed=confirmed)


def confidence_of(found: Found) -> float:
    """Softness erases detail for good, so its gain is small. A near exact kernel will do."""
    return chance_of_helping(max(found.gain, 3 * LEAST_GAIN - 2 * found.doubt))


def chance_of_helping(gain: float) -> float:
    return 1 / (1 + math.exp(min((LEAST_GAIN - gain) / _GAIN_ERROR, 50)))


def _replaces(other: Found, found: Found) -> bool:
    """A wrong curve inflates a gain, so a sure kernel yields only to clearly less regret too."""
    closer, lead = found.doubt - other.doubt, other.gain - found.gain
    if confidence_of(found) >= SURE:
        return min(closer, lead) > _GAIN_ERROR
    return lead > (0 if closer > 0 else _GAIN_ERROR)


def _same_trail(first: Tensor, second: Tensor) -> bool:
    if min(covariance(kernel).trace() for kernel in (first, second)) < _TRAIL:
        return False
    return likeness(first, second) > _ALIKE
