"""The solves by FFT and by DCT on the fused kernels."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.solves.adjoint import Form, recorded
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
    shaped: bool  # Whether any term has differences.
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
        planes = self.planes
        by_numba = len(planes.sides) == 2 and choice.by_numba(planes.frame)
        if not (by_numba and choice.eager(planes.frame, choice.STEPS)):
            return None
        absorbed = self.data is not None
        if torch.is_grad_enabled() and (self.learning or (absorbed and self.shaped)):
            return None
        system = self.otf, planes.per_plane(rho.detach()), planes.per_plane(shift.detach())

        def raw(
            images: Sequence[Tensor | None], anchored: bool, absorbed: bool, work: Any
        ) -> tuple[Tensor, Tensor | None]:
            given = [image if image is None else planes.stacked(image) for image in images]
            arguments = self.data if absorbed else None, *system, False, None, work, anchored
            x, blurred, _ = choice.kernels().solve(*given, *arguments)
            return x.view(*planes.shape), None if images[2] is None else blurred.view(*planes.shape)

        return recorded(Form(raw, 2, self.shaped, True, absorbed), planes.work, rho, shift)


class FusedDiagonal:
    """It stands in for a plain system, with any ``D``, in two or three axes."""

    def __init__(self, plain: DiagonalSystem, planes: Planes, cosines: bool, shaped: bool) -> None:
        self.planes, self.cosines, self.shaped = planes, cosines, shaped
        self.plain, self.kernels = plain, choice.kernels(choice.DIAGONAL)
        self.volume, self.target = (1, *planes.sides)[-3:], None
        otf = plain.transfer.detach() if self.cosines else plain.transfer.detach() + 0j
        if plain.stacked:
            self.tables = [torch.stack([self._table(one, 0) for one in otf])]
            self.tables.append(self._table(plain.power.detach(), 0))
        else:
            self.tables = [self._table(otf, 0)]
        self.tables.append(self._table(plain.laplacian.detach(), 1))

    def absorb(self, y: Tensor) -> tuple[System, Tensor | None]:
        if not torch.is_grad_enabled():
            return self, self._pulled(y) if self.cosines else self.plain.absorb(y)[1].contiguous()
        system: Any = copy.copy(self)
        system.target = y
        return system, None

    def inverse(self, rho: Tensor, shift: Tensor, anchored: bool = False) -> Inverse:
        planes, plain = self.planes, self.plain
        system = *self.tables, planes.per_plane(rho.detach()), planes.per_plane(shift.detach())

        def raw(
            images: Sequence[Tensor | None], anchored: bool, _: bool, work: Any
        ) -> tuple[Tensor, Tensor | None]:
            given = [
                image if image is None else image.reshape(-1, *self.volume) for image in images
            ]
            x, blurred = self.kernels.diagonal_solve(given, system, self.cosines, work, anchored)
            return x.view(planes.shape), None if images[2] is None else blurred.view(
                images[2].shape
            )

        form = Form(raw, len(planes.sides), self.shaped, anchored)
        solve = recorded(form, planes.work, rho, shift, (plain.transfer, plain.laplacian))
        if self.target is None:
            return solve
        return lambda rhs, offset, _: (solve(rhs, offset, self.target)[0], None)

    def anchored(self, rho: Tensor, shift: Tensor) -> Inverse:
        return self.inverse(rho, shift, anchored=True)

    def _pulled(self, y: Tensor) -> Tensor:
        """``Kᵀ y`` is the solve for the target ``y``, if ``1 - K²`` stands for ``rho DᵀD``."""
        target = y.expand(self.planes.shape).reshape(-1, *self.volume)
        (otf, _), ones = self.tables, target.new_ones(len(target))
        images, system = (torch.zeros_like(target), None, target), (otf, 1 - otf**2, ones, 0 * ones)
        return self.kernels.diagonal_solve(images, system, True, None)[0].view(self.planes.shape)

    def _table(self, values: Tensor, fill: float) -> Any:
        *sides, width = self.planes.sides
        sides.append(width if self.cosines else width // 2 + 1)
        values = self.planes.shared(values.expand(*values.shape[: -len(sides)], *sides))
        volumes = values.view(-1, *self.volume[:2], sides[-1])
        return self.kernels.spectral_table(volumes, width, self.cosines, fill)
