"""The Fourier solves on the fused kernels."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.solves.fourier import FourierSystem
from tvtorch._admm.solves.system import Inverse, System
from tvtorch._backends import choice, ops
from tvtorch._backends.planes import Planes
from tvtorch._operators.differences import Differences


@dataclass
class FusedFourier:
    """It holds the spectra of the kernel and, once it has absorbed them, of the data."""

    planes: Planes
    kernel: Tensor
    otf: Tensor
    data: Tensor | None = None

    def absorb(self, y: Tensor) -> tuple[System, Tensor | None]:
        if y.requires_grad:
            return self, FourierSystem(self.kernel, self.planes.differences).absorb(y)[1]
        data = ops.call("spectrum", {}, self.planes.stacked(y))
        return FusedFourier(self.planes, self.kernel, self.otf, data), None

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        planes = self.planes
        rho, shift = planes.per_plane(rho), planes.per_plane(shift)

        def solve(
            rhs: Tensor, offset: Tensor | None, target: Tensor | None, _: Tensor
        ) -> tuple[Tensor, Tensor | None]:
            images = [
                None if image is None else planes.stacked(image) for image in (rhs, offset, target)
            ]
            learning = rho.requires_grad and torch.is_grad_enabled()
            system = self.data, self.otf, rho, shift
            x, blurred, _ = ops.call("solve", planes.work, *images, *system, learning)
            return x.view(*planes.shape), None if target is None else blurred.view(*planes.shape)

        return solve


class FusedDiagonal(FourierSystem):
    """For any differences, in two or three dimensions, in inference."""

    def __init__(self, kernel: Tensor | None, differences: Differences) -> None:
        super().__init__(kernel, differences)
        self.frame, self.kernels = differences.frame, choice.kernels(choice.DIAGONAL)
        self.work: dict[Any, Any] = {}
        self.otf = self._arranged(self.transfer + 0j)

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        size, shape = math.prod(self.shape), self.frame.shape
        gains = self._arranged(1 / (size * (self.power + rho * self.laplacian + shift)))
        rhos = rho.expand(*shape[:-2], 1, 1).reshape(-1)

        def solve(
            rhs: Tensor, offset: Tensor | None, target: Tensor | None, _: Tensor
        ) -> tuple[Tensor, Tensor | None]:
            images = [
                None if image is None else image.expand(shape).reshape(-1, *shape[-2:])
                for image in (rhs, offset, target)
            ]
            x, blurred = self.kernels.diagonal_solve(images, rhos, self.otf, gains, self.work)
            return x.view(shape), None if target is None else blurred.view(shape)

        return solve

    def _arranged(self, spectrum: Tensor) -> Any:
        ndim, sides = len(self.shape), (*self.shape[:-1], self.shape[-1] // 2 + 1)
        batch = self.frame.shape[:-ndim] if spectrum.shape[:-ndim].numel() > 1 else ()
        spectrum = spectrum if batch else spectrum.reshape(spectrum.shape[-ndim:])
        volumes = spectrum.expand(*batch, *sides).reshape(-1, *[1] * (3 - ndim), *sides)
        return self.kernels.arranged(volumes, self.shape[-1])
