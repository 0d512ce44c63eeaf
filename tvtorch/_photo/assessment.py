"""What is settled before a shot is restored: its model, and which of its parts are to stay."""

from typing import NamedTuple

from tvtorch._operators.field import KernelField
from tvtorch._photo.long_blur import shortened
from tvtorch._photo.misfit import adapted
from tvtorch._photo.shot import Shot
from tvtorch._photo.unexplained import Verdict, judged
from tvtorch._photo.whole_subject import with_whole_subjects
from tvtorch._tensors import readable
from tvtorch._warnings import warn

# If more than this share of a frame stays, the blur that was given may well be wrong.
_MUCH = 0.4
REFUTED = "has detail that the estimated blur does not explain, such as a sharp subject"


class Assessment(NamedTuple):
    whole: Shot
    shot: Shot  # The same or, under a long estimate, a smaller copy. All else is of this size.
    field: KernelField
    model: Shot  # The shot, with the curve and the noise that suit the blur.
    verdict: Verdict

    def completed(self) -> "Assessment":
        """For a restoration. A vote or a search needs only the places that are surely a subject."""
        kept = with_whole_subjects(self.verdict.kept, _as_judged(self.model, self.shot), self.field)
        if not self.shot.blind and readable(kept) and (most := kept.mean((1, 2, 3)).max()) > _MUCH:
            warn(
                f"The blur does not explain {most:.0%} of the photograph, and that part is left as "
                "it is. Unless it is a sharp or moving subject, check the blur, or leave it out to "
                "have it estimated."
            )
        return self._replace(verdict=self.verdict._replace(kept=kept))

    def to_solve(self) -> Shot:
        """The model without the pixels that stay, which would spoil it and their neighbours."""
        rest = self.shot.without(self.verdict.kept)
        return self.model if rest is self.shot else adapted(rest, self.field)


def assessed(shot: Shot, field: KernelField) -> Assessment:
    model = adapted(shot, field)
    return Assessment(shot, shot, field, model, judged(_as_judged(model, shot), field))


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


def _as_judged(model: Shot, shot: Shot) -> Shot:
    """A subject raises the model's noise, behind which it would then hide."""
    return model._replace(noise=shot.noise)
