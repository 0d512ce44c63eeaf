"""A blur that is too long for the networks, which is estimated and repaired on a smaller copy.

It has erased the finest detail anyway. The reduction follows from the kernels' size alone, so an
estimate that is passed back gives the same picture.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.boundary import pad_to
from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.search import WIDEST
from tvtorch._photo.blind.support import normalized, zoom_matrix, zoomed
from tvtorch._photo.pyramid import reduced
from tvtorch._photo.shot import Shot, measured

# The most that such a blur measures on the copy. A longer one gains no more, and is often missed.
_WIDEST_ON_COPY = 70
# Taps below this share of the peak are rounding errors, which would make the blur slow.
_FAINT = 1e-4


def reduction_for(length: float) -> int:
    return 1 if length <= WIDEST else math.ceil(length / _WIDEST_ON_COPY)


def size_on_copy(size: int | None, reduction: float) -> int:
    """The bound on a kernel there, which also rules out a copy of the copy."""
    return WIDEST if size is None else min(max(int(size / reduction) - 2, 3), WIDEST)


def shrunk(shot: Shot, reduction: float) -> Shot:
    """Its noise is measured anew, since a camera's is not white."""
    small = reduced(shot, 1 / reduction)
    fresh = measured(small.image, shot.curve, shot.ceiling, small.valid)
    return fresh._replace(clipped=small.clipped)


def lengthened(kernels: Tensor, reduction: int) -> Tensor:
    """From a copy's pixels to the shot's, in a window that is long enough to ask for that copy."""
    kernels = zoomed(F.pad(kernels, [1] * 4), reduction)
    height, width = kernels.shape[-2:]
    too_short = max(WIDEST, (reduction - 1) * _WIDEST_ON_COPY)
    margin = max((too_short - max(height, width)) // 2 + 1, 0)
    return F.pad(kernels, [margin, margin] if width > height else [0, 0, margin, margin])


def shortened(shot: Shot, grid: KernelField) -> tuple[Shot, KernelField]:
    """As they are, unless the blur is long. For its kernels, this undoes `lengthened`."""
    reduction = reduction_for(max(grid.taps))
    if reduction == 1:
        return shot, grid
    sides = [2 * math.ceil(side // 2 / reduction) + 1 for side in grid.taps]
    down, across = (torch.linalg.pinv(zoom_matrix(n, reduction, grid.kernels)) for n in sides)
    window = down.shape[1], across.shape[1]
    origin = tuple(n // 2 - side // 2 for n, side in zip(window, grid.taps, strict=True))
    kernels = down @ pad_to(grid.kernels, window, origin) @ across.T
    kernels = normalized(kernels * (kernels > _FAINT * kernels.amax((-2, -1), keepdim=True)))
    small = shrunk(shot, reduction)
    return small, KernelField.on_cells(kernels, small.image.shape[-2:])


def enlarged(values: Tensor, shot: Shot) -> Tensor:
    """From a copy's size, if they have that, to the shot's."""
    sides = shot.image.shape[-2:]
    return values if values.shape[-2:] == sides else F.interpolate(values, sides, mode="bicubic")
