"""The priors that are a norm of the image, or of its first or second differences."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._operators.differences import Differences, SecondDifferences
from tvtorch._tensors import last
from tvtorch.priors._base import Evidence, Prior, Setting


class Variation(Prior):
    """``gamma ‖D x‖``, for the gradient ``D``."""

    name = "tv"
    operator = Differences

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        steps, frame = setting.steps, setting.frame
        D = self.operator(steps.frame, setting.slopes, frame.extent, setting.mirrored)
        return [
            [SplitTerm(D, steps.variation(D, frame.embed(gamma / rho), setting.variation), rho)]
            for gamma, rho in zip(gammas, rhos, strict=True)
        ]


class Hessian(Variation):
    """The same for the second differences."""

    name, operator = "hessian", SecondDifferences
    iterations, stiffness, reach = 100, 5.0, (1, 1)

    def gamma(self, evidence: Evidence) -> Tensor:
        return 0.4 * evidence.tv_gamma


class Sparse(Prior):
    """``gamma ‖x‖₁``. Its prox meets the bounds too."""

    name, iterations, reach = "sparse", 200, (0, 0)
    is_centred, takes_light, holds_bounds = False, True, True

    def gamma(self, evidence: Evidence) -> Tensor:
        """The noise that the blur's adjoint leaves in a pixel."""
        gamma = evidence.sigma * (1 if evidence.sharpness is None else evidence.sharpness)
        return gamma if evidence.samples == 1 else gamma * evidence.samples**0.5

    def rhos(self, gammas: Sequence[Tensor], evidence: Evidence, count: int) -> list[Tensor]:
        """A star has to grow to many times the contrast, which a usual penalty would hold back."""
        sharpness, ndim = evidence.sharpness, evidence.ndim
        narrowness = (1 if sharpness is None else sharpness ** (8 / ndim)) * evidence.samples
        ones = [torch.ones_like(gamma.mean(last(ndim), keepdim=True)) for gamma in gammas]
        return [(0.5 * narrowness * one).clamp_min(1e-5) for one in ones]

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        steps, frame = setting.steps, setting.frame

        def term(threshold: Tensor, rho: Tensor) -> SplitTerm:
            if setting.bounds is None:
                return SplitTerm(None, steps.box(None, None, frame.place(threshold)), rho)
            threshold = frame.embed(threshold)
            # At full price, light from beyond the frame would become false stars on its edge.
            threshold = threshold if setting.seen is None else threshold * setting.seen
            return SplitTerm(None, steps.box(setting.bounds[0], setting.bounds[1], threshold), rho)

        return [[term(gamma / rho, rho)] for gamma, rho in zip(gammas, rhos, strict=True)]


NORMS: dict[str, Prior] = {prior.name: prior for prior in (Variation(), Hessian(), Sparse())}
