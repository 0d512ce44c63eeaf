"""Fresh starts from a kernel that may be stuck.

A search from one pixel tends to keep a spike, with ghosts round it. That has about the true
kernel's power spectrum, and so its spread, but the wrong phase.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind.support import covariance, normalized, offsets
from tvtorch._tensors import like


def oval(kernel: Tensor) -> Tensor:
    """A flat ellipse with the kernel's spread, which favours no phase."""
    spread = covariance(kernel) + 0.2 * torch.eye(2)
    sides = [2 * math.ceil(2.3 * float(variance) ** 0.5) + 1 for variance in spread.diag()]
    places = offsets(sides).to(spread)
    squares = (places @ spread.inverse() * places).sum(1).view(sides)
    return like(normalized(torch.sigmoid(3 * (3.5 - squares))), kernel)[None, None]


def flattened(kernel: Tensor) -> Tensor:
    """Its faint parts count as much as its bright ones."""
    return normalized(F.hardtanh(kernel / kernel.max() - 0.01, 0, 0.15))
