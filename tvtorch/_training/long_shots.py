"""Generated shots with blurs of any length, wide plain areas, and kernels that may be wrong."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.support import centred, normalized
from tvtorch._photo.pyramid import grey
from tvtorch._photo.shot import Shot, measured
from tvtorch._photo.tone import LINEAR
from tvtorch._training.alignment import aligned
from tvtorch._training.blurs import (
    periodic_blur,
    random_kernel,
    soft_tremor,
    through_lens,
)
from tvtorch._training.exposures import bent_blur, filed, lit
from tvtorch._training.guesses import guessed, uneven
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import (
    random_graphic,
    random_photograph,
    random_print,
    random_scene,
    random_vivid_photograph,
)

SIDE, _WIDEST = 224, 91
_CROP = SIDE + _WIDEST + 5
_SEEN: Any = (None, ..., *[slice((_CROP - SIDE) // 2, (_CROP + SIDE) // 2)] * 2)
# A grid of longer kernels takes too long to solve.
_WIDEST_IN_GRID = 35


class LongShot(NamedTuple):
    shot: Shot
    field: KernelField
    sharp: Tensor  # The values that a steady camera would have given, where a solve puts them.


def random_long_shot(images: Sequence[Tensor], sampler: Sampler) -> LongShot:
    blind = sampler.chance(0.6)
    kernel = _kernel(blind, sampler)
    if not blind and sampler.chance(0.5):
        return _simulated(images, kernel, sampler)
    light = lit(_scene(images, _CROP, sampler), sampler)
    if sampler.chance(0.4 if blind else 0.1):
        peak = light.max().clamp_min(1)
        light = through_lens(light / peak, sampler) * peak
    bend = sampler.uniform(0.6, 1.15) if sampler.chance(0.35 if blind else 0.1) else 1.0
    blurred = bent_blur(light, kernel, bend, 0.6 if blind else 0.25, sampler)
    values, sharp, curve = filed(light, blurred, sampler)
    shot, true = measured(values[_SEEN], curve), kernel[None, None]
    if not blind:
        return LongShot(shot, _field(true, sampler), sharp[_SEEN])
    estimate = _estimate(shot, kernel, sampler)
    field, sharp = _field(estimate, sampler), aligned(sharp[None], estimate, true)[0]
    return LongShot(shot.under_estimate(field.varies), field, sharp[_SEEN])


def _simulated(images: Sequence[Tensor], kernel: Tensor, sampler: Sampler) -> LongShot:
    """With an exact kernel, white noise, and colour that may be as fine as the brightness."""
    if sampler.chance(0.3):
        scene = random_graphic(_CROP, sampler) + sampler.uniform(0, 0.3)
        scene = (scene / scene.max().clamp_min(0.1) * sampler.uniform(0.5, 1)).expand(3, -1, -1)
    else:
        scene = (random_vivid_photograph if sampler.chance(0.5) else _scene)(images, _CROP, sampler)
    scene = scene[1:2] if sampler.chance(0.4) else scene
    noise = sampler.log_uniform(0.001, 0.02) * sampler.normal(*scene.shape)
    shot = measured((periodic_blur(scene, kernel) + noise)[_SEEN], LINEAR)
    return LongShot(shot, _field(kernel[None, None], sampler), scene[_SEEN])


def _scene(images: Sequence[Tensor], crop: int, sampler: Sampler) -> Tensor:
    kind = sampler.uniform(0, 1)
    if kind < 0.07:
        return random_graphic(crop, sampler).clamp(0, 1).expand(3, -1, -1)
    if kind < 0.27:
        plain = random_print(crop, sampler) if kind < 0.12 else random_scene(images, crop, sampler)
        return (plain * (0.1 * sampler.normal(3, 1, 1)).exp()).clamp(0, 1)
    scene = random_photograph(images, crop, sampler, 1)
    return _before_wall(scene, sampler) if sampler.chance(0.35) else scene


def _before_wall(scene: Tensor, sampler: Sampler) -> Tensor:
    """Or before a sky. Its outline is curved or straight, and it may have a faint texture."""
    shade = sampler.uniform(0, 0.2) * sampler.field(_CROP, 3) + 0.1 * sampler.normal(3, 1, 1)
    texture = (scene - scene.mean()).flip(-2, -1) * sampler.log_uniform(0.005, 0.3)
    wall = (sampler.uniform(0.1, 0.95) * shade.exp() + texture).clamp(0, 1)
    if sampler.chance(0.5):
        return scene.lerp(wall, torch.sigmoid(300 * sampler.field(_CROP, sampler.integer(2, 5))))
    for _ in range(sampler.integer(1, 4)):
        top, left, height, width = (sampler.integer(20, _CROP // 2) for _ in range(4))
        picture: Any = (..., slice(top, top + height), slice(left, left + width))
        wall[picture] = scene[picture]
    return wall


def _kernel(blind: bool, sampler: Sampler) -> Tensor:
    """One that is given need not be centred, and the shot is then not where the scene is."""
    taps = 2 * round(sampler.log_uniform(4, _WIDEST // 2 - 3)) + 1
    if sampler.chance(0.25):
        line = F.pad(kernels.motion(taps, sampler.uniform(0, 180)), [1] * 4)
        kernel = periodic_blur(line, kernels.gaussian(sampler.uniform(0.3, 0.7), 3))
    else:
        kernel = (soft_tremor if sampler.chance(0.6) else random_kernel)(taps, sampler)
    kernel = normalized(kernel.clamp_min(0).float())
    return centred(kernel[None, None], 2, _WIDEST)[0, 0] if blind or sampler.chance(0.5) else kernel


def _estimate(shot: Shot, kernel: Tensor, sampler: Sampler) -> Tensor:
    """The last steps of a search, if any, from a kernel that is nearly right."""
    estimate = guessed(kernel, 1, sampler)
    if sampler.chance(0.5):
        estimate = Level(grey(shot), 1, _WIDEST).settled(estimate, 2).kernel
    return centred(estimate, 1, _WIDEST)


def _field(kernel: Tensor, sampler: Sampler) -> KernelField:
    """A grid takes other solves, which leave other faults."""
    if max(kernel.shape) > _WIDEST_IN_GRID or sampler.chance(0.75):
        return KernelField.uniform(kernel)
    return uneven(kernel, (0.98, 1.0), SIDE, sampler)
