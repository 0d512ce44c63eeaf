"""A user's own terms, as a prior."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from tvtorch._admm.general import Term, probed
from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.terms.plain import Proximal
from tvtorch._operators.base import Linear
from tvtorch._tensors import like
from tvtorch.priors._base import Prior, Setting


class Terms(Prior):
    """``gamma Σⱼ gⱼ(Gⱼx)``. Each prox works in the image's units, on the image with its margin."""

    iterations, reach, is_centred = 100, (0, 0), False

    def __init__(self, terms: Sequence[Term]) -> None:
        self.given = terms

    def couples(self, channels: int) -> bool:
        return True

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        x, ndim = setting.steps.frame, setting.steps.ndim
        operators = [probed(term, x, ndim, setting.may_read) for term in self.given]

        def split(term: Term, operator: Linear | None, gamma: Tensor, rho: Tensor) -> SplitTerm:
            rho = rho if term.rho is None else like(term.rho, x)
            step = setting.frame.embed(gamma / rho) * setting.scale
            return SplitTerm(operator, Proximal(partial(_prox, term, setting, step)), rho)

        return [
            [split(*pair, gamma, rho) for pair in zip(self.given, operators, strict=True)]
            for gamma, rho in zip(gammas, rhos, strict=True)
        ]


def _prox(term: Term, setting: Setting, step: Tensor, q: Tensor) -> Tensor:
    x, ndim = setting.steps.frame, setting.steps.ndim
    scale, step = (_fitted(value, q, x, setting.steps.coupled) for value in (setting.scale, step))
    try:
        with setting.precision():
            return like(term.prox(q * scale, step), q) / scale
    except RuntimeError as error:
        if setting.frame.shape == setting.frame.image or "size" not in str(error):
            raise
        raise ValueError(
            f"A Term's prox failed on an image of size {tuple(x.shape[-ndim:])}, which is that of "
            f"{setting.frame.image} with its margin. Give a prox that takes any size, or "
            'boundary="periodic", which has no margin.'
        ) from error


def _fitted(value: Tensor, q: Tensor, x: Tensor, coupled: int) -> Tensor:
    """A value that broadcasts to ``x``, for ``q = G x``, which has the same batch axes in front."""
    if value.numel() == 1:
        return value.reshape(())
    count = x.ndim - coupled
    batch, rest = value.shape[:count], value.shape[count:]
    if q.ndim == x.ndim or q.shape[:count] != x.shape[:count]:
        return value
    rest = rest if rest.numel() > 1 else rest[:0]
    return value.reshape(*batch, *[1] * (q.ndim - count - len(rest)), *rest)
