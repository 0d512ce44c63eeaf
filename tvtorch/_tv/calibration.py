"""Automatic gamma and rho, and the units in which a problem is solved.

The solver sees ``(y - offset) / scale``, which has the contrast of a usual photograph in [0, 1],
and a data term weighted to have a curvature of about 1. One set of rules then serves any units.

Stored layers hold factors on the automatic gamma and rho, so a change here needs new `Rules`.
"""

import math

import torch
from torch import Tensor

from tvtorch._inputs.checks import Extremes
from tvtorch._inputs.statistics import Statistics, level_and_contrast, measure, rough_statistics
from tvtorch._inputs.views import with_spectral_noise
from tvtorch._tensors import last, like
from tvtorch._tv.task import Parameters, Schedule, Task
from tvtorch.priors._base import Evidence

# Even a clean image has rounding errors and borders, which need some TV.
_LEAST_NOISE = 1e-3
# A layer's factors on gamma and rho tell how much texture its images have. Strong noise drowns
# texture, and then all scenes want the same. So above this noise level, the factors fade towards 1.
_FULL_FACTOR = 0.02
# Over the geometric mean of a denoiser's first and last rho, which span decades.
_PENALTY_IF_DENOISER = 3.0
# With n samples for each pixel, the data weigh n times as much and have 1/√n of the noise. Gamma
# grows as the noise to the power 1.45, which leaves this power of n.
_SAMPLES_POWER = 1 - 1.45 / 2
# Where much of the solution is unseen, the prior fills it in as fast as rho outweighs the data
# term's penalty. So that follows gamma: it is the factor times (gamma / 0.001) to the power.
_PENALTY_IF_SAMPLED, _PENALTY_IF_HUGE = (0.07, 0.5), (0.06, 1.0)
# A photograph's contrast grows as this power of its area, up to so many crops of this side.
_CONTRAST_POWER, _MOST_CROPS, _CROP = 0.15, 30, 64


def calibrate(task: Task) -> Task:
    """The task with its parameters. The noise is measured only if it is needed or reported."""
    return task._replace(calibrated=_parameters(task))


def _parameters(task: Task) -> Parameters:
    image, blur, prior, options, given = task.image, task.blur, task.prior, task.options, task.given
    alphas = given.relaxation.scaled(given.relaxation.values or [like(prior.relaxation, image)])
    if _needs_no_statistics(task):
        return _as_given(task, alphas)

    found, sharpness = statistics(task), blur.sharpness()
    if task.ndim > blur.ndim:
        found = Statistics._make(_across_channels(value, task) for value in found)
        sharpness = None if sharpness is None else _across_channels(sharpness, task)
    scale = found.scale * _crop_contrast(task) if prior.is_trained else found.scale
    sigma = ((found.noise / scale).square() + _LEAST_NOISE**2).sqrt()

    # The loss of photon noise has a curvature of 1 / level, and that of impulses about 1 / sigma.
    data_weight = torch.ones_like(scale)
    if options.noise == "poisson":
        data_weight = (found.mean / scale).clamp_min(1e-6)
    if options.noise == "impulse":
        data_weight = sigma + 0.01
    tv_gamma = _tv_gamma(found, sigma, sharpness, options.noise, blur.ndim)
    tv_gamma = tv_gamma if blur.samples == 1 else tv_gamma * blur.samples**_SAMPLES_POWER
    evidence = Evidence(blur.ndim, sigma, sharpness, blur.samples, tv_gamma)
    automatic = prior.gamma(evidence)
    if options.noise == "impulse" and prior.degree == 1:
        automatic = automatic * data_weight
    if options.tv == "anisotropic":
        automatic = automatic * 0.8 ** (blur.ndim - 1)
    if options.tv == "color":
        automatic = automatic * task.shape[-blur.ndim - 1] ** 0.25
    data_weight = data_weight / found.confidence
    to_gamma = data_weight / scale if options.noise == "gaussian" else data_weight
    to_rho = to_gamma * scale
    to_gamma = to_gamma if prior.degree == 1 else to_gamma / scale

    # An operator's gain makes the solution that much smaller than the data, and the rules hold for
    # the solution at the data's size.
    gain = (
        None if blur.box is None or blur.box.gain is None else _across_channels(blur.box.gain, task)
    )
    automatic = automatic if gain is None else automatic * gain**prior.degree
    if task.rules.fades_factors and prior.name in ("tv", "hessian") and not given.gamma.values:
        power = (_FULL_FACTOR / sigma).clamp_max(1)
        given = given._replace(gamma=_faded(given.gamma, power), rho=_faded(given.rho, power))
    gammas = given.gamma.scaled([value * to_gamma for value in given.gamma.values] or [automatic])
    if given.rho.values:
        bases = [value * to_rho for value in given.rho.values]
    elif gain is None:
        bases = prior.rhos(gammas, evidence, task.iterations)
    else:
        bases = prior.rhos([g / gain**prior.degree for g in gammas], evidence, task.iterations)
        bases = [base * gain.square() for base in bases]
    rhos = given.rho.scaled(bases)
    centred = blur.keeps_offset and options.noise != "poisson" and prior.is_centred
    offset = found.mean if centred else torch.zeros_like(scale)
    offset = offset if given.background is None else given.background
    reported = {"gamma": gammas[0] / to_gamma, "rho": rhos[0] / to_rho, "noise_std": found.noise}
    penalty = _data_penalty(task, evidence, rhos)
    return Parameters(offset, scale, data_weight, gammas, rhos, alphas, reported, True, penalty)


