"""Training pairs from random cameras: coarse sensors, mosaics, bursts, and blur that varies."""

import itertools
import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.composite import Stack
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.sampling import Mosaic, Subsample
from tvtorch._training.blurs import mismeasured, periodic_blur, random_kernel, random_tremor
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_photograph, random_vivid_photograph
from tvtorch._training.synthesis import Synthesis

_BAYER, _X_TRANS = "RGGB", "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
# In a batch of more than the first so many crops, up to the second share a rig, which a GPU needs.
_SMALL_BATCH, _LARGEST_GROUP = 8, 32
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Rig(NamedTuple):
    """A kind of camera. It fixes every shape, and leaves the kernels and the noise to chance."""

    side: int  # Of the kernels' window, or 0 for no blur.
    factor: int = 1
    frames: int = 1
    pattern: str | None = None
    grey: bool = False
    flaw: str | None = None  # "photons", "dead" pixels, or blur that "varies".


# How often each is drawn. The network sees all Bayer patterns as one, so one is enough.
_RIGS = {
    Rig(13, 2): 5,
    Rig(25, 2): 6,
    Rig(17, 2, grey=True): 2,
    Rig(9, 2, flaw="photons"): 0.7,
    Rig(17, 3): 6,
    Rig(25, 3): 7,
    Rig(29, 3): 4,
    Rig(17, 3, grey=True): 1.2,
    Rig(17, 3, flaw="dead"): 0.6,
    Rig(25, 4): 2.5,
    Rig(0, pattern=_BAYER): 11,
    Rig(0, pattern=_BAYER, flaw="photons"): 0.6,
    Rig(0, pattern=_BAYER, flaw="dead"): 0.6,
    Rig(0, pattern=_X_TRANS): 1.2,
    Rig(9, pattern=_BAYER): 2.5,
    Rig(25, pattern=_BAYER): 4,
    Rig(17, frames=3, pattern=_BAYER): 1,
    Rig(17, frames=2): 3,
    Rig(25, frames=3): 8,
    Rig(29, frames=4): 2.5,
    Rig(17, frames=8): 0.7,
    Rig(17, frames=3, grey=True): 1.5,
    Rig(17, 2, frames=2): 2.5,
    Rig(13, 2, frames=4): 6,
    Rig(25, 2, frames=4): 2.5,
    Rig(17, 3, frames=5): 1.5,
    Rig(17, 2, frames=3, grey=True): 1,
    Rig(25): 2,
    Rig(17, flaw="photons"): 2,
    Rig(25, flaw="dead"): 2,
    Rig(25, grey=True): 2,
    Rig(17, grey=True, flaw="photons"): 1,
    Rig(17, grey=True, flaw="dead"): 1,
    Rig(13, flaw="varies"): 1.5,
    Rig(13, grey=True, flaw="varies"): 0.7,
    Rig(0): 2.5,
    Rig(0, flaw="dead"): 1.5,
    Rig(0, grey=True): 1,
}


class Capture(NamedTuple):
    """Scenes of shape ``(B, C, H, W)``, their noise levels, and the arguments that restore them."""

    rig: Rig
    sharp: Tensor
    noise_std: Tensor
    measured: Tensor
    options: dict[str, Any]

    @property
    def key(self) -> Hashable:
        return self.rig, self.measured.shape

    def to(self, device: torch.device) -> "Capture":
        options = {n: v.to(device) if hasattr(v, "to") else v for n, v in self.options.items()}
        sharp, levels, measured = (part.to(device) for part in self[1:4])
        return Capture(self.rig, sharp, levels, measured, options)


