"""A user's denoiser, in the place of a prior's prox."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._admm.problem import at
from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.terms.plain import Proximal
from tvtorch._tensors import like
from tvtorch.priors._base import Evidence, Prior, Setting

# Gamma over the noise's variance. DPIR (Zhang et al., 2021) has 0.23, but no dual, which in ADMM
# gives back some of the noise that the denoiser took.
_WEIGHT = 0.5
# Sigma falls from this share of white, which is about the contrast, to so many noise levels.
_FIRST_SIGMA, _LAST_SIGMA = 0.2, 1.3
# It gets there within so many iterations, and any further ones approach a fixed point.
_FALL = 16


class Denoiser(Prior):
    """``z = denoiser(x + u, sigma)``, with ``sigma² = gamma / rho`` in the image's units."""

    degree, iterations, relaxation, reach = 2, _FALL, 1.0, (0, 0)
    is_result = True

    def __init__(self, denoiser: Any) -> None:
        self.each = isinstance(denoiser, (nn.ModuleList, list, tuple))
        self.denoisers = list(denoiser) if self.each else [denoiser]
        self.takes_sigma = [_takes_sigma(one) for one in self.denoisers]
        if self.each:
            self.iterations = len(self.denoisers)

    def couples(self, channels: int) -> bool:
        return True

    def gamma(self, evidence: Evidence) -> Tensor:
        return _WEIGHT * evidence.sigma.square()

    def rhos(self, gammas: Sequence[Tensor], evidence: Evidence, count: int) -> list[Tensor]:
        steps, sigma = min(count, _FALL), evidence.sigma
        final = _LAST_SIGMA * sigma
        first = final.clamp_min(_FIRST_SIGMA)
        shares = [i / (steps - 1) for i in range(steps - 1)] + [1.0]
        ratio, rho = (final / first).square(), self.gamma(evidence) / first.square()
        powers = torch.stack([like(-share, sigma) for share in shares]).view(-1, *[1] * sigma.ndim)
        return list(rho * ratio**powers)

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        # All iterations at once, since each small operation costs as much as one on the image.
        count = max(len(gammas), len(self.denoisers))
        strengths = torch.stack(
            torch.broadcast_tensors(*[setting.frame.embed(at(gammas, i)) for i in range(count)])
        )
        penalties = torch.stack(torch.broadcast_tensors(*[at(rhos, i) for i in range(count)]))
        sigmas = ((strengths / penalties).clamp_min(1e-20).sqrt() * setting.scale).unbind()
        carries = (penalties[:-1] / penalties[1:]).unbind()[: len(rhos) - 1]
        terms = []
        for i, sigma in enumerate(sigmas):
            prox = partial(
                _denoised, at(self.denoisers, i), at(self.takes_sigma, i), setting, sigma
            )
            carry = carries[i] if i < len(carries) else None
            terms.append([SplitTerm(None, Proximal(prox, carry), at(rhos, i))])
        return terms


def _denoised(
    denoiser: Callable[..., Tensor], takes_sigma: bool, setting: Setting, sigma: Tensor, q: Tensor
) -> Tensor:
    ndim, offset, scale = setting.steps.ndim, setting.offset, setting.scale
    channels = q.shape[-ndim - 1] if setting.has_channels else 1
    x = (q * scale if offset is None else offset.addcmul(q, scale)).reshape(
        -1, channels, *q.shape[-ndim:]
    )
    arguments = [x]
    if takes_sigma:
        sides = sigma.shape[-ndim:]
        each = sigma.expand(*q.shape[:-ndim], *sides).reshape(-1, channels, *sides)
        arguments.append(each if channels == 1 else each.mean(1, keepdim=True))
    with setting.precision():
        result = denoiser(*arguments)
    if not isinstance(result, Tensor) or result.shape != x.shape:
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else "no tensor"
        raise ValueError(
            f"The prior gives {found} for an image of shape {tuple(x.shape)}. Give a denoiser that "
            "returns an image of the shape that it gets."
        )
    z = like(result, q).reshape(q.shape)
    return (z if offset is None else z - offset) / scale


def _takes_sigma(denoiser: Any) -> bool:
    """Whether it has a second positional argument. What does not tell is taken to have one."""
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    inner = getattr(denoiser, "_orig_mod", None) or getattr(denoiser, "module", None)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return True
    kinds = [parameter.kind for parameter in parameters]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        # A compiled or distributed module hands its arguments on.
        return _takes_sigma(inner) if isinstance(inner, nn.Module) else True
    return len([kind for kind in kinds if kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD]) > 1
