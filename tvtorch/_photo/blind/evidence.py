"""The kernels that were found for each patch on its own, and how far a path is from them."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.spectra import fast_length, power, transfer
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.path import DEGREE, Paths, Places
from tvtorch._photo.blind.support import offsets
from tvtorch._tensors import along, like

# A patch counts by this power of its information, and less by this factor on its regret.
_INFORMATION, _REGRET = 0.5, 1.5
# The power of the information by which a frequency counts.
_FLATTENING = 0.7


class Evidence(NamedTuple):
    """Each patch's kernel and how much it counts, as ``(P, h, w)`` half spectra."""

    places: Places
    frequencies: tuple[Tensor, Tensor]
    kernels: Tensor
    weights: Tensor

    @classmethod
    def of(cls, step: Step, kernels: Tensor, places: Places, free: bool = True) -> "Evidence":
        """Kernels that were ``free`` to move are taken about their centres of mass."""
        shape = tuple(fast_length(side + 2) for side in kernels.shape[-2:])
        down, across = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
        down, across = (2 * math.pi * like(cycles, kernels) for cycles in (down, across))
        centres = (kernels.flatten(1) @ offsets(kernels.shape[-2:], kernels))[..., None, None]
        phase = centres[:, 0] * down[:, None] + centres[:, 1] * across
        information = step.information
        for axis in (-2, -1):
            taper = torch.hann_window(information.shape[axis] + 2, periodic=False)[1:-1]
            information = information * along(like(taper, kernels), axis)
        weights = transfer(information, shape)[:, 0].real.clamp_min(0) ** _FLATTENING
        weights = weights * (shares(step) / (weights.mean((1, 2)) + 1e-12))[:, None, None]
        return cls(
            places,
            (down, across),
            transfer(kernels, shape)[:, 0] * (1j * free * phase).exp(),
            weights,
        )

    def coarse(self, variance: float) -> "Evidence":
        """As through a Gaussian blur, which leaves the fit fewer places to stop at."""
        down, across = self.frequencies
        rows, columns = (variance * angles.square() < 4 for angles in self.frequencies)
        weights = self.weights * (-variance * (down[:, None].square() + across.square())).exp()
        kept = (values[:, rows][..., columns] for values in (self.kernels, weights))
        return Evidence(self.places, (down[rows], across[columns]), *kept)


def shares(step: Step) -> Tensor:
    """How much each patch counts. They add up to 1."""
    logs = _INFORMATION * (step.information.amax((1, 2, 3)) + 1e-12).log()
    return (logs - _REGRET * step.regret).softmax(0)


class Misfit:
    """The weighted square of each spectrum's error, which is 1 for no kernel at all.

    A share ``1 - phase`` is the error of the spectrum's size alone. Nothing shows where a patch's
    kernel has its centre, so ``N`` paths come with a shift for each patch, as ``(N, P, 2)``.
    """

    def __init__(self, evidence: Evidence, phase: float) -> None:
        (down, across), weights = evidence.frequencies, evidence.weights
        weights = weights / ((weights * power(evidence.kernels)).sum() + 1e-12)
        self.evidence, self.phase = evidence._replace(weights=weights), phase
        self.sizes = evidence.kernels.abs()
        self.angles = torch.stack(torch.broadcast_tensors(down[:, None], across))
        # For the size and for the phase, which lie side by side as a complex number's parts do.
        self.roots = (weights[..., None] * weights.new_tensor([1, phase])).sqrt()
        self.levers = self.angles[..., None] * self.roots[:, None, None]
        self.fading = -(evidence.places.scale**2) / 2 * self.angles.square().sum(0)

    def costs(self, paths: Paths, shifts: Tensor) -> Tensor:
        spectra = paths.spectra(self.evidence.places, self.evidence.frequencies)
        errors = (power(spectra).sqrt() - self.sizes).square()
        errors = errors.lerp(power(spectra - self._wanted(shifts)), self.phase)
        return (self.evidence.weights * errors).sum((1, 2, 3))

    def equations(self, paths: Paths, shifts: Tensor) -> Tensor:
        """Each patch's normal equations in its shift and the path.

        The last row and column are the right side, and end in the patch's cost. The sums over
        frequencies are taken for the patch's track, which has fewer unknowns.
        """
        moments = paths.moments(self.evidence.places, self.evidence.frequencies)
        # Turned so that each spectrum is real, its size and its phase are apart.
        spectra = moments[:, :, 0] + 1e-9
        sizes = power(spectra).sqrt().clamp_min(1e-12)
        turn = spectra.conj() * sizes.reciprocal()
        wanted = self._wanted(shifts) * turn
        errors = [self.sizes.lerp(wanted.real, self.phase) - sizes, wanted.imag]
        by_variance = [self.fading * sizes, torch.zeros_like(sizes)]

        rows = sizes.new_empty(*sizes.shape[:2], DEGREE + 2, 2, *self.roots.shape[1:])
        turned = torch.view_as_real(moments.mul_(-1j * turn[:, :, None]))
        torch.mul(turned[:, :, :, None], self.levers, out=rows[:, :, :-1])
        for row, parts in zip(rows[:, :, -1].unbind(2), (by_variance, errors), strict=True):
            torch.mul(torch.view_as_real(torch.complex(*parts)), self.roots, out=row)
        rows = rows.flatten(2, 3).flatten(3)

        # The shift before the track, and the variance and the error after it, stay as they are.
        chain = F.pad(paths.track_slopes(self.evidence.places), [2] * 4)
        chain[..., :2, :2] = chain[..., -2:, -2:] = torch.eye(2).to(chain)
        sums = rows @ rows.mT
        # The errors of the size were merged, and this is what that left out.
        apart = (self.evidence.weights * (self.sizes - wanted.real).square()).sum((2, 3))
        sums[..., -1, -1] += self.phase * (1 - self.phase) * apart
        return chain.mT @ sums @ chain

    def _wanted(self, shifts: Tensor) -> Tensor:
        phases = torch.tensordot(shifts, self.angles, 1)
        return self.evidence.kernels * torch.complex(phases.cos(), phases.sin())