@dataclass(frozen=True)
class CameraSynthesis(Synthesis):
    """With ``plain``, the colours are less varied, and each mosaic is blurred, with no flaw.

    Bursts from a full sensor are drawn ``bursts`` times as often as usual.
    """

    plain: bool = False
    bursts: float = 1.0

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Any:
        """A list of captures. Successive seeds go round the rigs evenly."""
        sampler = Sampler(seed)
        groups = count if count <= _SMALL_BATCH else math.ceil(count / _LARGEST_GROUP)
        rigs = [self._rig(seed * groups + i, sampler) for i in range(groups)]
        sizes = [(count + i) // groups for i in range(groups)]
        return [self._capture(images, *group, sampler) for group in zip(rigs, sizes, strict=True)]

    def _rig(self, number: int, sampler: Sampler) -> Rig:
        shares = [
            share * self.bursts if rig.frames > 1 and rig.factor == 1 else share
            for rig, share in _RIGS.items()
        ]
        ends = list(itertools.accumulate(shares))
        place = number * _GOLDEN_RATIO % 1 * ends[-1]
        rig = next(rig for rig, end in zip(_RIGS, ends, strict=True) if place <= end)
        if self.plain and rig.pattern:
            rig = Rig(rig.side, pattern=rig.pattern) if rig.side else Rig(17)
        if self.plain:
            rig = rig._replace(flaw=None, grey=not rig.pattern and sampler.chance(0.4))
        return rig._replace(side=min(rig.side, self.crop // 4 | 1))

    def _capture(self, images: Sequence[Tensor], rig: Rig, count: int, sampler: Sampler) -> Capture:
        # Making a scene takes longer than a GPU takes to learn from it, so each serves twice.
        drawn = [self._scene(images, rig, sampler) for _ in range((count + 1) // 2)]
        scenes = torch.stack([*drawn, *[scene.rot90(1, (1, 2)) for scene in drawn]][:count])
        levels = torch.tensor([self._levels(rig, sampler) for _ in range(count)])
        level, true, stated = levels.T[..., None, None, None]
        # Only where the noise is low do the errors of a measured kernel show.
        doubted = not self.plain and rig.factor == 1 and not rig.pattern
        inexact = [doubted and float(v) < 0.012 and sampler.chance(0.35) for v in level]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A random kernel can look like a misread one.
            sharp, measured, blur = _through_camera(scenes, rig, inexact, sampler)
        options: dict[str, Any] = {"blur": blur, "noise_std": stated}
        if rig.flaw == "photons":
            photons = sharp.mean((1, 2, 3), keepdim=True).clamp_min(0.05) / level**2
            measured = torch.poisson(photons * measured.clamp_min(0), sampler.generator) / photons
            options["noise"] = "poisson"
        else:
            measured = measured + true * sampler.normal(*measured.shape)
        if rig.flaw == "dead":
            masks = [_alive(measured, sampler) for _ in range(count)]
            options["weights"] = torch.stack(masks)[:, None]
        elif rig == Rig(rig.side, grey=rig.grey) and rig.side and not self.plain:
            # Without weights, one kernel would go to the stages for one kernel.
            options["weights"] = torch.ones(1, 1, 1, 1, dtype=torch.bool)
        return Capture(rig, sharp.contiguous(), level.flatten(), measured, options)

    def _scene(self, images: Sequence[Tensor], rig: Rig, sampler: Sampler) -> Tensor:
        # A convex prior has one strength for a whole picture, so it has to see the calm parts too.
        if self.plain or rig.grey:
            scene = random_photograph(images, self.crop, sampler, tries=1 if self.plain else 2)
        else:
            scene = random_vivid_photograph(images, self.crop, sampler)
        if rig.grey:
            scene = (scene * (0.7 * sampler.normal(3, 1, 1)).softmax(0)).sum(0, keepdim=True)
        return scene

    def _levels(self, rig: Rig, sampler: Sampler) -> tuple[float, float, float]:
        """The noise level for the loss, that which is added, and that which is stated."""
        least, most = self.noise
        if rig.pattern and not rig.side and rig.flaw != "photons" and sampler.chance(0.65):
            return least, least * sampler.uniform(0, 1), least * sampler.log_uniform(0.9, 1.1)
        level = least * (most / least) ** ((sampler.uniform(0, 1) + sampler.uniform(0, 1)) / 2)
        level = sampler.log_uniform(least, most) if sampler.chance(0.35) else level
        if not (rig.side or rig.pattern or rig.flaw):
            level = min(3 * level, most)
        elif rig.frames > 1 and rig.factor == 1:
            level = min(1.7 * level, most)  # Such bursts are taken in dim light.
        # An estimate is a little off, and now and then takes fine detail for noise.
        error = sampler.log_uniform(
            *(0.93, 1.1) if self.plain or sampler.chance(0.7) else (0.8, 1.6)
        )
        return level, level, level * error


@dataclass(frozen=True)
class MixedSynthesis(Synthesis):
    """Batches under one kernel and batches from random cameras, in turn."""

    def batch(self, images: Sequence[Tensor], count: int, seed: int) -> Any:
        if seed % 2:
            return CameraSynthesis(self.crop, self.noise).batch(images, count, seed)
        return super().batch(images, count, seed)


def _through_camera(
    scenes: Tensor, rig: Rig, inexact: list[bool], sampler: Sampler
) -> tuple[Tensor, Tensor, Any]:
    """The part of the scenes that is seen, their measurement with no noise, and the operator."""
    sensor = Mosaic(rig.pattern) if rig.pattern else Subsample(rig.factor)
    if not rig.side:
        return (scenes, sensor(scenes), sensor) if rig.pattern else (scenes, scenes, None)
    if rig.flaw == "varies":
        cells = torch.stack([_shake_or_lens(rig.side, sampler) for _ in range(4)])
        grid = GridBlur(cells.unflatten(0, (2, 2)))
        return scenes, grid(scenes), grid
    taps = torch.stack([_kernels(rig, sampler) for _ in scenes], 1)[:, :, None]
    length = (scenes.shape[-1] - rig.side + 1) // rig.factor * rig.factor
    # Only here is the blur free of light that wrapped round the scene.
    seen: Any = ..., *[slice(rig.side // 2, rig.side // 2 + length)] * 2
    true = taps.clone()
    for frame, scene in itertools.product(range(rig.frames), range(len(scenes))):
        if inexact[scene]:
            true[frame, scene, 0] = mismeasured(
                taps[frame, scene, 0], sampler.uniform(0.3, 1.3), sampler
            )
    frames = periodic_blur(scenes, true)[seen]
    measured = frames if rig.frames > 1 else frames[0]
    blur: Any = Stack(taps) if rig.frames > 1 else taps[0]
    if rig.pattern or rig.factor > 1:
        measured, blur = sensor(measured), sensor @ blur
    return scenes[seen], measured, blur


def _kernels(rig: Rig, sampler: Sampler) -> Tensor:
    """One for each frame. A coarse sensor or a mosaic often has only the blur of its lens."""
    sampled = rig.factor > 1 or rig.pattern
    if sampled and rig.frames > 1 and sampler.chance(0.7):
        width, shift = sampler.uniform(0.5, 0.4 + 0.4 * max(rig.factor, 2)), rig.side / 6
        taps = [_spot(rig.side, width, width, sampler, min(shift, 3)) for _ in range(rig.frames)]
    elif sampled and rig.frames == 1 and sampler.chance(0.8 if rig.side < 21 else 0.4):
        widest = max(min(1.4 + 0.7 * rig.factor * (rig.factor > 1), rig.side / 6), 0.6)
        least, widest = (0.25, 0.6) if sampler.chance(0.06) else (0.55, widest)
        widths = [sampler.uniform(least, widest) for _ in range(2)]
        taps = [_spot(rig.side, widths[0], widths[int(sampler.chance(0.5))], sampler, 0.7)]
    else:
        taps = [_shake_or_lens(rig.side, sampler) for _ in range(rig.frames)]
    return torch.stack([kernel / kernel.sum() for kernel in taps])


def _shake_or_lens(window: int, sampler: Sampler) -> Tensor:
    side = 2 * sampler.integer(max(window // 4, 3), window // 2) + 1 if window > 7 else window
    kernel = (random_tremor if sampler.chance(0.25) else random_kernel)(side, sampler)
    return F.pad(kernel, [(window - side) // 2] * 4)


def _spot(side: int, long: float, short: float, sampler: Sampler, shift: float) -> Tensor:
    """A Gaussian that is turned, and a little off centre."""
    places, angle = torch.arange(side) - side // 2, sampler.uniform(0, math.pi)
    down, across = (places - sampler.uniform(-shift, shift) for _ in range(2))
    first = math.cos(angle) * down[:, None] + math.sin(angle) * across
    second = math.cos(angle) * across - math.sin(angle) * down[:, None]
    # The cap keeps out denormal numbers, which are slow.
    return torch.exp(-((first / long) ** 2 + (second / short) ** 2).clamp_max(80) / 2)


def _alive(measured: Tensor, sampler: Sampler) -> Tensor:
    """Scattered dead pixels, and perhaps a dead column and a blot."""
    (height, width), share = measured.shape[-2:], sampler.log_uniform(0.005, 0.6)
    alive = torch.rand(height, width, generator=sampler.generator) > share
    if sampler.chance(0.4):
        top, left = sampler.integer(0, height - 1), sampler.integer(0, width - 1)
        side = sampler.integer(2, 9)
        alive[top : top + side, left : left + side] = False
        alive[:, sampler.integer(0, width - 1)] = False
    return alive
