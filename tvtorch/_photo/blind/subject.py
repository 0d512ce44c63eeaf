"""A second estimate, without a subject that does not have the blur of the rest.

A car that the camera followed, or a date stamp, can hold most of the detail. A search then ends
between the two blurs. Such a kernel restores nothing well, but it does show where the subject is.
"""

from torch import Tensor

from tvtorch._inputs.holes import interpolated
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean, dilated
from tvtorch._photo.blind.estimate import DOUBTFUL, SHARP, SHARP_SUBJECT, Estimate, concluded
from tvtorch._photo.blind.search import WIDEST
from tvtorch._photo.blind.sharpness import is_path
from tvtorch._photo.blind.single import Single, searched, under_either_curve
from tvtorch._photo.blind.support import normalized
from tvtorch._photo.shot import Shot
from tvtorch._photo.unexplained import fine_detail, judged
from tvtorch._tensors import divide, like

# A kernel below the first regret is right. No blur shows if doing nothing is below the second.
_CLEAR, _NO_BLUR = 0.2, 0.6
# A pixel is the subject's if this share of it is kept, or if it is so near such a one.
_KEPT, _RIM = 0.3, 4
# The shares of the fine detail with which a subject can mislead, and with which it is the picture.
_SOME_DETAIL, _MOST_DETAIL = 0.2, 0.75
# A subject of more than this share of the frame leaves too little to search.
_LARGEST = 0.6
# A peak is cut to this share of the light. Under a flatter kernel, most of a frame would be kept.
_HIGHEST = 0.2
# Behind sharp detail on up to this share of the frame, a shake counts if it promises this gain.
_SMALL, _PLAIN_GAIN = 0.15, 0.5


def may_be_misled(estimate: Estimate) -> bool:
    found = estimate.found
    return found is not None and found.doubt > _CLEAR and found.doubt + found.gain > _NO_BLUR


def was_called_sharp(estimate: Estimate) -> bool:
    return estimate.found is not None and estimate.objection in (SHARP, SHARP_SUBJECT)


def is_peaked(kernel: Tensor) -> bool:
    return bool(kernel.max() > _HIGHEST)


def kept_without_peak(shot: Shot, kernel: Tensor) -> Tensor:
    """A kernel may be mostly the subject's own peak, which would harm nothing. That is cut."""
    field = KernelField.uniform(normalized(kernel.clamp_max(_HIGHEST)))
    return judged(shot.under_estimate(), field).kept


def without_subject(shot: Shot, kept: Tensor, size: int | None, turns: bool) -> Estimate | None:
    """For a grey shot, and the share of each pixel that the first estimate would have kept.

    None if the first is to stand. Only shake is repaired behind a subject: defocus there is meant.
    """
    detail, subject = fine_detail(shot), dilated(like(kept > _KEPT, kept), [_RIM] * 2)
    share = divide((detail * kept).sum(), detail.sum())
    if share < _SOME_DETAIL or subject.mean() > _LARGEST:
        return None
    single = searched(_masked(shot, subject > 0), size)
    if single.found.doubt < DOUBTFUL and not is_path(single.found.kernel):
        return Estimate.none(shot, SHARP_SUBJECT) if share > _MOST_DETAIL else None
    return _if_shake(under_either_curve(single, size), size, turns)


def behind_sharp_detail(shot: Shot, size: int | None, turns: bool) -> Estimate | None:
    """For a grey shot that was called sharp, which a small subject is enough for.

    No kernel shows where that is, so the places with most of the finest detail stand for it.
    """
    detail = box_mean(fine_detail(shot), _RIM)
    ranked = detail.flatten().sort(descending=True).values
    count = int((ranked.cumsum(0) < _MOST_DETAIL * ranked.sum()).sum())
    if count > _SMALL * len(ranked):
        return None
    subject = dilated(like(detail >= ranked[count], detail), [2 * _RIM] * 2)
    single = searched(_masked(shot, subject > 0), size)
    return None if single.found.gain < _PLAIN_GAIN else _if_shake(single, size, turns)


def _if_shake(single: Single, size: int | None, turns: bool) -> Estimate | None:
    if single.found.doubt > DOUBTFUL or not is_path(single.found.kernel):
        return None
    estimate = concluded(single, size or WIDEST, turns)
    return None if estimate.objection else estimate


def _masked(shot: Shot, subject: Tensor) -> Shot:
    """It is painted out too, since the tests of sharpness do not read a mask."""
    valid = ~subject if shot.valid is None else shot.valid & ~subject
    image = interpolated(shot.image, valid)
    return shot._replace(image=image, clipped=shot.clipped & valid, valid=valid)
