"""Training pairs: sharp scenes, blurred and degraded as a camera would."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_scene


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
        noise: The least and greatest noise level. Higher ones, which are harder, come more often.
        kernel: The one kernel to use, or None for random ones.
        flaws: Whether to add quantisation, and to some pairs the errors of a real camera.
    """

    crop: int
    noise: tuple[float, float]
    kernel: Tensor | None = None
    flaws: bool = False

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Pair:
        """The batch for this seed, from ``(C, H, W)`` images: integers, or in [0, 1]."""
        sampler = Sampler(seed)
        side = 2 * sampler.integer(4, max(4, min(17, self.crop // 6))) + 1
        pairs = [self._pair(images, side, sampler) for _ in range(count)]
        return Pair(*(torch.stack(part)[:, None] for part in zip(*pairs, strict=True)))

    def _pair(self, images: Sequence[Tensor], side: int, sampler: Sampler) -> tuple[Tensor, ...]:
        scene = random_scene(images, self.crop, sampler)
        kernel = _random_kernel(side, sampler) if self.kernel is None else self.kernel
        least, most = self.noise
        level = least * (most / least) ** sampler.uniform(0, 1) ** 0.6
        # Beside strong noise, a camera's other errors hardly show.
        flawed = self.flaws and sampler.chance(0.65 if level < 0.012 else 0.15)
        if flawed and sampler.chance(0.75):
            blurred = _flawed_blur(scene, kernel, sampler)
        else:
            blurred = _convolve(scene, kernel / kernel.sum())
        blurred += (
            _flawed_noise(scene, level, sampler) if flawed else level * sampler.normal(*scene.shape)
        )
        if self.flaws and sampler.chance(0.5):
            blurred = (255 * blurred).round() / 255
            level = math.hypot(level, 1 / 255 / math.sqrt(12))
        # Only here is the blur free of light that wrapped round the scene.
        seen = tuple(slice((n - 1) // 2, self.crop - n // 2) for n in kernel.shape)
        return scene[seen], blurred[seen], kernel, torch.full((1, 1), level)


def _flawed_blur(scene: Tensor, kernel: Tensor, sampler: Sampler) -> Tensor:
    """By a kernel that is not quite this one and drifts across the frame, on a bent tone curve."""
    bend = sampler.uniform(0.85, 1.25) if sampler.chance(0.3) else 1
    light = (scene.clamp_min(-0.09) + 0.1) ** bend
    true = _mismeasured(kernel.float(), sampler.uniform(0.3, 1.5), sampler)
    ends = (_mismeasured(true, sampler.uniform(0, 0.6), sampler) for _ in range(2))
    first, second = (_convolve(light, end) for end in ends)
    light = first.lerp(second, torch.sigmoid(2 * sampler.field(len(scene), 2)))
    return light.clamp_min(0) ** (1 / bend) - 0.1


def _flawed_noise(scene: Tensor, level: float, sampler: Sampler) -> Tensor:
    """Of about this level, but perhaps correlated, uneven, or joined by errors that go unstated."""

    def correlated(reach: float) -> Tensor:
        noise = _convolve(
            sampler.normal(*scene.shape), kernels.gaussian(sampler.uniform(0.3, reach))
        )
        return noise / noise.std()

    noise = correlated(0.8) if sampler.chance(0.35) else sampler.normal(*scene.shape)
    # People overstate the noise, to cover the other errors.
    noise = level * sampler.log_uniform(0.4 if sampler.chance(0.5) else 0.75, 1.25) * noise
    if sampler.chance(0.3):
        brightness = _convolve(scene, kernels.gaussian(3.0, 15)).clamp_min(0) + 0.1
        noise = noise * (brightness / brightness.mean()).sqrt()
    return noise + sampler.chance(0.5) * sampler.uniform(0, 0.005) * correlated(1.5)


def _random_kernel(side: int, sampler: Sampler) -> Tensor:
    """Shake, defocus, Gaussian blur, straight motion or none, in a square of this side."""
    kind, reach = sampler.uniform(0, 1), side // 2
    if kind < 0.66:
        kernel = kernels.random_shake(side, generator=sampler.generator)
        return _convolve(kernel, kernels.gaussian(sampler.uniform(0.2, 0.65), 3)).clamp_min(0)
    if kind < 0.77:
        return kernels.disk(sampler.uniform(1, min(reach, 8)), side)
    if kind < 0.88:
        sigma = sampler.uniform(0.5, min(reach / 2.5, 3.5))
        return kernels.gaussian((sigma, sigma * sampler.uniform(0.7, 1.3)), side)
    kernel = kernels.motion(sampler.uniform(2, side) if kind < 0.97 else 1, sampler.uniform(0, 180))
    return F.pad(kernel, [(side - len(kernel)) // 2] * 4)


def _mismeasured(kernel: Tensor, severity: float, sampler: Sampler) -> Tensor:
    """A kernel that differs from this one as the truth differs from a measurement.

    Its path is bent and walked at another speed, and it is softer or crisper, and grainy.
    """
    side = max(kernel.shape)

    def amount(most: float) -> float:
        return severity * most * sampler.uniform(0, 1) * sampler.chance(0.7)

    def ripple() -> Tensor:
        noise = _convolve(
            sampler.normal(*kernel.shape), kernels.gaussian(sampler.uniform(0.3, 2), 7)
        )
        return noise / noise.square().mean().sqrt()

    warp = torch.eye(2, 3) + amount(0.05) * sampler.normal(2, 3) * torch.tensor([1, 1, 0])
    grid = F.affine_grid(warp[None], [1, 1, *kernel.shape], align_corners=False)
    bends = torch.stack([sampler.field(side, sampler.integer(3, 7)) for _ in range(2)], -1)
    grid = grid + amount(0.6) / side * bends[: len(kernel), : kernel.shape[1]]
    true = _sampled(kernel, grid) * torch.exp(amount(0.35) * ripple())
    soft = _convolve(true, kernels.gaussian(sampler.log_uniform(0.5, 2.5), 9))
    true = true.lerp(soft, amount(0.35) * (1 if sampler.chance(0.6) else -1))
    near = _convolve(kernel, kernels.gaussian(sampler.uniform(0.7, 3), 9)).clamp_min(0)
    true = (true + amount(0.08) * (near * near.max()).sqrt() * ripple()).clamp_min(0)
    return _registered(true, kernel)


def _registered(kernel: Tensor, model: Tensor) -> Tensor:
    """The kernel moved to the model's centre of mass, since no image can reveal a shift."""
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, *kernel.shape], align_corners=False)
    shift = ((kernel / kernel.sum() - model / model.sum())[..., None] * grid[0]).sum((0, 1))
    kernel = _sampled(kernel, grid + shift)
    return kernel / kernel.sum()


def _sampled(kernel: Tensor, grid: Tensor) -> Tensor:
    return F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0]


def _convolve(image: Tensor, kernel: Tensor) -> Tensor:
    spectrum = torch.fft.rfft2(image) * torch.fft.rfft2(kernel, image.shape)
    return torch.fft.irfft2(spectrum, image.shape).roll([-(n // 2) for n in kernel.shape], (0, 1))
