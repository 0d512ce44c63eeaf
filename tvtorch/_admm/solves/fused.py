"""The Fourier solve on the fused kernels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvtorch._admm.solves.fourier import FourierSystem
from tvtorch._admm.solves.system import Inverse, System
from tvtorch._backends import ops
from tvtorch._backends.planes import Planes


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
