"""The solve for systems that one transform makes diagonal."""

from torch import Tensor

from tvtorch._admm.solves.system import Inverse, System, right_side


class DiagonalSystem:
    """A subclass gives the transform and, in its basis, ``K``, ``|K|²`` and ``DᵀD``."""

    transfer: Tensor
    power: Tensor
    laplacian: Tensor

    def transform(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def invert(self, spectrum: Tensor) -> Tensor:
        raise NotImplementedError

    def absorb(self, y: Tensor) -> tuple[System, Tensor]:
        return self, self.invert(self.transfer.conj() * self.transform(y))

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        gains = 1 / (self.power + rho * self.laplacian + shift)

        def solve(
            rhs: Tensor, offset: Tensor | None, target: Tensor | None, _: Tensor
        ) -> tuple[Tensor, Tensor | None]:
            right = self.transform(right_side(rho, rhs, offset))
            if target is None:
                return self.invert(right * gains), None
            spectrum = (right + self.transfer.conj() * self.transform(target)) * gains
            return self.invert(spectrum), self.invert(self.transfer * spectrum)

        return solve
