"""Paths from which a fit may start. The draws are the same on every call and device."""

import torch
from torch import Tensor

from tvtorch._photo.blind.evidence import Evidence
from tvtorch._photo.blind.path import DEGREE, Paths, polynomials
from tvtorch._photo.blind.path_fit import USUAL
from tvtorch._photo.blind.support import covariances
from tvtorch._tensors import like

# The size of each degree in a new order of the poses. The second, out and back, is the likeliest.
_ORDER = (0.6, 1.0, 0.6, 0.36)
# The two ways of a fold would never part, so a path is bent by this share of its size.
_BEND = 0.15
_TIMES = 96


def with_spreads(evidence: Evidence, kernels: Tensor, count: int) -> Paths:
    """Paths of low degree whose kernels have the covariances of these."""
    clear = (kernels - 0.03 * kernels.amax((2, 3), keepdim=True)).clamp_min(0)
    spreads = covariances(clear) - 0.15 * torch.eye(2).to(kernels)
    motion = evidence.places.motion(kernels.new_tensor(USUAL[:1]))[0]
    roots = evidence.weights.mean((1, 2)).sqrt()[:, None, None]
    design = torch.einsum("pia,pjb->pijab", motion * roots, motion).reshape(-1, 9)
    normal = design.T @ design
    normal = normal + (1e-5 * normal.trace() + 1e-12) * torch.eye(9).to(normal)
    of_pose = torch.linalg.solve(normal, design.T @ (spreads * roots).flatten()).view(3, 3)
    variances, axes = torch.linalg.eigh(of_pose)
    lengths = variances.clamp_min(0).sqrt()
    axes = (axes * lengths.maximum(0.08 * lengths[-1] + 0.05)).T.flip(0)

    # Any orthogonal mixture of the degrees keeps the covariance. Likely ones favour low degrees.
    mixtures = torch.linalg.qr(_smooth_turns(count // 2, torch.Generator().manual_seed(0))).Q
    mixtures[0] = torch.eye(DEGREE, 3)
    turns = (like(torch.cat([mixtures, -mixtures]), axes) @ axes).flatten(1)
    return Paths(torch.cat([turns, turns.new_tensor(USUAL).expand(len(turns), -1)], 1))


def folded(path: Paths, count: int, seed: int) -> Paths:
    """Paths that take this one's poses in other orders, and so leave nearly the same kernels.

    A hand often returns close to the way that it came. No small change turns one line into two.
    """
    generator, basis = torch.Generator().manual_seed(seed), polynomials(_TIMES).float()
    draws = torch.randn(count, len(_ORDER), generator=generator) * torch.tensor(_ORDER)
    orders = (draws @ basis.T[: len(_ORDER)]).argsort().argsort()
    mixtures = like(basis.T @ basis[orders] / _TIMES, path.values)
    bends = _smooth_turns(count, generator)
    turns = mixtures @ path.turns + _BEND * path.turns.norm() * like(bends, path.values)
    return Paths(torch.cat([turns.flatten(1), path.values[:, -2:].expand(count, -1)], 1))


def _smooth_turns(count: int, generator: torch.Generator) -> Tensor:
    """Random ones, in which each degree is about half as large as the one before."""
    return torch.randn(count, DEGREE, 3, generator=generator) * 0.5 ** torch.arange(DEGREE)[:, None]
