"""The path whose kernels are nearest to those that were found for each patch on its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.spectra import fast_length, power, transfer
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.path import DEGREE, Paths, Places, joined
from tvtorch._photo.blind.support import offsets
from tvtorch._tensors import along, like

# The perspective of a usual lens and the variance of a point, and how far each may be from that.
USUAL, _DEVIATIONS = (0.4, 0.1), (0.5, 1.0)
_MOST = (1.2, 1.5)
# Each degree of a hand's path is about this share of the one before.
_DECAY = 0.55
# A patch counts by this power of its information, and less by this factor on its regret.
_INFORMATION, _REGRET = 0.5, 1.5
# The power of the information by which a frequency counts.
_FLATTENING = 0.7
# The starts race through ever less blur: its variance, and how many of them go on.
_HEATS = (2.0, 10), (0.6, 3)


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
        centres = (kernels.flatten(1) @ like(offsets(kernels.shape[-2:]), kernels))[..., None, None]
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


def found(
    evidence: Evidence, starts: Paths, known: Sequence[Paths], stiffness: float, phase: float
) -> Paths:
    """The best of many starts, and of the paths that are known."""
    for variance, kept in _HEATS:
        starts = fitted(starts, evidence.coarse(variance), 3, stiffness, phase)
        starts = Paths(starts.values[:kept])
    return Paths(fitted(joined(starts, *known), evidence, 4, stiffness, phase).values[:1])


def fitted(paths: Paths, evidence: Evidence, steps: int, stiffness: float, phase: float) -> Paths:
    """Levenberg-Marquardt steps for each path, and then the best first.

    The cost is the weighted square of each spectrum's error, of which a share ``1 - phase`` is that
    of its size alone. ``stiffness`` weighs the prior, against a cost of 1 for no kernel at all.
    Nothing shows where a patch's kernel has its centre, so each has a shift that is fitted too.
    """
    places, (down, across), kernels, weights = evidence
    weights = weights / ((weights * power(kernels)).sum() + 1e-12)
    values, sizes, roots = paths.values, kernels.abs(), weights.sqrt()
    usual = values.new_tensor([0] * 3 * DEGREE + list(USUAL))
    precision = stiffness * _precisions(paths)
    angles = torch.stack(torch.broadcast_tensors(down[:, None], across))

    def moved(shifts: Tensor) -> Tensor:
        return kernels * (1j * torch.tensordot(shifts, angles, 1)).exp()

    def costs(values: Tensor, spectra: Tensor, wanted: Tensor) -> Tensor:
        errors = (spectra.abs() - sizes).square().lerp(power(spectra - wanted), phase)
        return (weights * errors).sum((1, 2, 3)) + (precision * (values - usual).square()).sum(1)

    damping, parts = torch.full_like(values[:, :1], 0.003), values.new_tensor([1, phase**0.5])
    shifts = values.new_zeros(len(values), len(kernels), 2)
    for _ in range(steps):
        (spectra, slopes), wanted = Paths(values).slopes(places, (down, across)), moved(shifts)
        slopes = torch.cat([slopes, -1j * angles * spectra[:, :, None]], 2)
        # Turned so that each spectrum is real, its size and its phase are apart.
        turn = (spectra + 1e-9).sgn().conj()
        turned = wanted * turn
        errors = torch.stack([sizes.lerp(turned.real, phase) - spectra.abs(), turned.imag], -1)
        errors = (errors * parts * roots[..., None]).flatten(2)[..., None]
        slopes = torch.view_as_real(slopes.mul_((roots * turn)[:, :, None]))
        slopes = slopes.mul_(parts.expand(*slopes.shape[-3:]).contiguous()).flatten(3)
        step, moves = _step(slopes @ slopes.mT, slopes @ errors, precision, usual - values, damping)
        trial = values + step
        trial[:, -2:] = trial[:, -2:].clamp_min(0).minimum(values.new_tensor(_MOST))
        before = costs(values, spectra, wanted)
        after = costs(trial, Paths(trial).spectra(places, (down, across)), moved(shifts + moves))
        better = (after < before)[:, None]
        values, damping = trial.where(better, values), damping * torch.where(better, 0.3, 20)
        shifts = shifts + moves.where(better[..., None], 0)
    return Paths(values[before.fmin(after).argsort()])


def _step(
    curvature: Tensor, slope: Tensor, precision: Tensor, pull: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the path and the shifts, from each patch's equations. The last two are its shift's."""
    own, mixed, shared = (
        curvature[..., -2:, -2:],
        curvature[..., -2:, :-2],
        curvature[..., :-2, :-2],
    )
    floor = damping[:, None] * own.diagonal(0, 2, 3).mean(2, keepdim=True) + 1e-12
    solved = torch.linalg.solve(
        own + floor.expand(-1, -1, 2).diag_embed(), torch.cat([mixed, slope[..., -2:, :]], 3)
    )
    shared, right = (
        (shared - mixed.mT @ solved[..., :-1]).sum(1),
        slope[..., :-2, :] - mixed.mT @ solved[..., -1:],
    )
    diagonal = precision + damping * shared.diagonal(0, 1, 2).mean(1, keepdim=True) + 1e-12
    step = torch.linalg.solve(
        shared + diagonal.diag_embed(), right.sum(1)[..., 0] + precision * pull
    )
    return step, solved[..., -1] - (solved[..., :-1] @ step[:, None, :, None])[..., 0]


def _precisions(paths: Paths) -> Tensor:
    """The first degree is free, so that the prior does not shorten the path."""
    degrees = torch.arange(DEGREE).to(paths.values).repeat_interleave(3)
    size = paths.turns.norm(dim=(1, 2)).clamp_min(1)[:, None]
    others = paths.values.new_tensor(_DEVIATIONS).expand(len(size), -1) ** -2
    return torch.cat([(_DECAY ** (-2 * degrees) - 1) / size.square(), others], 1)
