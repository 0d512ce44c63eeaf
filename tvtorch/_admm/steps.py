"""Making each term and solve of a frame in its fused form, or else in its plain one."""

import torch
from torch import Tensor

from tvtorch._admm.loop import Split
from tvtorch._admm.solves.fourier import FourierSystem
from tvtorch._admm.solves.fused import FusedFourier
from tvtorch._admm.solves.system import System
from tvtorch._admm.terms.fidelity import NOISES
from tvtorch._admm.terms.fused import FusedGaussian, FusedVariation
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._backends import choice, ops
from tvtorch._backends.planes import Planes
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import is_fast


class StepFactory:
    """With ``stationary``, the steps will be differentiated at a fixed point."""

    def __init__(self, differences: Differences, stationary: bool = False) -> None:
        self.differences, self.stationary = differences, stationary
        self.planes, frame = Planes(differences, stationary), differences.frame
        plain = differences.slopes != (1, 1) or differences.closed or frame.shape[-1] < 8
        self.fused = not plain and choice.fused(frame)
        if self.fused and torch.is_grad_enabled():
            self.fused = choice.fused(frame, choice.GRADIENTS)

    def variation(self, threshold: Tensor, kind: str) -> TotalVariation:
        if self.fused and kind != "color":
            return FusedVariation(self.planes, threshold, kind)
        return TotalVariation(self.differences, threshold, kind)

    def data(self, noise: str, y: Tensor, step_size: Tensor) -> Split:
        if self.fused and noise == "gaussian" and not step_size.requires_grad:
            return FusedGaussian(self.planes, y, step_size)
        return Proximal(NOISES[noise](y, step_size))

    def fourier(self, kernel: Tensor | None) -> System:
        """A kernel's gradient needs the spectra themselves, so torch's FFT serves to learn one."""
        learning = kernel is not None and kernel.requires_grad and torch.is_grad_enabled()
        if self.fused and not learning and all(is_fast(side) for side in self.differences.shape):
            kernel = self.differences.frame.new_zeros(1, 1) if kernel is None else kernel.detach()
            otf = ops.call("transfer", {}, self.planes.shared(kernel), self.differences.shape)
            return FusedFourier(self.planes, kernel, otf)
        return FourierSystem(kernel, self.differences)
