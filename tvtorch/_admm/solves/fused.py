"""The solves by FFT and by DCT on the fused kernels."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._admm.solves.system import Inverse, System
from tvtorch._backends import choice, ops
from tvtorch._backends.planes import Planes
from tvtorch._operators.convolution import filtered
from tvtorch._operators.spectra import transfer


@dataclass
class FusedFourier:
    """It holds the kernel's spectrum and, once it has absorbed them, the data or their spectrum."""

    planes: Planes
    kernel: Tensor
    otf: Tensor
    learning: bool
    data: Tensor | None = None
    target: Tensor | None = None

    def absorb(self, y: Tensor) -> tuple[System, Tensor | None]:
        if self.learning:
            return replace(self, target=y), None
        sides = self.planes.sides
        if y.requires_grad or len(sides) == 3:
            return self, filtered(y, transfer(self.kernel, sides).conj(), len(sides))
        return replace(self, data=ops.call("spectrum", {}, self.planes.stacked(y))), None

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        planes = self.planes
        system = self.data, self.otf, planes.per_plane(rho), planes.per_plane(shift)
        kernel = planes.shared(self.kernel) if self.learning else None

        def solve(
            rhs: Tensor | None, offset: Tensor | None, target: Tensor | None
        ) -> tuple[Tensor, Tensor | None]:
            given = rhs, offset, self.target if target is None else target
            images = [None if image is None else planes.stacked(image) for image in given]
            with_excess = rhs is not None and rho.requires_grad and torch.is_grad_enabled()
            x, blurred, _ = ops.call("solve", planes.work, *images, *system, with_excess, kernel)
            return x.view(*planes.shape), None if target is None else blurred.view(*planes.shape)

        return solve

    def anchored(self, rho: Tensor, shift: Tensor) -> Inverse | None:
        planes, frame = self.planes, self.planes.frame
        if len(planes.sides) != 2 or not choice.by_numba(frame) or choice.recorded(frame):
            return None
        system = self.data, self.otf, planes.per_plane(rho), planes.per_plane(shift), False, None

        def solve(
            rhs: Tensor | None, anchor: Tensor | None, target: Tensor | None
        ) -> tuple[Tensor, Tensor | None]:
            images = [v if v is None else planes.stacked(v) for v in (rhs, anchor, target)]
            x, blurred, _ = choice.kernels().solve(*images, *system, planes.work, anchored=True)
            return x.view(*planes.shape), None if target is None else blurred.view(*planes.shape)

        return solve


class FusedDiagonal:
    """It stands in for a plain system, with any differences in two or three axes, in inference."""

    def __init__(self, plain: DiagonalSystem, planes: Planes, cosines: bool) -> None:
        self.planes, self.cosines = planes, cosines
        self.plain, self.kernels = plain, choice.kernels(choice.DIAGONAL)
        self.volume = (1, *planes.sides)[-3:]
        otf = plain.transfer if self.cosines else plain.transfer + 0j
        if plain.stacked:
            self.tables = [torch.stack([self._table(one, 0) for one in otf])]
            self.tables.append(self._table(plain.power, 0))
        else:
            self.tables = [self._table(otf, 0)]
        self.tables.append(self._table(plain.laplacian, 1))

    def absorb(self, y: Tensor) -> tuple[System, Tensor]:
        return self, self.plain.absorb(y)[1].contiguous()

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        planes = self.planes
        system = *self.tables, planes.per_plane(rho), planes.per_plane(shift)

        def solve(
            rhs: Tensor | None, offset: Tensor | None, target: Tensor | None
        ) -> tuple[Tensor, Tensor | None]:
            images = [
                None if image is None else image.reshape(-1, *self.volume)
                for image in (rhs, offset, target)
            ]
            x, blurred = self.kernels.diagonal_solve(images, system, self.cosines, planes.work)
            return x.view(planes.shape), None if target is None else blurred.view(target.shape)

        return solve

    def _table(self, values: Tensor, fill: float) -> Any:
        *sides, width = self.planes.sides
        sides.append(width if self.cosines else width // 2 + 1)
        values = self.planes.shared(values.expand(*values.shape[: -len(sides)], *sides))
        volumes = values.view(-1, *self.volume[:2], sides[-1])
        return self.kernels.spectral_table(volumes, width, self.cosines, fill)
