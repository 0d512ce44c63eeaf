"""The path whose kernels are nearest to those that were found for each patch on its own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tvtorch._photo.blind.evidence import Evidence, Misfit
from tvtorch._photo.blind.path import DEGREE, Paths, joined

# The perspective of a usual lens and the variance of a point, and how far each may be from that.
USUAL, _DEVIATIONS = (0.4, 0.1), (0.5, 1.0)
_MOST = (1.2, 1.5)
# Each degree of a hand's path is about this share of the one before.
_DECAY = 0.55
# The starts race through ever less blur: its variance, and how many of them go on.
_HEATS = (2.0, 10), (0.6, 3)
# So many values of the paths' spectra are worked on at once.
_CACHED = 50_000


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

    The cost is the `Misfit`, plus a prior that ``stiffness`` weighs.
    """
    misfit = Misfit(evidence, phase)
    values, precision = paths.values, stiffness * _precisions(paths)
    usual = values.new_tensor([0] * 3 * DEGREE + list(USUAL))
    # On the CPU, a few paths at a time stay in the cache.
    size = max(_CACHED // evidence.kernels.numel(), 1) if values.is_cpu else len(values)

    def in_groups(function: Callable[[Paths, Tensor], Tensor], *arguments: Tensor) -> Tensor:
        groups = zip(*(tensor.split(size) for tensor in arguments), strict=True)
        return torch.cat([function(Paths(own), moves) for own, moves in groups])

    def prior(values: Tensor) -> Tensor:
        return (precision * (values - usual).square()).sum(1)

    damping = torch.full_like(values[:, :1], 0.003)
    shifts = values.new_zeros(len(values), len(evidence.kernels), 2)
    equations = in_groups(misfit.equations, values, shifts)
    least = equations[..., -1, -1].sum(1) + prior(values)
    for left in reversed(range(steps)):
        curvature, slope = equations[..., :-1, :].tensor_split([-1], -1)
        step, moves = _step(curvature, slope, precision, usual - values, damping)
        trial = values + step
        trial[:, -2:] = trial[:, -2:].clamp_min(0).minimum(values.new_tensor(_MOST))
        if left:
            new = in_groups(misfit.equations, trial, shifts + moves)
            after = new[..., -1, -1].sum(1) + prior(trial)
            equations = new.where((after < least)[:, None, None, None], equations)
        else:
            after = in_groups(misfit.costs, trial, shifts + moves) + prior(trial)
        better, least = (after < least)[:, None], least.fmin(after)
        values, damping = trial.where(better, values), damping * torch.where(better, 0.3, 20)
        shifts = shifts + moves.where(better[..., None], 0)
    return Paths(values[least.argsort()])


def _step(
    curvature: Tensor, slope: Tensor, precision: Tensor, pull: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the path and the shifts, from each patch's equations. The first two are its shift's."""
    own, mixed, shared = curvature[..., :2, :2], curvature[..., :2, 2:], curvature[..., 2:, 2:]
    floor = damping[:, None] * own.diagonal(0, 2, 3).mean(2, keepdim=True) + 1e-12
    inverse = (own + floor.expand(-1, -1, 2).diag_embed()).inverse()
    solved = inverse @ torch.cat([mixed, slope[..., :2, :]], 3)
    shared, right = (
        (shared - mixed.mT @ solved[..., :-1]).sum(1),
        slope[..., 2:, :] - mixed.mT @ solved[..., -1:],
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
