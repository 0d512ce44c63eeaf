"""Making each term and solve of a frame in its fused form, or else in its plain one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import Resumable
from tvtorch._admm.solves.cosine import CosineSystem
from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._admm.solves.fourier import FourierSystem
from tvtorch._admm.solves.fused import FusedDiagonal, FusedFourier
from tvtorch._admm.solves.system import System
from tvtorch._admm.terms.fidelity import NOISES, saturated, shifted
from tvtorch._admm.terms.fused import FusedGaussian, FusedVariation
from tvtorch._admm.terms.layout import Layout
from tvtorch._admm.terms.norm import FusedNorm
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._admm.terms.pointwise import FusedPointwise
from tvtorch._backends import choice, ops
from tvtorch._backends.autograd import differentiable
from tvtorch._backends.planes import Planes
from tvtorch._memory import remembered
from tvtorch._operators.bands import Bands
from tvtorch._operators.base import Linear, Map
from tvtorch._operators.convolution import Circulant
from tvtorch._operators.differences import Differences
from tvtorch._operators.field import KernelField
from tvtorch._operators.frame import Frame
from tvtorch._operators.patches import Patches
from tvtorch._tensors import like


class StepFactory:
    """The steps for ``x`` on one frame.

    Args:
        frame: An image on the frame, for its shape, type and device.
        ndim: The number of blurred axes.
        stationary: Whether the steps will be differentiated at a fixed point.
        coupled: How many last axes hold one problem, if more than the blurred ones.
        conjugate_steps: How many an iteration takes, if it needs any.
    """

    def __init__(
        self,
        frame: Tensor,
        ndim: int = 2,
        stationary: bool = False,
        coupled: int | None = None,
        conjugate_steps: int = 3,
    ) -> None:
        self.frame, self.ndim, self.stationary = frame, ndim, stationary
        self.coupled, self.conjugate_steps = coupled or ndim, conjugate_steps
        self.planes, self.numba = Planes(frame, ndim, stationary), choice.by_numba(frame)
        self.fused = ndim in (2, 3) and self._operators_serve()
        self._layouts: dict[Differences, Layout] = {}

    def variation(self, differences: Differences, threshold: Tensor, kind: str) -> TotalVariation:
        if self.fused and _is_usual(differences) and kind != "color":
            return FusedVariation(differences, self.planes, threshold, kind)
        return self.norm(TotalVariation(differences, threshold, kind))

    def norm(self, plain: TotalVariation) -> TotalVariation:
        if not self._general(choice.STENCIL):
            return plain
        if plain.differences not in self._layouts:
            self._layouts[plain.differences] = Layout(plain.differences, plain.grouping())
        return FusedNorm(plain, self._layouts[plain.differences], self.planes)

    def data(
        self,
        noise: str,
        y: Tensor,
        step_size: Tensor,
        clipped: Tensor | None = None,
        shift: Tensor | None = None,
    ) -> Resumable:
        """A ``clipped`` pixel says only that the light was at least ``y``.

        Photon noise has the variance of ``y + shift``, as where a background was taken off.
        """
        usual = noise == "gaussian" and clipped is None and not step_size.requires_grad
        if self.fused and usual and _spans_vectors(y):
            own = y.shape == self.frame.shape
            return FusedGaussian(self.planes if own else Planes(y, self.ndim), y, step_size)
        if self._general(choice.POINTWISE) and _spans_vectors(y):
            signed = step_size if clipped is None else torch.where(clipped, -step_size, step_size)
            shift = like(0.0, y) if shift is None else shift
            return FusedPointwise(self.planes, y.shape, noise, y, signed, shift)
        if noise == "poisson" and shift is not None:
            step = shifted(NOISES[noise](y + shift, step_size), shift)
        else:
            step = NOISES[noise](y, step_size)
        return Proximal(step if clipped is None else saturated(step, clipped))

    def box(
        self, low: Tensor | None, high: Tensor | None, threshold: Tensor | None = None
    ) -> Resumable:
        """Bounds and, with a threshold, the 1-norm."""
        frame = self.frame
        if self._general(choice.POINTWISE):
            pairs = (low, -math.inf), (high, math.inf), (threshold, 0.0)
            values = [like(absent if value is None else value, frame) for value, absent in pairs]
            return FusedPointwise(self.planes, frame.shape, "box", *values)
        if threshold is None:
            return Proximal(lambda q: prox.project_box(q, low, high))
        return Proximal(lambda q: prox.project_box(prox.soft_threshold(q, threshold), low, high))

    def system(self, blur: Circulant | None, shaped: Differences | Tensor | None) -> System:
        """For a kernel, and for the differences or the spectrum that stand for ``D``."""
        frame, kernel = self.frame, None if blur is None else blur.kernel
        mirrored = blur is not None and blur.mirrored
        learning = kernel is not None and kernel.requires_grad and torch.is_grad_enabled()
        usual = shaped is None or (isinstance(shaped, Differences) and _is_usual(shaped))
        usual = usual and not mirrored and (kernel is None or kernel.ndim == frame.ndim)
        if self.fused and usual and not (self.numba and learning and not self._learns()):
            kernel = like(0.0, frame).view([1] * self.ndim) if kernel is None else kernel
            otf = remembered(_transfer, self.planes.shared(kernel), self.planes.sides, self.numba)
            return FusedFourier(self.planes, kernel, otf, learning, shaped is not None)
        laplacian = shaped.eigenvalues() if isinstance(shaped, Differences) else shaped
        laplacian = frame.new_zeros(()) if laplacian is None else laplacian
        plain: DiagonalSystem
        if kernel is not None and mirrored:
            plain = CosineSystem(kernel, laplacian, frame, self.ndim)
        else:
            plain = FourierSystem(kernel, laplacian, frame, self.ndim)
        # Without a kernel, a user's terms may leave a frequency unseen: a division by 0.
        solvable = kernel is not None or not isinstance(shaped, Tensor)
        if solvable and self._general(choice.DIAGONAL, has_backward=False):
            return FusedDiagonal(plain, Planes(frame, self.ndim), mirrored, shaped is not None)
        return plain

    def convolution(self, kernel: Tensor) -> Linear:
        """Periodic convolution on the frame."""
        frame, planes = self.frame, self.planes
        flat = self.ndim == 2 and kernel.ndim <= frame.ndim
        if flat and _spans_vectors(frame) and _fixed(frame, choice.CONVOLUTION, [kernel]):
            calls = choice.kernels(choice.CONVOLUTION)
            otf = remembered(_transfer, planes.shared(kernel), planes.sides, self.numba)

            def product(adjoint: bool) -> Map:
                return lambda x: calls.convolve(planes.stacked(x), otf, adjoint).view(planes.shape)

            return differentiable(product(False), product(True))
        return Circulant(kernel).linear(frame, self.ndim)

    def varying(self, field: KernelField, frame: Frame) -> Linear:
        """The field's blur on this frame, which holds its image."""
        blur = variant_blur(field.patches(frame), self.frame)
        return field.completed(replace(blur, power=field.power(frame.shape)), frame, self.frame)

    def _learns(self) -> bool:
        return choice.fused(self.frame, choice.LEARNING)

    def _operators_serve(self) -> bool:
        if not self.numba:
            return choice.operators_serve()
        groups = (choice.STEPS, choice.GRADIENTS)
        groups = groups if self.ndim == 2 else (choice.VOLUMES, choice.VOLUME_GRADIENTS)
        needed = groups if torch.is_grad_enabled() else groups[:1]
        return _spans_vectors(self.frame) and all(choice.fused(self.frame, g) for g in needed)

    def _general(self, group: choice.Group, has_backward: bool = True) -> bool:
        fits = self.ndim in (2, 3) and _spans_vectors(self.frame)
        return fits and choice.eager(self.frame, group, has_backward)


