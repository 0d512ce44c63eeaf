"""Batches of generated shots for `KernelNet`, each of a fixed shape, with their true kernels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch import kernels
from tvtorch._backends import choice
from tvtorch._operators.boundary import pad_to
from tvtorch._operators.grid import GridBlur
from tvtorch._photo import camera
from tvtorch._photo.blind.support import centred, normalized
from tvtorch._photo.shot import Shot, measured, stacked
from tvtorch._photo.tone import LINEAR, SRGB, Curve, to_linear
from tvtorch._tensors import cropped
from tvtorch._training.blurs import (
    periodic_blur,
    random_dwell,
    random_kernel,
    through_lens,
    trail,
    tremor_path,
)
from tvtorch._training.exposures import at_night, bent_blur, sensed
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_print, random_scene

# The cells to a side: at which the true kernels are given, and with which a roll is rendered.
_CELLS, _RENDERED_CELLS = 4, 6


class Format(NamedTuple):
    """The shapes of a batch, and the levels of the pyramid on which it is searched."""

    shots: int
    side: int
    reach: tuple[int, int]  # The most by which the blur moves a point, down and across.
    levels: range
    in_patches: bool = False  # Whether each shot is cut into four, as for a camera's path.


class Shots(NamedTuple):
    shot: Shot
    sharp: Tensor  # The light that a steady camera would have had.
    kernels: Tensor  # (B, places, h, w), from all over each shot.

    def to(self, device: torch.device) -> "Shots":
        return self._mapped(lambda value: value.to(device, non_blocking=True))

    def mirrored(self, axis: int) -> "Shots":
        return self._mapped(lambda value: value.flip(axis))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Shots":
        return Shots(self.shot.map(function), function(self.sharp), function(self.kernels))


@torch.no_grad()
def random_shots(images: Sequence[Tensor], form: Format, seed: int) -> Shots:
    sampler = Sampler(seed)
    # Each process that draws batches would otherwise compile the kernels of the CPU.
    with choice.plain():
        drawn = [_shot(images, form, sampler) for _ in range(form.shots)]
    shots, sharp, grids = zip(*drawn, strict=True)
    curves = Curve(torch.tensor([shot.curve.power for shot in shots]).view(-1, 1, 1, 1))
    shot, light, grid = stacked(shots)._replace(curve=curves), torch.cat(sharp), torch.stack(grids)
    if form.in_patches:
        shot, light = shot.map(_quartered), _quartered(light)
        grid = _quartered(grid.flatten(3).movedim(3, 1)).movedim(1, 3).unflatten(3, grid.shape[3:])
    return Shots(shot, light, grid.flatten(1, 2))


def _quartered(values: Tensor) -> Tensor:
    """The four quarters of each image, one after another. They share its measurements."""
    if values.shape[-1] == 1:
        return values.repeat_interleave(4, 0)
    quarters = [part for half in values.chunk(2, -2) for part in half.chunk(2, -1)]
    return torch.stack(quarters, 1).flatten(0, 1)


def _shot(images: Sequence[Tensor], form: Format, sampler: Sampler) -> tuple[Shot, Tensor, Tensor]:
    """A shot, its sharp light, and its ``(rows, columns, h, w)`` kernels."""
    curve, margin = LINEAR if sampler.chance(0.45) else SRGB, max(form.reach)
    crop, shaken = 8 * math.ceil((form.side + 2 * margin) / 8), sampler.chance(0.62)
    light = _light(images, crop, curve, shaken, sampler)
    bend = sampler.uniform(0.65, 1.15) if sampler.chance(0.3) else 1.0
    if shaken and sampler.chance(0.65 if form.in_patches else 0.3):
        roll = sampler.log_uniform(0.05, 0.6) * (1 if form.in_patches else 2)
        places = torch.cat([_centres(_CELLS), _centres(_RENDERED_CELLS) * crop / form.side])
        true, rendered = _shakes(places, roll, form, sampler).split([_CELLS**2, _RENDERED_CELLS**2])
        blur = GridBlur(rendered.unflatten(0, (_RENDERED_CELLS, -1)))
        blurred = blur(light**bend).clamp_min(0) ** (1 / bend)
    else:
        true = _shakes(torch.zeros(1, 2), 0, form, sampler) if shaken else _other(form, sampler)
        blurred = bent_blur(light, true[0], bend, 0.15 * bool(true.max() < 1), sampler)
    jpeg = sampler.chance(0.8 if curve is SRGB else 0.15)
    values = sensed(blurred, curve, sampler)
    values = camera.compressed(values, sampler.integer(65, 98) if jpeg else None)
    box = [form.side] * 2, [(crop - form.side) // 2] * 2
    # A search leaves out a subject, and an area that is blown out.
    valid = sampler.field(form.side, 4) < (0.5 if sampler.chance(0.05) else math.inf)
    shot = measured(cropped(values, *box)[None], curve)._replace(valid=valid[None, None])
    grid = true.expand(_CELLS**2, -1, -1).unflatten(0, (_CELLS, _CELLS))
    return shot, cropped(light, *box)[None], grid


def _light(
    images: Sequence[Tensor], crop: int, curve: Curve, shaken: bool, sampler: Sampler
) -> Tensor:
    scene = random_print(crop, sampler) if sampler.chance(0.12) else None
    light = (random_scene(images, crop, sampler) if scene is None else scene).clamp(0, 1)[None]
    if shaken and sampler.chance(0.6):
        # A path is thin. What widens it is the lens, which a steady photograph would have too.
        light = through_lens(light, sampler)
    light = to_linear(light) if curve is SRGB or sampler.chance(0.3) else light
    if sampler.chance(0.3 if curve is SRGB else 0.1):
        return at_night(light, sampler)
    return light * (sampler.uniform(1, 2) if sampler.chance(0.15) else 1)


def _centres(cells: int) -> Tensor:
    """From -1 to 1 each way."""
    centres = (2 * torch.arange(cells) + 1) / cells - 1
    return torch.cartesian_prod(centres, centres)


def _shakes(places: Tensor, roll: float, form: Format, sampler: Sampler) -> Tensor:
    """The kernels of one shake, whose roll moves a side by about this share of the rest."""
    poses = tremor_path(24 * max(form.reach), 3, sampler)
    dwell = random_dwell(len(poses), sampler)
    poses = poses - (dwell * poses).sum(0) / dwell.sum()
    shifts = poses[:, :2] + roll * poses[:, 2:] * (places.flip(1) * torch.tensor([1, -1]))[:, None]
    room = (torch.tensor(form.reach) - 1) / shifts.abs().amax((0, 1))
    shifts = shifts * room.min() * sampler.uniform(0.55, 1)
    trails = trail(shifts, dwell, [2 * reach + 1 for reach in form.reach])
    # A sensor spreads even a point.
    spot = kernels.gaussian(sampler.uniform(0.2, 0.55), 3)
    return normalized(periodic_blur(trails, spot).clamp_min(0))


def _other(form: Format, sampler: Sampler) -> Tensor:
    """No blur, softness, defocus, straight motion or a random walk, as ``(1, h, w)``."""
    reach = min(form.reach)
    if sampler.chance(0.16):
        kernel = torch.ones(1, 1)
    elif sampler.chance(0.15):
        kernel = kernels.gaussian(sampler.uniform(1, max(2.6, reach / 5)))
    elif sampler.chance(0.15):
        kernel = kernels.disk(sampler.uniform(1.5, reach / 2 + 1))
    else:
        kernel = random_kernel(2 * sampler.integer(max(reach // 2, 3), reach) + 1, sampler)
    kernel = centred(normalized(kernel.clamp_min(0).float())[None, None], 2, 2 * reach + 1)[0]
    origin = tuple(n - side // 2 for n, side in zip(form.reach, kernel.shape[1:], strict=True))
    return pad_to(kernel, tuple(2 * n + 1 for n in form.reach), origin)
