"""Making each term and solve of a frame in its fused form, or else in its plain one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import Split
from tvtorch._admm.solves.cosine import CosineSystem
from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._admm.solves.fourier import FourierSystem
from tvtorch._admm.solves.fused import FusedDiagonal, FusedFourier
from tvtorch._admm.solves.system import System
from tvtorch._admm.terms.fidelity import NOISES, saturated, shifted
from tvtorch._admm.terms.fused import FusedGaussian, FusedNorm, FusedPointwise, FusedVariation
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._backends import choice, ops
from tvtorch._backends.planes import Planes
from tvtorch._operators.bands import Bands
from tvtorch._operators.base import Linear
from tvtorch._operators.convolution import filtered
from tvtorch._operators.differences import Differences
from tvtorch._operators.patches import Patches
from tvtorch._operators.spectra import transfer
from tvtorch._tensors import like


class StepFactory:
    """With ``stationary``, the steps will be differentiated at a fixed point."""

    def __init__(self, differences: Differences, stationary: bool = False) -> None:
        self.differences, self.stationary = differences, stationary
        self.planes, frame = Planes(differences, stationary), differences.frame
        usual = type(differences) is Differences and differences.slopes in ((1, 1), (1, 1, 1))
        self.numba = choice.by_numba(frame)
        self.fused = usual and not differences.closed and self._operators_serve()

    def variation(self, threshold: Tensor, kind: str) -> TotalVariation:
        if self.fused and kind != "color":
            return FusedVariation(self.planes, threshold, kind)
        if self._in_place(choice.STENCIL):
            return FusedNorm(self.differences, threshold, kind)
        return TotalVariation(self.differences, threshold, kind)

    def data(
        self,
        noise: str,
        y: Tensor,
        step_size: Tensor,
        clipped: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Split:
        """A ``clipped`` pixel says only that the light was at least ``y``.

        The ``background`` was taken off ``y``. Only photon noise depends on it.
        """
        if self.fused and noise == "gaussian" and clipped is None and not step_size.requires_grad:
            return FusedGaussian(self.planes, y, step_size)
        if self._in_place(choice.POINTWISE):
            signed = step_size if clipped is None else torch.where(clipped, -step_size, step_size)
            shift = like(0.0, y) if background is None else background
            return FusedPointwise(self.differences.frame, noise, y, signed, shift)
        if noise == "poisson" and background is not None:
            step = shifted(NOISES[noise](y + background, step_size), background)
        else:
            step = NOISES[noise](y, step_size)
        return Proximal(step if clipped is None else saturated(step, clipped))

    def box(
        self, low: Tensor | None, high: Tensor | None, threshold: Tensor | None = None
    ) -> Split:
        """Bounds and, with a threshold, the 1-norm."""
        frame = self.differences.frame
        if self._in_place(choice.POINTWISE):
            pairs = (low, -math.inf), (high, math.inf), (threshold, 0.0)
            values = [like(absent if value is None else value, frame) for value, absent in pairs]
            return FusedPointwise(frame, "box", *values)
        if threshold is None:
            return Proximal(lambda q: prox.project_box(q, low, high))
        return Proximal(lambda q: prox.project_box(prox.soft_threshold(q, threshold), low, high))

    def fourier(self, kernel: Tensor | None) -> System:
        differences, frame = self.differences, self.differences.frame
        learning = kernel is not None and kernel.requires_grad and torch.is_grad_enabled()
        if not self.fused or (self.numba and learning and not choice.fused(frame, choice.LEARNING)):
            return self._diagonal(FourierSystem(kernel, differences))
        kernel = frame.new_zeros([1] * differences.ndim) if kernel is None else kernel
        otf = ops.call("transfer", {}, self.planes.shared(kernel.detach()), differences.shape)
        return FusedFourier(self.planes, kernel, otf, learning)

    def cosine(self, kernel: Tensor) -> System:
        return self._diagonal(CosineSystem(kernel, self.differences))

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        """Periodic convolution on the frame."""
        frame, planes = self.differences.frame, self.planes
        if len(planes.sides) == 2 and _spans_vectors(frame) and _infers(frame, choice.CONVOLUTION):
            calls = choice.kernels(choice.CONVOLUTION)
            otf = calls.transfer(planes.shared(kernel), planes.sides)
            return lambda x: calls.convolve(planes.stacked(x), otf).view(planes.shape)
        spectrum = transfer(kernel, self.differences.shape)
        return lambda x: filtered(x, spectrum, self.differences.ndim)

    def _diagonal(self, plain: DiagonalSystem) -> System:
        if _spans_vectors(self.differences.frame) and self._in_place(choice.DIAGONAL):
            return FusedDiagonal(plain, self.differences)
        return plain

    def _operators_serve(self) -> bool:
        frame = self.differences.frame
        if not self.numba:
            return choice.operators_serve()
        groups = (choice.STEPS, choice.GRADIENTS)
        groups = groups if self.differences.ndim == 2 else (choice.VOLUMES, choice.VOLUME_GRADIENTS)
        needed = groups if torch.is_grad_enabled() else groups[:1]
        return _spans_vectors(frame) and all(choice.fused(frame, group) for group in needed)

    def _in_place(self, group: choice.Group) -> bool:
        return self.differences.ndim > 1 and _infers(self.differences.frame, group)


def variant_blur(blur: Patches | Bands, image: Tensor) -> Linear:
    """The blur and its adjoint, set up for many images like this one."""
    if isinstance(blur, Patches):
        if _infers(image, choice.PATCHES):
            product = choice.kernels(choice.PATCHES).PatchProduct(blur)
            return Linear(product, product.adjoint)
        blur.prepare()
        return Linear(blur, blur.adjoint)
    maps = blur, blur.transposed()
    room = all(len(band) >= max(band.shape[1] + 3, 16) for band in (blur.down, blur.across))
    if room and _infers(image, choice.BANDS):
        return Linear(*map(choice.kernels(choice.BANDS).BandProduct, maps))
    return Linear(*maps)


def _infers(image: Tensor, group: choice.Group) -> bool:
    """Whether kernels that have no backward can serve."""
    return not choice.recorded(image) and choice.fused(image, group)


def _spans_vectors(frame: Tensor) -> bool:
    return min(frame.shape[-2:]) >= 8