def _transfer(kernels: Tensor, sides: tuple[int, ...], _by_numba: bool) -> Tensor:
    """Its layout is that of the backend."""
    return ops.call("transfer", {}, kernels, sides)


def _is_usual(differences: Differences) -> bool:
    """Whether they are the first differences that the registered operators have built in."""
    even = differences.slopes in ((1, 1), (1, 1, 1))
    return type(differences) is Differences and even and not differences.closed


def variant_blur(blur: Patches | Bands, image: Tensor) -> Linear:
    """The blur and its adjoint, set up for many images like this one."""
    if isinstance(blur, Patches):
        if blur.kernels.ndim == 4 and _fixed(image, choice.PATCHES, [blur.kernels]):
            product = choice.kernels(choice.PATCHES).grid_product(blur)
            return differentiable(product, product.adjoint)
        blur.prepare()
        return Linear(blur, blur.adjoint)
    maps = blur, blur.transposed()
    room = all(len(band) >= max(band.shape[1] + 3, 16) for band in (blur.down, blur.across))
    if room and _fixed(image, choice.BANDS, [blur.down, blur.across]):
        return differentiable(*map(choice.kernels(choice.BANDS).BandProduct, maps))
    return Linear(*maps)


def _fixed(image: Tensor, group: choice.Group, taps: Sequence[Tensor]) -> bool:
    """Whether kernels can serve that give no gradient for their taps."""
    learned = torch.is_grad_enabled() and any([values.requires_grad for values in taps])
    return not learned and choice.eager(image, group)


def _spans_vectors(frame: Tensor) -> bool:
    return min(frame.shape[-2:]) >= 8
