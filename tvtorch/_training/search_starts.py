"""The kernels from which `KernelNet` learns to step: all the kinds that a search gives it."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import smoothed
from tvtorch._photo.blind.starts import flattened, oval
from tvtorch._photo.blind.support import normalized, offsets, offsets_along

# The shares of the usual start, the truth, no blur, a neighbour's truth, and the usual start's
# oval, flattened reverse and outline: in a whole frame, and in a patch.
_IN_FRAME = 0.84, 0.03, 0.03, 0.01, 0.055, 0.02, 0.015
_IN_PATCH = 0.38, 0.05, 0.08, 0.07, 0.2, 0.01, 0.21


def in_window(kernels: Tensor, sides: Sequence[int]) -> Tensor:
    """Each about its centre of mass, as `centred` has them, but in a window of these sides."""
    centres = (kernels.flatten(1) @ offsets(kernels.shape[-2:], kernels)).round()[..., None, None]
    down, across = (
        offsets_along(new, kernels)[:, None] + centre == offsets_along(old, kernels)
        for new, old, centre in zip(sides, kernels.shape[-2:], centres.split(1, 1), strict=True)
    )
    return normalized(down.to(kernels) @ kernels @ across.mT.to(kernels) + 1e-12)


def varied(usual: Tensor, truth: Tensor, in_patches: bool, generator: torch.Generator) -> Tensor:
    """Now and then another kernel takes the usual one's place. Both are in one window."""
    pixel = in_window(torch.ones_like(usual[..., :1, :1]), usual.shape[-2:])
    others = oval(usual), flattened(usual).flip(-2, -1), normalized(smoothed(usual, (1.2, 1.2)))
    choices = [truth, pixel, truth.roll(1, 0), *(in_window(k, usual.shape[-2:]) for k in others)]
    shares = _IN_PATCH if in_patches else _IN_FRAME
    draws = torch.rand(len(usual), 1, 1, 1, generator=generator, device=usual.device)
    for index, choice in enumerate(choices, 1):
        usual = choice.where(draws > sum(shares[:index]), usual)
    return usual


def bent(truth: Tensor, generator: torch.Generator) -> Tensor:
    """As a path that was fitted to other patches might leave it: of another shape and speed."""
    count, sides = len(truth), list(truth.shape[-2:])

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator, device=truth.device)

    severity = 0.05 + 0.5 * normal(1, 1).abs().clamp_max(2)
    warp = torch.eye(2, 3, device=truth.device) + 0.15 * severity * F.pad(normal(2, 2), (0, 1))
    fields = severity[..., None] * F.interpolate(normal(3, 7, 7), sides, mode="bicubic")
    grid = F.affine_grid(warp, [count, 1, *sides], align_corners=False)
    grid = grid + 0.07 * fields[:, :2].movedim(1, 3)
    moved = F.grid_sample(truth, grid, "bicubic", align_corners=False).clamp_min(0)
    return normalized(moved * (0.4 * fields[:, 2:]).exp() + 1e-12)
