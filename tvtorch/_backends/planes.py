"""Images as the fused steps take them: a stack of planes or volumes, each with its coefficients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Planes:
    """The layout of one frame, and the workspace in which inference updates it in place.

    With ``stationary``, the steps will be differentiated at a fixed point.
    """

    def __init__(self, frame: Tensor, ndim: int, stationary: bool = False) -> None:
        self.frame, self.shape, self.stationary = frame, frame.shape, stationary
        self.batch, self.sides = self.shape[:-ndim], tuple(self.shape[-ndim:])
        self.stack = math.prod(self.batch), *self.sides
        self.work: dict[Any, Any] = {}

    def stacked(self, image: Tensor) -> Tensor:
        return image if len(self.batch) == 1 else image.reshape(*self.stack)

    def shared(self, image: Tensor) -> Tensor:
        """One plane if all images share it, and otherwise one for each."""
        own = image.shape[-len(self.sides) :]
        if image.numel() > own.numel():
            image = image.expand(*self.batch, *own)
        return image.reshape(-1, *own).contiguous()

    def per_plane(self, value: Tensor) -> Tensor:
        ones = [1] * len(self.sides)
        return (value if self.stack[0] == 1 else value.expand(*self.batch, *ones)).reshape(-1)

    def owns(self, tensor: Tensor) -> bool:
        """Whether a step of inference made it, so that the next may write over it."""
        return id(tensor) in self.work and not torch.is_grad_enabled()

    def own(self, tensor: Tensor) -> None:
        self.work[id(tensor)] = tensor


def in_rows(value: Tensor, shape: Sequence[int], ndim: int) -> Tensor:
    """A coefficient in whole rows, with one axis for the batch. Its other axes may stay 1."""
    if value.numel() == 1:
        return value.reshape([1] * (ndim + 1)).expand(*[1] * ndim, shape[-1]).contiguous()
    value = value.reshape(*[1] * (len(shape) - value.ndim), *value.shape)
    batch = shape[:-ndim] if value.shape[:-ndim].numel() > 1 else value.shape[:-ndim]
    value = value.expand(*batch, *value.shape[-ndim:-1], shape[-1])
    return value.reshape(-1, *value.shape[-ndim:]).contiguous()
