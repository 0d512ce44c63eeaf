"""Each image's blur, and whether restoring with it is likely to help."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._photo.blind.pyramid import grey
from tvtorch._photo.blind.search import search
from tvtorch._photo.shot import Shot
from tvtorch._tensors import full_precision, readable

SURE = 0.5
_SMALLEST = 32


class Estimate(NamedTuple):
    kernel: Tensor  # (1, 1, h, w)
    confidence: float
    cells: Tensor | None = None  # (rows, columns, h, w), where they serve better.


@torch.no_grad()
def estimates(shot: Shot, size: int | None, cells: bool) -> list[Estimate]:
    if not readable(shot.image):
        raise ValueError("An estimate reads the image, so it cannot be traced. Give the blur.")
    with full_precision(shot.image):
        return [_estimate(grey(shot.image_at(i)), size, cells) for i in range(len(shot.image))]


def _estimate(shot: Shot, size: int | None, cells: bool) -> Estimate:
    found = search(shot, size)
    return Estimate(found.kernel, 1.0)
