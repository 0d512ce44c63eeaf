"""Automatic gamma and rho, and the units in which a problem is solved.

The solver sees ``(y - offset) / scale``, which has the contrast of a usual photograph in [0, 1],
and a data term weighted to have a curvature of about 1. One set of rules then serves any units.

Stored layers hold factors on the automatic gamma and rho, so a change to the rules changes them.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._restore.blur import Blur
from tvtorch._restore.checks import Extremes
from tvtorch._restore.model import Model
from tvtorch._restore.statistics import Statistics, glance, measure
from tvtorch._tensors import last, like

RELAXATION = 1.8
# Even a clean image has rounding errors and borders, which need some TV.
_LEAST_NOISE = 1e-3


class Setting(NamedTuple):
    """A parameter: its value or None for the automatic one, times each iteration's factor."""

    value: Tensor | None = None
    factors: Sequence[Tensor | float] = ()

    def scaled(self, base: Tensor) -> list[Tensor]:
        return [base * factor for factor in self.factors] or [base]


class Calibration(NamedTuple):
    """Tensors that broadcast to the image. A list has one for all iterations, or one for each."""

    offset: Tensor
    scale: Tensor
    strength: Tensor  # The factor on the data term, and so on the whole objective.
    gamma: list[Tensor]
    rho: list[Tensor]
    relaxation: list[Tensor]
    rescales: bool = True  # Or else the offset is 0 and the scale 1.


def calibrate(
    image: Tensor,
    weights: Tensor | None,
    model: Model,
    blur: Blur,
    *,
    extremes: Extremes | None,
    report: bool,
    noise_std: Tensor | None,
    gamma: Setting,
    rho: Setting,
    relaxation: Setting,
) -> tuple[Calibration, dict[str, Tensor]]:
    """The solver's numbers, and the same in the user's units, by the names that `Info` has.

    The noise is measured only if the solve needs it, or to ``report`` it.
    """
    alpha = like(RELAXATION, image) if relaxation.value is None else relaxation.value
    plain = weights is None and model.noise == "gaussian" and model.tv != "color"
    if plain and not report and gamma.value is not None and rho.value is not None:
        rhos, alphas = rho.scaled(rho.value), relaxation.scaled(alpha)
        return _as_given(image, blur, extremes, gamma.scaled(gamma.value), rhos, alphas), {}

    ndim, sharpness = blur.ndim, blur.sharpness()
    bands = report or gamma.value is None or model.noise == "impulse"
    found = measure(image, ndim, weights, model.noise, bands)
    if noise_std is not None:
        found = found._replace(noise=noise_std)
    if model.tv == "color":
        found = Statistics(*(_across_channels(value, ndim) for value in found))
        sharpness = None if sharpness is None else _across_channels(sharpness, ndim)
    scale = found.scale
    sigma = ((found.noise / scale).square() + _LEAST_NOISE**2).sqrt()

    # The loss of photon noise has a curvature of 1 / level, and that of impulses about 1 / sigma.
    strength = torch.ones_like(scale)
    if model.noise == "poisson":
        strength = (found.mean / scale).clamp_min(1e-6)
    if model.noise == "impulse":
        strength = sigma + 0.01
    automatic = _automatic_gamma(found, sigma, sharpness, model.noise, ndim)
    if model.noise == "impulse":
        automatic = automatic * strength
    if model.tv == "anisotropic":
        automatic = automatic * 0.8 ** (ndim - 1)
    if model.tv == "color":
        automatic = automatic * image.shape[-ndim - 1] ** 0.25
    strength = strength / found.confidence
    to_gamma = strength / scale if model.noise == "gaussian" else strength
    to_rho = to_gamma * scale

    gammas = gamma.scaled(automatic if gamma.value is None else gamma.value * to_gamma)
    if rho.value is None:
        bases = [_automatic_rho(value, ndim) for value in gammas]
    else:
        bases = [rho.value * to_rho]
    if len(bases) == 1:
        rhos = rho.scaled(bases[0])
    else:
        rhos = [base * factor for base, factor in zip(bases, cycle(rho.factors or [1.0]))]
    offset = (
        found.mean if blur.keeps_offset and model.noise != "poisson" else torch.zeros_like(scale)
    )
    numbers = Calibration(offset, scale, strength, gammas, rhos, relaxation.scaled(alpha))
    return numbers, {
        "gamma": gammas[0] / to_gamma,
        "rho": rhos[0] / to_rho,
        "noise_std": found.noise,
    }


def _as_given(
    image: Tensor,
    blur: Blur,
    extremes: Extremes | None,
    gammas: list[Tensor],
    rhos: list[Tensor],
    alphas: list[Tensor],
) -> Calibration:
    """With nothing automatic the units cancel, and serve only to keep the numbers moderate."""
    one = like(1.0, image)
    if extremes is not None:
        low, high = extremes
        if 1e-3 < high - low < 1e6 and abs(high + low) < 8 * (high - low):
            return Calibration(like(0.0, image), one, one, gammas, rhos, alphas, rescales=False)
    mean, scale = glance(image, blur.ndim)
    offset = mean if blur.keeps_offset else torch.zeros_like(mean)
    return Calibration(offset, scale, one, [gamma / scale for gamma in gammas], rhos, alphas)


def _automatic_gamma(
    found: Statistics, sigma: Tensor, sharpness: Tensor | None, noise: str, ndim: int
) -> Tensor:
    """More noise asks for more TV. So does a milder blur or, with none, a plainer scene."""
    if sharpness is not None:
        gamma = 0.001 * (sigma / 0.01) ** 1.45 * (sharpness / 0.18) ** 0.5 * (2, 1, 0.35)[ndim - 1]
        return gamma / sigma * (1 + 2 * found.outliers) if noise == "impulse" else gamma
    if noise == "impulse":
        # A lone outlier goes once its perimeter, times gamma, outweighs its area.
        return (0.65 + 2.2 * found.outliers.clamp_max(0.3)) * 2 / ndim
    detail = torch.maximum(found.detail / found.scale, sigma + 0.03)
    return 0.0032 * (sigma / 0.01) ** 1.6 * (0.1 / detail) ** 1.3 * (2, 1, 1.5)[ndim - 1]


def _automatic_rho(gamma: Tensor, ndim: int) -> Tensor:
    return (20 * gamma.mean(last(ndim), keepdim=True)).clamp(1e-6, 1e2)


def _across_channels(value: Tensor, ndim: int) -> Tensor:
    return value.mean(-ndim - 1, keepdim=True) if value.ndim > ndim else value
