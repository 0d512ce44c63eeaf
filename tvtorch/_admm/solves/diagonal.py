"""The solve for systems that one transform makes diagonal."""

import torch
from torch import Tensor

from tvtorch._admm.solves.system import Inverse, System, right_side
from tvtorch._tensors import divide


class DiagonalSystem:
    """A subclass gives the transform and, in its basis, ``K``, ``|K|²`` and ``DᵀD``."""

    transfer: Tensor
    power: Tensor
    laplacian: Tensor
    stacked = False  # Whether K has a first axis of frames, over which the power is summed.

    def transform(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def invert(self, spectrum: Tensor) -> Tensor:
        raise NotImplementedError

    def absorb(self, y: Tensor) -> tuple[System, Tensor]:
        return self, self.invert(self._pulled(y))

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        # A frequency that no term sees is left at 0.
        total = self.power + rho * self.laplacian + shift
        gains = divide(torch.ones_like(total), total)

        def solve(
            rhs: Tensor | None, offset: Tensor | None, target: Tensor | None
        ) -> tuple[Tensor, Tensor | None]:
            right = right_side(rho, rhs, offset)
            parts = [] if right is None else [self.transform(right)]
            parts += [] if target is None else [self._pulled(target)]
            spectrum = sum(parts[1:], parts[0]) * gains
            blurred = None if target is None else self.invert(self.transfer * spectrum)
            return self.invert(spectrum), blurred

        return solve

    def _pulled(self, target: Tensor) -> Tensor:
        spectrum = self.transfer.conj() * self.transform(target)
        return spectrum.sum(0) if self.stacked else spectrum
