"""An image's blur, and whether restoring with it is likely to help."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.grid import GridBlur
from tvtorch._photo.blind.path import Places, grid_of
from tvtorch._photo.blind.search import WIDEST, Found
from tvtorch._photo.blind.sharpness import (
    has_sharp_detail,
    has_sharp_subject,
    is_haze,
    is_path,
    stays_sharp,
)
from tvtorch._photo.blind.single import (
    LEAST_GAIN,
    SURE,
    Single,
    chance_of_helping,
    confidence_of,
    reduction_needed,
    searched,
    under_either_curve,
)
from tvtorch._photo.blind.support import centred, covariance
from tvtorch._photo.blind.sweep import Sweep, is_plain, strongest_sweep
from tvtorch._photo.blind.turn import Turn, search_turn
from tvtorch._photo.long_blur import lengthened, shrunk, size_on_copy
from tvtorch._photo.shot import Shot

SHARP = "looks sharp already"
SHARP_SUBJECT = "looks sharp already wherever it has most of its detail"
_UNSURE = "has no blur that could be found with confidence"
_SMALLEST, _SMALLEST_FOR_TURN = 32, 200
# By how much a turn must score above one kernel.
_LEAST_LEAD = 0.03
# The regret of a kernel that is beyond doubt.
_EXACT = 0.1
# Above this doubt or below this gain, the kernel may be quite wrong, or too long for the network.
DOUBTFUL, _TRUSTED_GAIN = 0.55, 0.45
# A kernel of more than this side is long.
_LONG = 25
# The most that a sharp photograph is thought to gain.
_SHARP_GAIN = 0.3
# No soft background promises this gain under a path, and few scenes are this uneven but by a roll.
_STRONG_GAIN, _ROLLED = 0.8, 0.5
# The variance of a blur that a photograph may have and still count as sharp.
_USUAL_SOFTNESS = 0.45
# The confidence that a confirmed trail of lamps earns, and a sweep.
_CONFIRMED = 0.6
# Below this length a sweep is compared with a path, which replaces it above this confidence.
_SHORT_SWEEP, _SURE_PATH = 15, 0.85


class Estimate(NamedTuple):
    """The best blur that was found. One with an objection is not to be used."""

    kernel: Tensor  # (1, 1, h, w)
    confidence: float
    grid: Tensor | None = None  # (rows, columns, h, w), where a turn serves better.
    objection: str | None = None  # What a warning says of the photograph.
    found: Found | None = None  # By the search for one kernel, if the estimate rests on that.

    @classmethod
    def none(cls, shot: Shot, objection: str, confidence: float = 0) -> "Estimate":
        return cls(shot.image.new_ones(1, 1, 1, 1), confidence, None, objection)

    def blur(self) -> GridBlur:
        return as_estimate(self.kernel if self.grid is None else self.grid)


def as_estimate(kernels: Tensor) -> GridBlur:
    """A grid for whose errors `deblur` allows, so it gives the same picture when passed back."""
    blur = GridBlur(kernels)
    blur._estimated = True
    return blur


def estimated(shot: Shot, size: int | None, turns: bool) -> Estimate:
    """For one grey image."""
    if min(shot.image.shape[-2:]) < _SMALLEST:
        objection = f"is too small to show its blur, which takes {_SMALLEST} pixels each way"
        return Estimate.none(shot, objection)
    if _is_blank(shot):
        return Estimate.none(shot, "is blank but for noise, so no blur shows in it")
    single, widest = searched(shot, size), size or WIDEST
    found = single.found
    # Fine print does not leave a single pixel either, but the search finds its blur.
    if found.gain < _SHARP_GAIN and not _may_roll(single, turns) and stays_sharp(single.shot):
        kernel = centred(found.kernel, 1, widest)
        if _is_slight(kernel) or found.doubt > _EXACT:
            return Estimate(kernel, 0, None, SHARP, found)
        return concluded(single, widest, turns)
    if (reduction := reduction_needed(shot, found, size)) > 1:
        # The tone curve may have been at fault, and a copy loses the finest detail.
        other = under_either_curve(single, size)
        if _is_trusted(other.found) and other.found.gain > _STRONG_GAIN:
            return concluded(other, widest, turns)
        return _on_copy(shot, reduction, size, turns)
    if turns and _shows_turn(shot) and _may_be_swept(found):
        sweep = strongest_sweep(single.shot, widest)
        single = single._replace(line=sweep.path())
        if is_plain(sweep, single.shot, found.kernel, widest):
            return _swept(sweep, single, widest)
    return concluded(under_either_curve(single, size), widest, turns)


def concluded(single: Single, widest: int, turns: bool) -> Estimate:
    """The single kernel or, if ``turns`` are wanted, the camera's path where that serves better."""
    shot, found, confirmed = single[:3]
    kernel, turns = centred(found.kernel, 1, widest), turns and _shows_turn(shot)
    shaken = _may_roll(single, turns) or (found.gain > _STRONG_GAIN and is_path(kernel))
    if is_haze(kernel) and not shaken and has_sharp_subject(shot):
        return Estimate(kernel, 0, None, SHARP_SUBJECT, found)
    # A path can bend to the soft parts of a scene, so a weak kernel needs a second witness.
    weak = found.gain < _SHARP_GAIN and found.doubt > _EXACT and not confirmed
    if turns and weak and not shaken and has_sharp_detail(shot, widest):
        return Estimate(kernel, 0, None, SHARP_SUBJECT, found)
    confidence, grid = confidence_of(found), None
    if turns:
        turn = _turn(single, widest)
        if _serves(turn):
            grid = grid_of(turn.path.kernels, shot.image, widest)
            confidence = max(confidence, chance_of_helping(turn.gain))
        elif found.doubt > DOUBTFUL:
            # It may suit only the middle of a turn that was not found, so the patches have a say.
            confidence = min(confidence, chance_of_helping((found.gain + turn.gain) / 2))
    if grid is None and _is_slight(kernel):
        return Estimate(kernel, 0, None, SHARP, found)
    confidence = max(confidence, _CONFIRMED * confirmed)
    return Estimate(kernel, confidence, grid, _UNSURE if confidence < SURE else None, found)


