"""Automatic gamma and rho, and the units in which a problem is solved.

The solver sees ``(y - offset) / scale``, which has the contrast of a usual photograph in [0, 1],
and a data term weighted to have a curvature of about 1. One set of rules then serves any units.

Stored layers hold factors on the automatic gamma and rho, so a change to the rules changes them.
"""

from itertools import cycle

import torch
from torch import Tensor

from tvtorch._inputs.statistics import Statistics, measure, rough_statistics
from tvtorch._tensors import last, like
from tvtorch._tv.problem import Parameters, Problem

RELAXATION = 1.8
# Even a clean image has rounding errors and borders, which need some TV.
_LEAST_NOISE = 1e-3


def calibrate(problem: Problem) -> Problem:
    """The problem with its parameters. The noise is measured only if it is needed or reported."""
    return problem._replace(calibrated=_parameters(problem))


def _parameters(problem: Problem) -> Parameters:
    image, blur, options = problem.image, problem.blur, problem.options
    weights, noise_std, gamma, rho, relaxation, background, stored = problem.given
    released = options.prior == "tv" and background is None
    report = problem.loop.return_info
    alpha = like(RELAXATION, image) if relaxation.value is None else relaxation.value
    plain = weights is None and options.noise == "gaussian" and options.tv != "color"
    if plain and released and not report and gamma.value is not None and rho.value is not None:
        rhos, alphas = rho.scaled(rho.value), relaxation.scaled(alpha)
        return _as_given(problem, gamma.scaled(gamma.value), rhos, alphas)

    ndim, sharpness = blur.ndim, blur.sharpness()
    bands = report or gamma.value is None or options.noise == "impulse"
    found = measure(image, ndim, weights, options.noise, bands, robust=not (stored and released))
    if noise_std is not None:
        found = found._replace(noise=noise_std)
    if options.tv == "color":
        found = Statistics(*(_across_channels(value, ndim) for value in found))
        sharpness = None if sharpness is None else _across_channels(sharpness, ndim)
    scale = found.scale
    sigma = ((found.noise / scale).square() + _LEAST_NOISE**2).sqrt()

    # The loss of photon noise has a curvature of 1 / level, and that of impulses about 1 / sigma.
    data_weight = torch.ones_like(scale)
    if options.noise == "poisson":
        data_weight = (found.mean / scale).clamp_min(1e-6)
    if options.noise == "impulse":
        data_weight = sigma + 0.01
    automatic = _automatic_gamma(found, sigma, sharpness, options.noise, ndim)
    if options.prior != "tv":
        automatic = _other_gamma(automatic, sigma, sharpness, options.prior)
    if options.noise == "impulse":
        automatic = automatic * data_weight
    if options.tv == "anisotropic":
        automatic = automatic * 0.8 ** (ndim - 1)
    if options.tv == "color":
        automatic = automatic * image.shape[-ndim - 1] ** 0.25
    data_weight = data_weight / found.confidence
    to_gamma = data_weight / scale if options.noise == "gaussian" else data_weight
    to_rho = to_gamma * scale

    gammas = gamma.scaled(automatic if gamma.value is None else gamma.value * to_gamma)
    if rho.value is None:
        bases = [_automatic_rho(value, ndim, options.prior, sharpness) for value in gammas]
    else:
        bases = [rho.value * to_rho]
    if len(bases) == 1:
        rhos = rho.scaled(bases[0])
    else:
        rhos = [base * factor for base, factor in zip(bases, cycle(rho.factors or [1.0]))]
    centred = blur.keeps_offset and options.noise != "poisson" and options.prior != "sparse"
    offset = found.mean if centred else torch.zeros_like(scale)
    offset = offset if background is None else background
    reported = {"gamma": gammas[0] / to_gamma, "rho": rhos[0] / to_rho, "noise_std": found.noise}
    return Parameters(offset, scale, data_weight, gammas, rhos, relaxation.scaled(alpha), reported)


def _as_given(
    problem: Problem, gammas: list[Tensor], rhos: list[Tensor], alphas: list[Tensor]
) -> Parameters:
    """With nothing automatic the units cancel, and serve only to keep the numbers moderate."""
    image, blur, one = problem.image, problem.blur, like(1.0, problem.image)
    if problem.extremes is not None:
        low, high = problem.extremes
        if 1e-3 < high - low < 1e6 and abs(high + low) < 8 * (high - low):
            return Parameters(like(0.0, image), one, one, gammas, rhos, alphas, {}, rescales=False)
    mean, scale = rough_statistics(image, blur.ndim)
    offset = mean if blur.keeps_offset else torch.zeros_like(mean)
    return Parameters(offset, scale, one, [gamma / scale for gamma in gammas], rhos, alphas, {})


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


def _other_gamma(of_tv: Tensor, sigma: Tensor, sharpness: Tensor | None, prior: str) -> Tensor:
    """The 1-norm's is the noise that the blur's adjoint leaves in a pixel."""
    if prior == "hessian":
        return 0.4 * of_tv
    return sigma * (1 if sharpness is None else sharpness)


def _automatic_rho(gamma: Tensor, ndim: int, prior: str, sharpness: Tensor | None) -> Tensor:
    """A star has to grow to many times the contrast, which a usual penalty would hold back."""
    mean = gamma.mean(last(ndim), keepdim=True)
    if prior == "sparse":
        narrowness = 1 if sharpness is None else sharpness ** (8 / ndim)
        return (0.5 * narrowness * torch.ones_like(mean)).clamp_min(1e-5)
    return ((20 if prior == "tv" else 5) * mean).clamp(1e-6, 1e2)


def _across_channels(value: Tensor, ndim: int) -> Tensor:
    return value.mean(-ndim - 1, keepdim=True) if value.ndim > ndim else value
