"""Training pairs from random cameras: coarse sensors, mosaics, bursts, and blur that varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.composite import Stack
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.sampling import Mosaic, Subsample
from tvtorch._training.blurs import random_kernel
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_photograph
from tvtorch._training.synthesis import Synthesis

# How often each kind of camera is drawn.
_KINDS = {
    "coarse": 0.3,
    "sharp mosaic": 0.15,
    "mosaic": 0.08,
    "burst": 0.17,
    "coarse burst": 0.14,
    "kernel": 0.09,
    "grid": 0.03,
    "no blur": 0.04,
}
_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Capture(NamedTuple):
    """A scene, and the arguments that restore it."""

    sharp: Tensor
    measured: Tensor
    options: dict[str, Any]


class Captures(NamedTuple):
    """One batch. Each has a camera of its own, so they are restored one by one."""

    each: list[Capture]
    noise_std: Tensor


@dataclass(frozen=True)
class CameraSynthesis(Synthesis):
    """With ``plain``, no blur varies, the noise is Gaussian, and no pixel is dead."""

    plain: bool = False

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Any:
        sampler = Sampler(seed)
        each, levels = zip(*(self._capture(images, sampler) for _ in range(count)), strict=True)
        return Captures(list(each), torch.tensor(levels))

    def _capture(self, images: Sequence[Tensor], sampler: Sampler) -> tuple[Capture, float]:
        shares = torch.tensor(list(_KINDS.values()))
        kind = list(_KINDS)[int(shares.multinomial(1, generator=sampler.generator))]
        kind = "kernel" if self.plain and kind in ("grid", "sharp mosaic") else kind
        # A convex prior has one strength for a whole picture, so it has to see the calm parts too.
        scene = random_photograph(images, self.crop, sampler, tries=1 if self.plain else 2)
        if "mosaic" not in kind and sampler.chance(0.4 if self.plain else 0.15):
            scene = (scene * (0.7 * sampler.normal(3, 1, 1)).softmax(0)).sum(0, keepdim=True)
        sharp, measured, blur = _through_camera(scene[None], kind, sampler)
        least, most = self.noise
        level = least * (most / least) ** ((sampler.uniform(0, 1) + sampler.uniform(0, 1)) / 2)
        level = sampler.log_uniform(least, most) if sampler.chance(0.4) else level
        exact = kind == "sharp mosaic" and sampler.chance(0.7)
        level = least if exact else max(level, 0.015) if kind == "no blur" else level
        level = min(1.5 * level, most) if kind == "burst" else level  # They are taken in dim light.
        stated = level * sampler.log_uniform(0.9, 1.1)  # As an estimate would be.
        options: dict[str, Any] = {"blur": blur, "noise_std": stated}
        if not (self.plain or exact) and sampler.chance(0.5 if kind == "kernel" else 0.07):
            photons = float(measured.mean().clamp_min(0.05)) / level**2
            measured = torch.poisson(photons * measured.clamp_min(0), sampler.generator) / photons
            options["noise"] = "poisson"
        else:
            noise = sampler.normal(*measured.shape) * (sampler.uniform(0, 1) if exact else 1)
            measured = measured + level * noise
        bare = kind == "kernel" and "noise" not in options
        if not self.plain and (bare or sampler.chance(0.3 if kind == "no blur" else 0.04)):
            options["weights"] = _alive(measured, sampler)
        return Capture(sharp, measured, options), level


@dataclass(frozen=True)
class MixedSynthesis(Synthesis):
    """Batches under one kernel and batches from random cameras, in turn."""

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Any:
        if seed % 2:
            return CameraSynthesis(self.crop, self.noise).batch(images, count, seed)
        return super().batch(images, count, seed)


def _through_camera(scene: Tensor, kind: str, sampler: Sampler) -> tuple[Tensor, Tensor, Any]:
    """The part of the scene that is seen, its measurement with no noise, and the operator."""
    side = 2 * sampler.integer(4, max(min(scene.shape[-1] // 10, 12), 4)) + 1
    widest = min(scene.shape[-1] // 3 | 1, 19)
    if kind == "no blur":
        return scene, scene, None
    if kind == "sharp mosaic":
        mosaic = Mosaic(_PATTERNS[sampler.integer(0, 3)])
        return scene, mosaic(scene), mosaic
    if kind == "grid":
        grid = GridBlur(
            torch.stack([random_kernel(side, sampler) for _ in range(4)]).view(2, 2, side, side)
        )
        return scene, grid(scene), grid
    count = sampler.integer(2, 4) if "burst" in kind else 1
    factor = (
        (2, 2, 2, 3, 3, 3, 4)[sampler.integer(0, 6 if count == 1 else 3)] if "coarse" in kind else 1
    )
    if kind == "coarse burst" and sampler.chance(0.7):
        side, width = 11, sampler.uniform(0.5, 1.2)
        taps = [_spot(side, width, width, sampler, shift=2) for _ in range(count)]
    elif kind in ("coarse", "mosaic") and sampler.chance(0.65 if factor > 1 else 0.4):
        widths = [sampler.uniform(0.55, 1.0 + 0.55 * factor * (factor > 1) + 0.4) for _ in range(2)]
        side = min(2 * round(3 * max(widths)) + 3, widest)
        taps = [_spot(side, widths[0], widths[int(sampler.chance(0.5))], sampler, shift=0.7)]
    else:
        taps = [random_kernel(side, sampler) for _ in range(count)]
    taps = [kernel / kernel.sum() for kernel in taps]
    length = (scene.shape[-1] - side + 1) // factor * factor
    frames = F.conv2d(scene.transpose(0, 1), torch.stack(taps).flip(1, 2)[:, None])
    frames = frames.transpose(0, 1)[:, None, :, :length, :length]
    blur: Any = Stack(taps) if count > 1 else taps[0]
    measured = frames if count > 1 else frames[0]
    if kind == "mosaic" or factor > 1:
        sensor = Subsample(factor) if factor > 1 else Mosaic(_PATTERNS[sampler.integer(0, 3)])
        measured, blur = sensor(measured), sensor @ blur
    seen = slice(side // 2, side // 2 + length)
    return scene[..., seen, seen], measured, blur


def _spot(side: int, long: float, short: float, sampler: Sampler, shift: float) -> Tensor:
    """A Gaussian that is turned, and a little off centre."""
    places, angle = torch.arange(side) - side // 2, torch.tensor(sampler.uniform(0, torch.pi))
    down, across = (places - sampler.uniform(-shift, shift) for _ in range(2))
    first = angle.cos() * down[:, None] + angle.sin() * across
    second = angle.cos() * across - angle.sin() * down[:, None]
    return torch.exp(-((first / long) ** 2 + (second / short) ** 2) / 2)


def _alive(measured: Tensor, sampler: Sampler) -> Tensor:
    """Scattered dead pixels, and perhaps a dead column and a blot."""
    height, width = measured.shape[-2:]
    share = sampler.log_uniform(0.005, 0.6)
    alive = torch.rand(height, width, generator=sampler.generator) > share
    if sampler.chance(0.4):
        top, left, side = (
            sampler.integer(0, height - 1),
            sampler.integer(0, width - 1),
            sampler.integer(2, 9),
        )
        alive[top : top + side, left : left + side] = False
        alive[:, sampler.integer(0, width - 1)] = False
    return alive
