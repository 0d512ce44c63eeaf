"""Generated shots that one blur may not explain, each with a kernel that a search might end at."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.support import centred, zoomed
from tvtorch._photo.pyramid import grey
from tvtorch._photo.shot import Shot, measured
from tvtorch._training.blurs import (
    periodic_blur,
    random_kernel,
    soft_tremor,
    through_lens,
)
from tvtorch._training.exposures import bent_blur, filed, lit
from tvtorch._training.guesses import guessed, uneven
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_print, random_scene

SIDE, _WIDEST = 160, 45
_CROP = SIDE + _WIDEST + 5
_SEEN: Any = (None, ..., *[slice((_CROP - SIDE) // 2, (_CROP + SIDE) // 2)] * 2)


class Mixed(NamedTuple):
    shot: Shot
    field: KernelField
    sharp: Tensor  # The values that a steady camera would have given.
    kernel: Tensor  # The background's.
    foreign: Tensor  # From 0 to 1: where the shot does not have the blur that was sought.


def random_mixed(images: Sequence[Tensor], sampler: Sampler) -> Mixed:
    """A shot with a subject that is not blurred as the rest is, one without, or a sharp one."""
    kind = sampler.uniform(0, 1)
    shallow, layered, mild, steady = kind < 0.22, kind < 0.42, 0.42 < kind < 0.6, kind > 0.92
    light = _scene(images, sampler)
    kernel, shaken = (_mild_blur(sampler), False) if mild else _blur(shallow, sampler)
    if shaken and sampler.chance(0.5):
        light = through_lens(light, sampler)
    light, true = lit(light, sampler), torch.ones(1, 1) if steady else kernel
    bend = sampler.uniform(0.55, 1.15) if sampler.chance(0.35) else 1.0
    blurred = bent_blur(light, true, bend, 0.45 * shaken, sampler)
    foreign = torch.zeros(1, _CROP, _CROP)
    if layered:
        light, blurred, foreign = _with_subject(light, blurred, kernel, shaken, images, sampler)
    values, sharp, curve = filed(light, blurred, sampler)
    shot = measured(values[_SEEN], curve)
    shot, sharp = grey(shot), grey(shot._replace(image=sharp[_SEEN])).image

    # A search can end between two blurs, or take the scene's own softness for more blur.
    zoom = sampler.uniform(0.25, 1) if (shallow or steady) and sampler.chance(0.55) else 1.0
    if zoom == 1 and max(kernel.shape) < _WIDEST / 2 and sampler.chance(0.15):
        zoom = sampler.uniform(1.4, 2.5)
    field = _estimate(shot, zoomed(kernel[None, None], zoom)[0, 0], sampler)
    foreign = torch.ones_like(sharp) if steady or zoom > 1 else foreign[_SEEN]
    return Mixed(shot, field, sharp, true[None, None], foreign)


def _scene(images: Sequence[Tensor], sampler: Sampler) -> Tensor:
    scene = _plain_scene(images, sampler)
    return _with_stripes(scene, sampler) if sampler.chance(0.22) else scene


def _plain_scene(images: Sequence[Tensor], sampler: Sampler) -> Tensor:
    """Any crop, since a sky is judged too, or one of the bold grey scenes, with a tint."""
    if sampler.chance(0.6):
        image = images[sampler.integer(0, len(images) - 1)]
        side = round(_CROP / (sampler.uniform(1, 2) if sampler.chance(0.25) else 1))
        top, left = (sampler.integer(0, max(n - side, 0)) for n in image.shape[1:])
        crop = image[None, :, top : top + side, left : left + side] / 255
        return F.interpolate(crop, (_CROP, _CROP), mode="bicubic")[0].clamp(0, 1)
    scene = random_print(_CROP, sampler) if sampler.chance(0.25) else None
    scene = random_scene(images, _CROP, sampler) if scene is None else scene
    return (scene * (0.1 * sampler.normal(3, 1, 1)).exp()).clamp(0, 1)


def _with_stripes(scene: Tensor, sampler: Sampler) -> Tensor:
    """Or checks, on a part of it, as on cloth or a fence. Restored, they look much like ringing."""
    ink = _stripes(sampler)
    ink = ink.maximum(_stripes(sampler)) if sampler.chance(0.2) else ink
    cloth = scene.lerp(torch.tensor(sampler.uniform(0.3, 0.95)), sampler.uniform(0, 1)) * (1 - ink)
    place = sampler.field(_CROP, sampler.integer(3, 5))
    return scene.lerp(cloth, torch.sigmoid(sampler.log_uniform(10, 100) * place))


def _stripes(sampler: Sampler) -> Tensor:
    places, angle = torch.arange(_CROP), sampler.uniform(0, math.pi)
    across = places[:, None] * math.cos(angle) + places * math.sin(angle)
    across = across + sampler.log_uniform(0.5, 15) * sampler.field(_CROP, sampler.integer(3, 8))
    wave = (2 * math.pi * across / sampler.log_uniform(3.5, 20)).sin() + sampler.uniform(-0.7, 0.7)
    return torch.sigmoid(sampler.uniform(2, 8) * wave) * sampler.uniform(0.25, 1)


def _blur(defocused: bool, sampler: Sampler) -> tuple[Tensor, bool]:
    """A kernel about its centre of mass, and whether it may be a path."""
    shaken = not defocused and sampler.chance(0.87)
    taps = 2 * round(sampler.log_uniform(3.5, _WIDEST // 2 - 2)) + 1
    if shaken and sampler.chance(0.6):
        kernel = soft_tremor(taps, sampler)
    elif shaken:
        kernel = random_kernel(taps, sampler)
    elif sampler.chance(0.6):
        kernel = kernels.disk(sampler.log_uniform(1.8, 9))
    else:
        kernel = kernels.gaussian(sampler.log_uniform(1.1, 3.5))
    return centred(kernel.clamp_min(0).float()[None, None], 2, _WIDEST)[0, 0], shaken


def _mild_blur(sampler: Sampler) -> Tensor:
    """Without these, every small kernel would be a wrong one."""
    if sampler.chance(0.3):
        kernel = kernels.gaussian(sampler.uniform(0.8, 1.6))
    elif sampler.chance(0.3):
        kernel = kernels.motion(sampler.uniform(3, 8), sampler.uniform(0, 180))
    else:
        kernel = random_kernel(2 * sampler.integer(2, 4) + 1, sampler)
    return centred(kernel.float()[None, None], 2, _WIDEST)[0, 0]


def _with_subject(
    light: Tensor,
    blurred: Tensor,
    kernel: Tensor,
    shaken: bool,
    images: Sequence[Tensor],
    sampler: Sampler,
) -> tuple[Tensor, Tensor, Tensor]:
    """It is sharp, less blurred than the rest, or in motion. Its outline is crisp or gradual."""
    field = sampler.field(_CROP, sampler.integer(3, 8))
    field = field - field[::4, ::4].quantile(sampler.uniform(0.4, 0.95))
    mask = torch.sigmoid(sampler.log_uniform(5, 100) * field)
    subject = light if sampler.chance(0.35) else lit(_scene(images, sampler), sampler)
    if sampler.chance(0.3):
        subject = periodic_blur(subject, kernels.gaussian(sampler.uniform(0.4, 1.0)))
    light = light.lerp(subject, mask)
    if sampler.chance(0.5 if shaken else 0.8):
        return light, blurred.lerp(subject, mask), mask[None]
    if sampler.chance(0.3):
        own = zoomed(kernel[None, None], sampler.uniform(0.15, 0.6))[0, 0]
    else:
        own = kernels.motion(sampler.uniform(4, 30), sampler.uniform(0, 180))
    cover = periodic_blur(mask[None], own)
    return light, blurred * (1 - cover) + periodic_blur(mask * subject, own), cover


def _estimate(shot: Shot, start: Tensor, sampler: Sampler) -> KernelField:
    """The estimator's steps fit a kernel to the shot. A grid takes the other solve."""
    kernel = guessed(start, 2, sampler)
    if steps := sampler.integer(0, 2):
        kernel = Level(shot, 1, _WIDEST).advanced(kernel, steps).kernel
    kernel = centred(kernel, 1, _WIDEST)
    if sampler.chance(0.8):
        return KernelField.uniform(kernel)
    return uneven(kernel, (0.9, 1.1), SIDE, sampler)
