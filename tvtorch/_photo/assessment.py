"""What is settled before a shot is restored: its model, and which of its parts are to stay."""

from typing import NamedTuple

from tvtorch._operators.field import KernelField
from tvtorch._photo.long_blur import shortened
from tvtorch._photo.misfit import adapted
from tvtorch._photo.shot import Shot
from tvtorch._photo.unexplained import Verdict, judged
from tvtorch._tensors import readable
from tvtorch._warnings import warn

# A pixel of which this share is to stay is left out of the solve.
_IGNORED = 0.99
REFUTED = "has detail that the estimated blur does not explain, such as a sharp subject"


class Assessment(NamedTuple):
    whole: Shot
    shot: Shot  # The same or, under a long estimate, a smaller copy. All else is of this size.
    field: KernelField
    model: Shot  # The shot, with the curve and the noise that suit the blur.
    verdict: Verdict

    def to_solve(self) -> Shot:
        """The model without the pixels that stay, which would spoil it and their neighbours."""
        if readable(self.verdict.kept) and self.verdict.kept.max() < _IGNORED:
            return self.model
        valid = self.verdict.kept < _IGNORED
        valid = valid if self.shot.valid is None else valid & self.shot.valid
        return adapted(self.shot._replace(valid=valid), self.field)


def assessed(shot: Shot, field: KernelField) -> Assessment:
    model = adapted(shot, field)
    return Assessment(shot, shot, field, model, judged(model._replace(noise=shot.noise), field))


def put_to_vote(shot: Shot, estimate: KernelField) -> tuple[Assessment, bool]:
    """Also whether the detail refutes the estimate."""
    small, field = shortened(shot, estimate)
    assessment = assessed(small.under_estimate(field.varies), field)._replace(whole=shot)
    return assessment, assessment.verdict.refutes(small)


def upheld(shot: Shot, estimate: KernelField) -> Assessment | None:
    """None for no blur and, with a warning, for one that the detail refutes."""
    if estimate.taps == (1, 1):
        return None
    assessment, refuted = put_to_vote(shot, estimate)
    if not refuted:
        return assessment
    warn_unchanged(REFUTED)
    return None


def warn_unchanged(objection: str) -> None:
    warn(f"The photograph {objection}, and is left as it is. If you know its kernel, give that.")
