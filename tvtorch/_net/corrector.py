"""The part of `DeconvNet` that corrects a slightly wrong kernel."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.solves.conjugate import conjugate_gradients
from tvtorch._layers.freezing import as_buffers
from tvtorch._net.unet import CONDITION, zero
from tvtorch._operators.spectra import around_origin, fast_length, laplacian, power, transfer
from tvtorch._tensors import full_precision, like

_HIDDEN = 16
_STEPS = 6
# More pixels give cleaner evidence, but its bias stays, so they earn no more confidence.
_MOST_PIXELS = 60_000
# Over how many pixels each of `_error_modes` varies, before training.
_REACHES = (0.8, 2.0, 0.5, 2.3, 2.3, 7.0, 7.0, 12.0, 1.5)

_Map = Callable[[Tensor], Tensor]


class Corrector(nn.Module):
    """A kernel's error leaves ghosts of every edge in a fit's residual, all at the same offsets.

    This finds the likely change of the kernel from them. It is a linear Gaussian estimate, whose
    weights and prior are learned.

    Its tensors are buffers, except while they learn on their own. So a network's parameters, and
    the stored state of its optimiser, are the same with correctors and without.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shifts = nn.Linear(CONDITION, 2 * _HIDDEN + len(_REACHES))
        self.bands, self.weights = nn.Linear(6, _HIDDEN), nn.Linear(_HIDDEN, 6)
        self.doubts, self.trust = nn.Linear(2, _HIDDEN), nn.Linear(_HIDDEN, 1)
        self.log_reach = nn.Parameter(torch.tensor(_REACHES).log())
        zero(self.shifts, self.weights, self.trust)
        as_buffers(self)

    def forward(
        self, kernel: Tensor, correlations: Tensor, pixels: int, rho: Tensor, condition: Tensor
    ) -> Tensor:
        """A better ``(B, 1, h, w)`` kernel, with the same sum.

        ``correlations`` has two channels: the residual's with the fit and with itself, at each
        offset, as means over the ``pixels`` and in units of the noise.
        """
        with full_precision(kernel):
            shifts = self.shifts(condition.to(self.log_reach) / 4)[:, None, None, None]
            by_band, by_doubt, sizes = shifts.split([_HIDDEN, _HIDDEN, len(_REACHES)], -1)
            gradient, precision = self._evidence(
                kernel, correlations, min(pixels, _MOST_PIXELS), rho, by_band
            )
            modes = (
                0.015 * like(sizes, kernel).transpose(1, -1)[..., 0].exp() * _error_modes(kernel)
            )
            change = _posterior_mean(
                kernel, gradient, precision, modes, like(self.log_reach, kernel).exp()
            )
            # An exact kernel draws a small change on weak evidence, and is better left alone.
            size = _total(change.square()) / _total(kernel.square())
            doubts = [_total(change * gradient).asinh() / 2 - 2, (size + 1e-6).log() / 2 + 3]
            (trust,) = _two_layers(doubts, self.doubts, by_doubt, self.trust)
            return kernel.addcmul(change, trust.sigmoid(), value=2)

    def _evidence(
        self, kernel: Tensor, correlations: Tensor, pixels: int, rho: Tensor, shifts: Tensor
    ) -> tuple[Tensor, _Map]:
        """The gradient of a change's log likelihood at 0, and minus its Hessian."""
        sides = kernel.shape[-2:]
        shape = tuple(fast_length(n + 24) for n in sides)
        otf, fineness = transfer(kernel, shape), laplacian(rho, shape, (1, 1))
        gain = power(otf)
        total = gain + rho * fineness
        direction = otf * (gain + 0.01 * rho * fineness).rsqrt()
        sensitivity = direction * total.rsqrt()

        spectra = transfer(around_origin(correlations, shape), shape)
        found, left = spectra[:, :1] * direction.conj() * total.sqrt(), spectra[:, 1:].real.asinh()
        level = found.real.asinh()
        scatter = F.avg_pool2d(found.imag.square(), 5, 1, 2, count_include_pad=False)
        scatter = scatter * (2 * pixels / math.prod(shape)) + 0.02
        bands = [2 * gain / total - 1, total.log() / 3 + 1, scatter.log() / 2]
        bands += [(fineness + 0.01).log().expand_as(total) / 2, level, left]
        weights = _two_layers(bands, self.bands, shifts, self.weights)

        def taps(magnitude: Tensor, phase: Tensor) -> Tensor:
            return pixels * around_origin(
                _real(torch.complex(magnitude, phase) * sensitivity), sides
            )

        # The phase is sound evidence. The magnitude also depends on the scene, and counts less.
        magnitude = 0.1 * (weights[0] * level + weights[1] + weights[5] * left)
        of_phase, of_magnitude = 0.3 * scatter * weights[3].exp(), 0.02 * weights[4].exp()

        def precision(change: Tensor) -> Tensor:
            expected = transfer(change, shape) * sensitivity.conj()
            return taps(of_magnitude * expected.real, of_phase * expected.imag)

        return taps(magnitude, weights[2].exp() * found.imag), precision