def _faded(schedule: Schedule, power: Tensor) -> Schedule:
    """The solver's own factors are numbers, and stay as they are."""
    if schedule.values:
        return schedule
    factors = [f**power if isinstance(f, Tensor) else f for f in schedule.factors]
    return schedule._replace(factors=factors)


def _crop_contrast(task: Task) -> float:
    """The contrast of a usual crop, over that of the whole image."""
    crops = math.prod(task.shape[-2:]) / _CROP**2 if task.blur.ndim == 2 else 1
    return min(max(crops, 1), _MOST_CROPS) ** -_CONTRAST_POWER


def _needs_no_statistics(task: Task) -> bool:
    """A call that goes on from another must have the units of that, which reported them."""
    options, given, blur = task.options, task.given, task.blur
    plain = given.weights is None and options.noise == "gaussian" and task.ndim == blur.ndim
    plain = plain and options.prior == "tv" and given.background is None
    plain = plain and task.measured is None and not blur.is_huge
    reports = task.loop.return_info or isinstance(given.start, list)
    sets_rho = bool(given.rho.values) or (blur.box is None and not blur.periods)
    return plain and not reports and bool(given.gamma.values) and sets_rho


def statistics(task: Task) -> Statistics:
    if task.measured is not None:
        return task.measured
    blur, options, given, rules = task.blur, task.options, task.given, task.rules
    needed = task.loop.return_info or not given.gamma.values or task.prior.is_result or blur.is_huge
    bands = options.noise == "impulse" or (needed and (given.noise_std is None or not blur.points))
    robust = rules.caps_photon_noise or options.prior != "tv" or given.background is not None
    image = task.image if task.pedestal is None else task.image + task.pedestal
    if bands or given.weights is not None:
        found = measure(image, blur.ndim, given.weights, options.noise, bands, robust)
    else:
        mean, scale = level_and_contrast(image, blur.ndim)
        zero = torch.zeros_like(mean)
        found = Statistics(mean, scale, zero, zero, zero, torch.ones_like(mean), zero)
    if given.noise_std is not None:
        return found._replace(noise=given.noise_std)
    if (
        bands
        and blur.middle is not None
        and options.noise == "gaussian"
        and rules.fits_noise_to_blur
    ):
        periods, as_crop = (1,) * blur.ndim, task.prior.is_trained
        return with_spectral_noise(found, image, given.weights, blur.middle, periods, as_crop)
    return found


def _data_penalty(task: Task, evidence: Evidence, rhos: list[Tensor]) -> Tensor | None:
    """None for the usual one."""
    blur = task.blur
    if task.prior.is_result:
        return (_PENALTY_IF_DENOISER * (rhos[0] * rhos[-1]).sqrt()).detach()
    if not (blur.periods or blur.is_huge or (task.prior.is_trained and blur.kernel is not None)):
        return None
    factor, power = _PENALTY_IF_HUGE if blur.is_huge else _PENALTY_IF_SAMPLED
    return factor * (evidence.tv_gamma / 0.001) ** power


def _as_given(task: Task, alphas: list[Tensor]) -> Parameters:
    """With gamma given, the units cancel but in rho, and serve to keep the numbers moderate."""
    image, blur, given, one = task.image, task.blur, task.given, like(1.0, task.image)
    gammas, rhos = given.gamma.scaled(given.gamma.values), given.rho.values
    if not rhos:
        contrast = level_and_contrast(image, blur.ndim)[1]
        rhos = [task.prior.rho(gamma / contrast, blur.ndim) for gamma in gammas]
    rhos = given.rho.scaled(rhos)
    if task.extremes is not None and is_moderate(task.extremes):
        return Parameters(like(0.0, image), one, one, gammas, rhos, alphas, {}, rescales=False)
    mean, scale = rough_statistics(image, blur.ndim)
    offset = mean if blur.keeps_offset else torch.zeros_like(mean)
    return Parameters(offset, scale, one, [gamma / scale for gamma in gammas], rhos, alphas, {})


def is_moderate(extremes: Extremes) -> bool:
    """Whether values in this range lose no precision in their own units."""
    low, high = extremes
    return 1e-3 < high - low < 1e6 and abs(high + low) < 8 * (high - low)


def _tv_gamma(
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


def _across_channels(value: Tensor, task: Task) -> Tensor:
    """The mean over the axes that are coupled and not blurred."""
    axes = last(min(task.ndim, value.ndim))[: -task.blur.ndim]
    return value.mean(axes, keepdim=True) if axes else value
