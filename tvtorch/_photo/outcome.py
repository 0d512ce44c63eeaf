"""What comes of each image with no blur given: its estimate, once the image has judged that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._photo.assessment import REFUTED, Assessment, put_to_vote, warn_unchanged
from tvtorch._photo.blind.estimate import Estimate, estimated
from tvtorch._photo.blind.subject import (
    behind_sharp_detail,
    is_peaked,
    kept_without_peak,
    may_be_misled,
    was_called_sharp,
    without_subject,
)
from tvtorch._photo.local import field_of_grid
from tvtorch._photo.long_blur import enlarged
from tvtorch._photo.pyramid import grey
from tvtorch._photo.shot import Shot
from tvtorch._tensors import full_precision, readable


class Outcome(NamedTuple):
    estimate: Estimate
    assessment: Assessment | None  # None if there is no blur to restore with.


def outcomes(shots: Shot, size: int | None, turns: bool) -> Iterator[Outcome]:
    """An estimate with an objection gives way to no blur, with a warning."""
    if not readable(shots.image):
        raise ValueError("An estimate reads the image, so it cannot be traced. Give the blur.")
    for shot in map(shots.image_at, range(len(shots.image))):
        estimate, assessment = _outcome(shot, size, turns)
        if estimate.objection:
            warn_unchanged(estimate.objection)
            yield Outcome(Estimate.none(shot, estimate.objection, estimate.confidence), None)
        else:
            yield Outcome(estimate, assessment)


def _outcome(shot: Shot, size: int | None, turns: bool) -> Outcome:
    with _searching(shot):
        brightness = grey(shot)
        estimate = estimated(brightness, size, turns)
    first, second = _judged(shot, estimate), None
    if may_be_misled(estimate):
        with _searching(shot):
            tries = (
                without_subject(brightness, kept, size, turns) for kept in _kept(brightness, first)
            )
            second = next(filter(None, tries), None)
    elif was_called_sharp(estimate):
        with _searching(shot):
            second = behind_sharp_detail(brightness, size, turns)
    return first if second is None else _judged(shot, second)


def _kept(shot: Shot, outcome: Outcome) -> Iterator[Tensor]:
    """Where the subject may be. A kernel with a high peak is so mild that it shows only a part."""
    if outcome.assessment is not None:
        yield enlarged(outcome.assessment.verdict.kept, shot)
    if outcome.assessment is None or is_peaked(outcome.estimate.kernel):
        yield kept_without_peak(shot, outcome.estimate.kernel)


def _judged(shot: Shot, estimate: Estimate) -> Outcome:
    if estimate.objection:
        return Outcome(estimate, None)
    # Autograd can use only copies of what a search made.
    estimate = Estimate._make(v.clone() if isinstance(v, Tensor) else v for v in estimate)
    assessment, refuted = put_to_vote(shot, field_of_grid(estimate.blur(), shot.image))
    if refuted:
        estimate = estimate._replace(confidence=0, objection=REFUTED)
    return Outcome(estimate, assessment)


@contextmanager
def _searching(shot: Shot) -> Iterator[None]:
    """A search is made of many small operations, which this mode speeds up."""
    with full_precision(shot.image), torch.inference_mode():
        yield
