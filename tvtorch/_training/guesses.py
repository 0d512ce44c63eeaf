"""Kernels as a search might have them, for the generated shots that `deblur`'s networks read."""

import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.support import in_one_window, normalized, zoomed
from tvtorch._training.blurs import mismeasured
from tvtorch._training.sampler import Sampler


def guessed(kernel: Tensor, most_severity: float, sampler: Sampler) -> Tensor:
    """One near this ``(h, w)`` kernel, as ``(1, 1, side, side)``."""
    down, across = ((max(kernel.shape) - side) // 2 + 2 for side in kernel.shape)
    square = F.pad(kernel, [across, across, down, down])
    guess = mismeasured(square, sampler.uniform(0, most_severity), sampler)
    return normalized(guess.clamp_min(0))[None, None]


def uneven(kernel: Tensor, zooms: tuple[float, float], side: int, sampler: Sampler) -> KernelField:
    """A grid of 2 × 2 on a square shot, in which each cell has its own size of the kernel."""
    cells = in_one_window([zoomed(kernel, sampler.uniform(*zooms)) for _ in range(4)])
    return KernelField.on_cells(cells.view(1, 1, 2, 2, *cells.shape[2:]), (side, side))
