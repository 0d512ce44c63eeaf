"""What a shot's likelihood says of its kernel, with the scene integrated out.

The scene's gradients are Gaussian, each with the covariance of those round it, so its edges keep
their directions. The likelihood's slope is then ``x⋆r/σ² - C·K``, for the posterior's mean ``x``,
its residual ``r``, and its variance ``C`` at each frequency, over ``σ²``. The second term draws the
kernel's spectrum to 0 wherever the shot has no power, so even texture has its say.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.spectra import power
from tvtorch._photo.blind.lags import Lags
from tvtorch._photo.blind.scene_prior import gradient, mean_variance, precision_of, pull
from tvtorch._photo.blind.view import View
from tvtorch._tensors import divide, dots

# The conjugate gradients after each renewal of the covariances.
_ROUNDS = (2, 4)
# Aliasing counts as this much noise, however much averaging a coarse level has had.
_ALIASING = 0.002
# The variance is a mean over so many pixels each way, each taken as if all were like it.
_SAMPLES = 12
_FREQUENCIES = 32


class Likelihood(NamedTuple):
    """Half spectra on the lags' frame, for one pixel. The slope is ``observed - variance·K``."""

    observed: Tensor
    variance: Tensor
    curvature: Tensor


class Scene(NamedTuple):
    """The posterior's mean under a kernel. Each precision is times the noise's variance."""

    x: Tensor
    residual: Tensor
    precision: Tensor
    noise: Tensor  # A variance.
    inside: Tensor  # The trust, which fades where the kernel reaches beyond the shot.


@torch.no_grad()
def likelihood(view: View, scene: Scene, lags: Lags) -> Likelihood:
    shape, otf = view.frame.shape, view.otf
    x, residual, precision, noise, inside = scene

    # At the solution, k⋆r is the prior's pull, which is far less sensitive to an early stop than r.
    share = view.fineness * precision[:, :2].mean((1, 2, 3), keepdim=True) / 2 + 1e-5
    pulled, residual = (torch.fft.rfft2(v) for v in (pull(precision, x), view.trust * residual))
    residual = torch.fft.irfft2((otf * pulled + share * residual) / (view.gain + share), shape)
    unit = noise * (inside.sum((-2, -1), keepdim=True) + 1)
    observed = lags.window(torch.fft.rfft2(x).conj() * torch.fft.rfft2(residual * inside)) / unit

    variance, stiffness = _posterior(view, precision, lags)
    slopes = power(torch.fft.rfft2(gradient(x) * inside)).sum(1, keepdim=True)
    curvature = lags.tapered(slopes) * stiffness / unit + variance
    return Likelihood(*(lags.pooled(v) for v in (observed, variance, curvature)))


@torch.no_grad()
def improbability(view: View, lags: Lags) -> tuple[Tensor, Tensor]:
    """Twice each inner pixel's negative log-likelihood, less a constant, and the trust in it.

    The pixels are in no useful order, but it is the same for all kernels of one window.
    """
    x, residual, precision, noise, _ = scene_of(view)
    across, down = gradient(x).split(1, 1)
    squares = torch.cat([across.square(), down.square(), 2 * across * down], 1)
    energy = (view.trust * residual.square() + (precision * squares).sum(1, keepdim=True)) / noise
    margin = min(max(lags.kernel.shape[-2:]) // 3, min(view.frame.image) // 8)
    values = view.frame.crop(torch.cat([precision, energy, view.trust], 1))
    values = F.pad(values, [-margin] * 4).flatten(2)

    # The determinant is a mean over pixels and frequencies. Each pixel takes a few of the latter.
    forms = _forms(lags).expand(len(x), -1, -1, -1)
    spectra = torch.cat([forms, power(lags.otf).expand(len(x), -1, -1, -1)], 1).flatten(2)[..., 1:]
    groups = min(max(spectra.shape[-1] // _FREQUENCIES, 1), values.shape[-1])
    values, spectra = (
        v[..., : v.shape[-1] // groups * groups].unflatten(2, (-1, groups)).permute(0, 3, 1, 2)
        for v in (values, spectra)
    )
    prior = values[:, :, :3].mT @ spectra[:, :, :3]
    determinant = (spectra[:, :, 3:] / prior.abs_().add_(1e-12)).add_(1).log_().mean(-1)
    return (determinant + values[:, :, 3]).flatten(1), values[:, :, 4].flatten(1)


@torch.no_grad()
def scene_of(view: View) -> Scene:
    noise = view.noise.square() + _ALIASING**2
    # It starts from TV's solution, whose residual has allowed for the tone curve.
    x, residual = view.x + view.detail, view.residual - view.explained
    for steps in _ROUNDS:
        precision = precision_of(x, noise)
        x, residual = _descended(view, precision, x, residual, steps)
    inside = view.blur.adjoint(view.seen).square().square() * view.trust
    return Scene(x, residual, precision, noise, inside)


def _descended(
    view: View, precision: Tensor, x: Tensor, residual: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients on ``Σ trust·residual² + xᵀDᵀWDx``, from an ``x`` and its residual.

    The slope is kept as ``of_prior + Kᵀ of_data``. The preconditioner takes it in that form, and
    gives its result both sharp and blurred, so a step needs no other FFT.
    """
    usual = precision[:, :2].mean(1, keepdim=True).log().mean((-2, -1), keepdim=True).exp()
    precondition, of_prior = view.solve(usual), -pull(precision, x)
    direction = blurred = size = torch.zeros_like(usual)
    for _ in range(steps):
        of_data = view.trust * residual
        steepest, image = precondition(of_prior, of_data)
        size, old = dots(of_prior, steepest) + dots(of_data, image), size
        share = divide(size, old)
        direction, blurred = steepest.addcmul(share, direction), image.addcmul(share, blurred)
        pulled = pull(precision, direction)
        length = divide(size, dots(blurred, view.trust * blurred) + dots(direction, pulled))
        x, residual = x.addcmul(length, direction), residual.addcmul(length, blurred, value=-1)
        of_prior.addcmul_(length, pulled, value=-1)
    return x, residual


def _posterior(view: View, precision: Tensor, lags: Lags) -> tuple[Tensor, Tensor]:
    """At each frequency: the variance, and the share of it that the prior holds, over ``|D|²``."""
    samples = view.frame.crop(torch.cat([precision, view.trust], 1))
    samples = F.interpolate(samples, _SAMPLES, mode="nearest-exact").flatten(2)
    forms = _forms(lags)
    gain, weights = power(lags.otf), samples[:, 3:] + 1e-3
    weights = weights / weights.sum(2, keepdim=True)
    variance = mean_variance(samples[:, :3], weights, forms.flatten(1), gain.flatten(2) + 1e-6)
    variance = variance.unflatten(2, gain.shape[-2:])
    return variance, (1 - gain * variance).clamp_min(0) / (forms[0] + forms[1] + 1e-4)


def _forms(lags: Lags) -> Tensor:
    """What each part of a precision multiplies, in the spectrum of ``DᵀWD``."""
    down, across = (2 * math.pi * frequencies for frequencies in lags.frequencies())
    xx, yy, diagonal = (2 - 2 * angle.cos() for angle in (across, down, across - down))
    return torch.stack(torch.broadcast_tensors(xx, yy, xx + yy - diagonal))
