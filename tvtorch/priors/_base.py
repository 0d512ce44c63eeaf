"""What a solver asks of a prior: its automatic parameters, and its terms."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from torch import Tensor

from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.steps import StepFactory
from tvtorch._operators.frame import Frame
from tvtorch._tensors import last

# Rho stays within these, so that a gamma of 0 or a huge one still gives a sound solve.
_LEAST_RHO, _MOST_RHO = 1e-6, 1e2


class Evidence(NamedTuple):
    """What the automatic parameters follow from. The image has the contrast of a photograph."""

    ndim: int
    sigma: Tensor  # The noise level.
    sharpness: Tensor | None  # The 2-norm of the blur of one pixel, if there is a blur.
    samples: float  # How many values were measured for each one of the solution.
    tv_gamma: Tensor  # The gamma that TV would have.


class Setting(NamedTuple):
    """Where a prior's terms act. There, ``x`` is ``(image - offset) / scale``."""

    steps: StepFactory
    frame: Frame
    slopes: tuple[float, ...]  # The factor on each axis's differences.
    variation: str  # The option tv.
    mirrored: bool  # Whether the solve is by DCT.
    offset: Tensor | None  # None if it is a background, which the prior does not see.
    scale: Tensor
    has_channels: bool
    may_read: bool  # Whether values may be read on the host.
    precision: Callable[[], AbstractContextManager[Any]]  # The caller's autocast.
    bounds: Sequence[Tensor | None] | None = None  # For a prior that holds the bounds itself.
    seen: Tensor | None = None  # The share of each pixel's light that falls on the image.


class Prior:
    """The attributes are the defaults, which are TV's."""

    name = "custom"
    degree = 1  # The power of the image's scale in the prior's value.
    iterations = 40
    relaxation = 1.8
    stiffness = 20.0  # Rho over gamma.
    reach = (1, 0)  # By how many pixels its operator looks ahead and behind.
    is_centred = True  # Whether the image's mean may be taken off for the solve.
    takes_light = False  # Whether it dims the image even under Gaussian noise.
    holds_bounds = False
    # Whether it is trained on crops, and so needs their noise estimate, their contrast and their
    # ratio of penalties on every image.
    is_trained = False
    is_result = False  # Whether its own z is the result, and not the last solve's x.

    def couples(self, channels: int) -> bool:
        """Whether it takes so many channels as one image."""
        return False

    def may_learn(self) -> bool:
        """Whether it may need gradients of its own."""
        return self.name == "custom"

    def gamma(self, evidence: Evidence) -> Tensor:
        return evidence.tv_gamma

    def rhos(self, gammas: Sequence[Tensor], evidence: Evidence, count: int) -> list[Tensor]:
        """One for each gamma, or for each of the first of ``count`` iterations."""
        return [self.rho(gamma, evidence.ndim) for gamma in gammas]

    def rho(self, gamma: Tensor, ndim: int) -> Tensor:
        mean = gamma.mean(last(ndim), keepdim=True) if gamma.shape[-ndim:].numel() > 1 else gamma
        return (self.stiffness * mean).clamp(_LEAST_RHO, _MOST_RHO)

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        """The terms for each pair of gamma and rho."""
        raise NotImplementedError
