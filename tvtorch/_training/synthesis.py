"""Training pairs: sharp scenes, blurred and degraded as a camera would."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch import kernels
from tvtorch._training.blurs import drifting_blur, periodic_blur, random_kernel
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
        kernel = random_kernel(side, sampler) if self.kernel is None else self.kernel
        least, most = self.noise
        level = least * (most / least) ** sampler.uniform(0, 1) ** 0.6
        # Beside strong noise, a camera's other errors hardly show.
        flawed = self.flaws and sampler.chance(0.65 if level < 0.012 else 0.15)
        if flawed and sampler.chance(0.75):
            blurred = _flawed_blur(scene, kernel, sampler)
        else:
            blurred = periodic_blur(scene, kernel / kernel.sum())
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
    light = drifting_blur(light, kernel, sampler)
    return light.clamp_min(0) ** (1 / bend) - 0.1


def _flawed_noise(scene: Tensor, level: float, sampler: Sampler) -> Tensor:
    """Of about this level, but perhaps correlated, uneven, or joined by errors that go unstated."""

    def correlated(reach: float) -> Tensor:
        noise = periodic_blur(
            sampler.normal(*scene.shape), kernels.gaussian(sampler.uniform(0.3, reach))
        )
        return noise / noise.std()

    noise = correlated(0.8) if sampler.chance(0.35) else sampler.normal(*scene.shape)
    # People overstate the noise, to cover the other errors.
    noise = level * sampler.log_uniform(0.4 if sampler.chance(0.5) else 0.75, 1.25) * noise
    if sampler.chance(0.3):
        brightness = periodic_blur(scene, kernels.gaussian(3.0, 15)).clamp_min(0) + 0.1
        noise = noise * (brightness / brightness.mean()).sqrt()
    return noise + sampler.chance(0.5) * sampler.uniform(0, 0.005) * correlated(1.5)
