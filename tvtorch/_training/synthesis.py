"""Training pairs: crops of sharp images, blurred and degraded as a camera would."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels


class Pair(NamedTuple):
    """One batch. The images are ``(B, 1, H, W)``, and the noise level ``(B, 1, 1, 1)``."""

    sharp: Tensor
    blurred: Tensor
    kernel: Tensor
    noise_std: Tensor


@dataclass(frozen=True)
class Synthesis:
    """How pairs are made.

    Attributes:
        crop: The side of the sharp scene. The pair is smaller by the kernel's side less one.
        noise: The least and greatest noise level, drawn evenly in the logarithm.
        kernel: The one kernel to use, or None for random ones.
        flaws: Whether to add correlated noise, quantisation and slightly wrong kernels.
    """

    crop: int
    noise: tuple[float, float]
    kernel: Tensor | None = None
    flaws: bool = False

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Pair:
        """The batch for this seed, from ``(C, H, W)`` images: integers, or in [0, 1]."""
        dice = _Dice(seed)
        side = 2 * dice.integer(4, max(4, min(17, self.crop // 6))) + 1
        pairs = [self._pair(images, side, dice) for _ in range(count)]
        return Pair(*(torch.stack(part)[:, None] for part in zip(*pairs, strict=True)))

    def _pair(self, images: Sequence[Tensor], side: int, dice: "_Dice") -> tuple[Tensor, ...]:
        scene = _scene(images[dice.integer(0, len(images) - 1)], self.crop, dice)
        kernel = _random_kernel(side, dice) if self.kernel is None else self.kernel
        level = math.exp(dice.uniform(*map(math.log, self.noise)))
        noise = dice.normal(*scene.shape)
        actual = kernel
        if self.flaws and dice.chance(0.25):
            noise = _convolve(noise, kernels.gaussian(dice.uniform(0.3, 0.8)))
            noise = noise / noise.std()
        if self.flaws and dice.chance(0.2):
            actual = _mismeasured(kernel, dice)
        blurred = _convolve(scene, actual / actual.sum()) + level * noise
        if self.flaws and dice.chance(0.5):
            blurred = (255 * blurred).round() / 255
            level = math.hypot(level, 1 / 255 / math.sqrt(12))
        # Only here is the blur free of light that wrapped round the scene.
        seen = tuple(slice((n - 1) // 2, self.crop - n // 2) for n in kernel.shape)
        return scene[seen], blurred[seen], kernel, torch.full((1, 1), level)


class _Dice:
    """Random numbers from a generator of their own, so that a seed fixes a batch."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=self.generator))

    def integer(self, low: int, high: int) -> int:
        return int(torch.randint(low, high + 1, (), generator=self.generator))

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)


def _scene(image: Tensor, crop: int, dice: _Dice) -> Tensor:
    """A grey crop, zoomed, turned and sometimes inverted."""
    height, width = image.shape[-2:]
    zoom = 1.0 if dice.chance(0.35) else dice.uniform(0.8, 1.8)
    side = min(round(crop * zoom), height, width)
    top, left = dice.integer(0, height - side), dice.integer(0, width - side)
    patch = image[:, top : top + side, left : left + side]
    patch = patch.float() / (1 if patch.is_floating_point() else torch.iinfo(patch.dtype).max)
    scene = (patch * (0.7 * dice.normal(len(patch), 1, 1)).softmax(0)).sum(0)
    if side != crop:
        scene = F.interpolate(scene[None, None], (crop, crop), mode="bicubic", antialias=True)[0, 0]
    scene = scene.rot90(dice.integer(0, 3))
    scene = scene.T if dice.chance(0.5) else scene
    scene = 1 - scene if dice.chance(0.2) else scene
    return _with_shapes(scene, dice) if dice.chance(0.15) else scene


def _with_shapes(scene: Tensor, dice: _Dice) -> Tensor:
    """Overlay clean edges and stripes, which landscapes lack and man-made things have."""
    axis = torch.linspace(-1, 1, len(scene))

    def curve(bend: float) -> Tensor:
        """About the signed distance, in pixels, from a random gentle curve."""
        angle = dice.uniform(0, 2 * math.pi)
        across = math.cos(angle) * axis + math.sin(angle) * axis[:, None]
        along = math.sin(angle) * axis - math.cos(angle) * axis[:, None]
        wave = bend * torch.sin(dice.uniform(0.5, 3) * along + dice.uniform(0, 6))
        return (across + wave + dice.uniform(-0.6, 0.6)) * len(scene) / 2

    for _ in range(dice.integer(1, 4)):
        inside = torch.minimum(curve(dice.uniform(0, 0.2)), curve(0))
        inside = torch.minimum(inside, dice.uniform(2, 60) - inside)
        fill = dice.uniform(0.15, 0.85) + dice.uniform(0, 0.3) * (scene - scene.mean())
        if dice.chance(0.5):
            fill = fill + dice.uniform(0.03, 0.2) * torch.sin(dice.uniform(0.5, 2.2) * curve(0.1))
        scene = scene.lerp(fill, torch.sigmoid(dice.uniform(2, 5) * inside))
    return scene


def _random_kernel(side: int, dice: _Dice) -> Tensor:
    """Shake, defocus, Gaussian blur, straight motion or none, in a square of this side."""
    kind, reach = dice.uniform(0, 1), side // 2
    if kind < 0.66:
        kernel = kernels.random_shake(side, generator=dice.generator)
        return _convolve(kernel, kernels.gaussian(dice.uniform(0.2, 0.65), 3)).clamp_min(0)
    if kind < 0.77:
        return kernels.disk(dice.uniform(1, min(reach, 8)), side)
    if kind < 0.88:
        sigma = dice.uniform(0.5, min(reach / 2.5, 3.5))
        return kernels.gaussian((sigma, sigma * dice.uniform(0.7, 1.3)), side)
    kernel = kernels.motion(dice.uniform(2, side) if kind < 0.97 else 1, dice.uniform(0, 180))
    return F.pad(kernel, [(side - len(kernel)) // 2] * 4)


def _mismeasured(kernel: Tensor, dice: _Dice) -> Tensor:
    """A kernel that differs from this one as the truth differs from a measurement."""
    ripple = _convolve(dice.normal(*kernel.shape), kernels.gaussian(dice.uniform(0.3, 1.2), 5))
    kernel = kernel * torch.exp(dice.uniform(0, 0.2) * ripple / ripple.square().mean().sqrt())
    halo = _convolve(kernel, kernels.gaussian(dice.uniform(0.5, 2), 7))
    return kernel.lerp(halo, dice.uniform(0, 0.1))


def _convolve(image: Tensor, kernel: Tensor) -> Tensor:
    spectrum = torch.fft.rfft2(image) * torch.fft.rfft2(kernel, image.shape)
    return torch.fft.irfft2(spectrum, image.shape).roll([-(n // 2) for n in kernel.shape], (0, 1))