def _two_layers(
    inputs: list[Tensor], first: nn.Linear, shifts: Tensor, second: nn.Linear
) -> tuple[Tensor, ...]:
    """The outputs of two layers, at each point of the inputs."""
    hidden = F.silu(first(torch.stack(inputs, -1).to(first.weight)) + shifts)
    return like(second(hidden), inputs[0]).unbind(-1)


def _posterior_mean(
    kernel: Tensor, gradient: Tensor, precision: _Map, modes: Tensor, reaches: Tensor
) -> Tensor:
    """The likeliest change, if each mode is scaled by white noise, smoothed to its reach."""
    down, across = (_smoothing(reaches, side) for side in kernel.shape[-2:])

    def effect(noise: Tensor) -> Tensor:
        change = (modes * (down @ noise @ across.mT)).sum(1, keepdim=True)
        return change - kernel * _total(change)

    def adjoint(change: Tensor) -> Tensor:
        return down.mT @ (modes * (change - _total(kernel * change))) @ across

    def posterior(noise: Tensor) -> Tensor:
        return noise + adjoint(precision(effect(noise)))

    start = torch.zeros_like(modes)
    return effect(conjugate_gradients(posterior, adjoint(gradient), start, _STEPS, 3, lambda r: r))


def _error_modes(kernel: Tensor) -> Tensor:
    """The ways to be wrong, each times a smooth field: speed, grain, path, focus and haze."""
    padded = F.pad(kernel, [1] * 4)
    up, down = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    left, right = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    ring = (up + down + left + right) / 4
    haze = F.avg_pool2d(ring, 3, stride=1, padding=1)
    grain = 0.3 * ((haze.square() + 1e-12) * _total(kernel.square()) ** 2) ** 0.25
    path = [(down - up) / 2, (right - left) / 2]
    return torch.cat([kernel, kernel, grain, *path, *path, ring - kernel, haze], 1)


def _smoothing(reaches: Tensor, side: int) -> Tensor:
    """For each reach, a matrix that makes white noise smooth and keeps its variance."""
    places = like(torch.arange(side, device=reaches.device), reaches)
    distances = (places[:, None] - places) / reaches[:, None, None]
    # The cap keeps out denormal numbers, which are slow.
    return F.normalize((-0.5 * distances.square().clamp_max(60)).exp(), dim=-1)


def _real(spectrum: Tensor) -> Tensor:
    """``irfft2``, which is defined only for a Hermitian spectrum, of any half spectrum."""
    columns = torch.fft.ifft(spectrum, dim=-2)
    return torch.fft.irfft(torch.complex(columns.real, F.pad(columns.imag[..., 1:-1], (1, 1))))


def _total(image: Tensor) -> Tensor:
    return image.sum((-2, -1), keepdim=True)
