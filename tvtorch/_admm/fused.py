"""The terms and the solve that run on the fused CPU kernels, for images with two axes.

Each stands in for its plain counterpart, and they mix freely with those.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.fidelity import NOISES
from tvtorch._admm.fourier import FourierSystem
from tvtorch._admm.loop import Split, State
from tvtorch._admm.system import Inverse, System
from tvtorch._admm.terms import Proximal, TotalVariation
from tvtorch._fused import ops
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import is_fast
from tvtorch._tensors import like


class Kit:
    """Makes the terms and the solve for one frame, fused wherever that is possible.

    With ``stationary``, they will be differentiated at a fixed point.
    """

    def __init__(self, differences: Differences, stationary: bool = False) -> None:
        self.differences, self.stationary = differences, stationary
        self.shape = differences.frame.shape
        self.stack = math.prod(self.shape[:-2]), *self.shape[-2:]
        plain = differences.slopes != (1, 1) or differences.closed or self.shape[-1] < 8
        self.fused = not plain and ops.usable(differences.frame)
        self.work: dict[Any, Any] = {}

    def variation(self, threshold: Tensor, kind: str) -> TotalVariation:
        if self.fused and kind != "color":
            return _Variation(self, threshold, kind)
        return TotalVariation(self.differences, threshold, kind)

    def data(self, noise: str, y: Tensor, stiffness: Tensor) -> Split:
        if self.fused and noise == "gaussian" and not stiffness.requires_grad:
            return _Gaussian(self, y, stiffness)
        return Proximal(NOISES[noise](y, stiffness))

    def fourier(self, kernel: Tensor | None) -> System:
        """A kernel's gradient needs the spectra themselves, so torch's FFT serves to learn one."""
        learning = kernel is not None and kernel.requires_grad and torch.is_grad_enabled()
        if self.fused and not learning and all(is_fast(side) for side in self.differences.shape):
            kernel = self.differences.frame.new_zeros(1, 1) if kernel is None else kernel.detach()
            otf = ops.call("transfer", {}, self.shared(kernel), self.differences.shape)
            return _Fourier(self, kernel, otf)
        return FourierSystem(kernel, self.differences)

    def planes(self, image: Tensor) -> Tensor:
        return image if image.ndim == 3 else image.reshape(*self.stack)

    def shared(self, image: Tensor) -> Tensor:
        """One plane if all images share it, and otherwise one for each."""
        if image.shape[:-2].numel() > 1:
            image = image.expand(*self.shape[:-2], -1, -1)
        return image.reshape(-1, *image.shape[-2:]).contiguous()

    def per_plane(self, value: Tensor) -> Tensor:
        return (value if self.stack[0] == 1 else value.expand(*self.shape[:-2], 1, 1)).reshape(-1)


class _Variation(TotalVariation):
    """Its state is ``q``, in planes, and the threshold that gives ``z`` from it."""

    def __init__(self, kit: Kit, threshold: Tensor, kind: str) -> None:
        super().__init__(kit.differences, threshold, kind)
        self.kit = kit
        rows = threshold.shape[-2] if threshold.ndim > 1 else 1
        self.rows = threshold.expand(*kit.shape[:-2], rows, kit.shape[-1]).contiguous()
        self.rows = self.rows.view(-1, rows, kit.shape[-1])
        self.extent = list(kit.differences.extent or [side + 1 for side in kit.shape[-2:]])

    def start(self, view: Tensor) -> tuple[State, Tensor]:
        zero = like(0.0, view)
        q = zero.expand(2, *self.kit.stack)
        return (q, self.rows), zero.expand(*view.shape)

    def dual(self, state: State) -> Tensor:
        return super().dual((state[0].reshape(2, *self.kit.shape),))

    def update(self, view: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        kit, (q, old) = self.kit, state
        after, pull = ops.call(
            "variation_step",
            kit.work,
            kit.planes(view),
            q,
            old,
            self.rows,
            kit.per_plane(relaxation),
            self.extent,
            self.kind == "isotropic",
            kit.stationary,
        )
        return (after, self.rows), pull.view(*kit.shape)


class _Gaussian:
    """Its state is ``q``."""

    def __init__(self, kit: Kit, y: Tensor, stiffness: Tensor) -> None:
        self.kit, self.y = kit, kit.planes(y).contiguous()
        self.share = kit.shared(stiffness / (stiffness + 1))

    def start(self, view: Tensor) -> tuple[State, Tensor]:
        return (view,), view

    def update(self, view: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        kit = self.kit
        after, pull = ops.call(
            "fidelity_step",
            kit.work,
            kit.planes(view),
            kit.planes(state[0]),
            self.y,
            self.share,
            kit.per_plane(relaxation),
        )
        return (after.view(*kit.shape),), pull.view(*kit.shape)


@dataclass
class _Fourier:
    """It holds the spectra of the kernel and, once it has absorbed them, of the data."""

    kit: Kit
    kernel: Tensor
    otf: Tensor
    data: Tensor | None = None

    def absorb(self, y: Tensor) -> tuple[System, Tensor | None]:
        if y.requires_grad:
            return self, FourierSystem(self.kernel, self.kit.differences).absorb(y)[1]
        data = ops.call("spectrum", {}, self.kit.planes(y))
        return _Fourier(self.kit, self.kernel, self.otf, data), None

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        kit = self.kit
        rho, shift = kit.per_plane(rho), kit.per_plane(shift)

        def solve(
            pull: Tensor, offset: Tensor | None, target: Tensor | None, _: Tensor
        ) -> tuple[Tensor, Tensor | None]:
            images = [
                None if image is None else kit.planes(image) for image in (pull, offset, target)
            ]
            learning = rho.requires_grad and torch.is_grad_enabled()
            system = self.data, self.otf, rho, shift
            x, blurred, _ = ops.call("solve", kit.work, *images, *system, learning)
            return x.view(*kit.shape), None if target is None else blurred.view(*kit.shape)

        return solve