def _swept(sweep: Sweep, single: Single, widest: int) -> Estimate:
    """A short one yields to a sure path, which has the bends and pauses that a line lacks."""
    if sweep.length < _SHORT_SWEEP:
        other = concluded(single, widest, turns=True)
        if other.grid is not None and other.confidence > _SURE_PATH:
            return other
    image = single.shot.image
    middle = centred(sweep.kernels(Places(image.new_zeros(1, 2))), 1, widest)
    return Estimate(middle, _CONFIRMED, grid_of(sweep.kernels, image, widest))


def _on_copy(shot: Shot, reduction: int, size: int | None, turns: bool) -> Estimate:
    small = estimated(shrunk(shot, reduction), size_on_copy(size, reduction), turns)
    grid = None if small.grid is None else lengthened(small.grid, reduction)
    return small._replace(kernel=lengthened(small.kernel, reduction), grid=grid, found=None)


def _turn(single: Single, widest: int) -> Turn:
    """Under the shot's own curve if a turn outdoes the kernel there, and else under the kernel's.

    A strong roll fits no single kernel, and the wrong curve can then win by chance.
    """
    for one in filter(None, (single.replaced, single)):
        kernel = centred(one.found.kernel, 1, widest)
        turn = search_turn(one.shot, kernel, _is_trusted(one.found), widest, one.line)
        if _serves(turn) and turn.gain > single.found.gain:
            break
    return turn


def _serves(turn: Turn) -> bool:
    """Where no blur suits all patches, as in a pan after a car, a path leads by bending to them."""
    return turn.lead > _LEAST_LEAD and turn.gain > LEAST_GAIN


def _shows_turn(shot: Shot) -> bool:
    return min(shot.image.shape[-2:]) >= _SMALLEST_FOR_TURN


def _is_trusted(found: Found) -> bool:
    return found.doubt < DOUBTFUL and found.gain > _TRUSTED_GAIN


def _may_be_swept(found: Found) -> bool:
    """A mild blur promises little too, but it is no sweep."""
    long = max(centred(found.kernel, 1, WIDEST).shape) > _LONG
    return found.doubt > DOUBTFUL or (long and not _is_trusted(found))


def _may_roll(single: Single, turns: bool) -> bool:
    """A roll leaves the place about which it turns sharp, and the mean of its kernels hazy."""
    return turns and _shows_turn(single.shot) and single.found.unevenness > _ROLLED


def _is_slight(kernel: Tensor) -> bool:
    return bool(torch.linalg.eigvalsh(covariance(kernel))[-1] < _USUAL_SOFTNESS)


def _is_blank(shot: Shot) -> bool:
    """Whether the means of blocks differ by little more than their noise."""
    means = F.avg_pool2d(shot.image, 4)
    return bool(means.max() - means.min() < 3 * shot.noise)
