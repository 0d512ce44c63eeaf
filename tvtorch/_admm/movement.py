"""The residual of an iteration: how far the terms' rhs moved, relative to the size of ``x``."""

import torch
from torch import Tensor

from tvtorch._admm.loop import Iterate
from tvtorch._backends import choice
from tvtorch._tensors import divide, readable


class Movement:
    """It keeps a copy of each rhs, since the fused steps write over theirs."""

    def __init__(self, start: Iterate, batch: torch.Size) -> None:
        copies = (
            rhs.detach().clone(memory_format=torch.contiguous_format) for rhs in start.rhs_parts
        )
        self.batch, self.previous, self.fused = batch, list(copies), None
        if readable(start.x) and choice.fused(start.x, choice.CHANGE):
            kernels = choice.kernels(choice.CHANGE)
            self.fused = kernels.RelativeChange(start.x, self.previous, batch.numel())

    def __call__(self, iterate: Iterate) -> Tensor:
        """One for each image."""
        if self.fused is not None:
            return self.fused(iterate.x, iterate.rhs_parts).view(self.batch)
        parts = [rhs.detach() for rhs in iterate.rhs_parts]
        changes = (self._square(new - old) for new, old in zip(parts, self.previous, strict=True))
        moved, self.previous = torch.stack(list(changes)).sum(0), [rhs.clone() for rhs in parts]
        return divide(moved, self._square(iterate.x.detach()) + 1e-6 * moved).sqrt()

    def _square(self, values: Tensor) -> Tensor:
        return values.square().reshape(*self.batch, -1).sum(-1)
