"""Training pairs for the network inside `deblur`: a camera's file, after the solve in light."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.color import to_opponent
from tvtorch._operators.field import KernelField
from tvtorch._photo import camera
from tvtorch._photo.blind.network import KernelNet
from tvtorch._photo.blind.support import normalized
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.planes import consistent_planes
from tvtorch._photo.pyramid import grey
from tvtorch._photo.regions import cropped
from tvtorch._photo.shot import Shot, measured
from tvtorch._photo.tone import LINEAR, SRGB, Curve, to_linear, to_srgb
from tvtorch._photo.weights import packaged
from tvtorch._training.alignment import aligned
from tvtorch._training.blurs import (
    drifting_blur,
    mismeasured,
    periodic_blur,
    random_kernel,
    random_tremor,
    through_lens,
)
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_color_scene, random_graphic, random_scene
from tvtorch._training.synthesis import Synthesis

# A kernel is estimated in so many steps, on a shot that has this margin round the pair.
_STEPS, _MARGIN = 4, 24


class PhotographSynthesis(Synthesis):
    """The noise levels serve the pairs in linear light. The others have a sensor's own."""

    @torch.no_grad()
    def _pair(self, images: Sequence[Tensor], side: int, sampler: Sampler) -> tuple[Tensor, ...]:
        blind = self.kernel is None and sampler.chance(0.45)
        margin = _MARGIN if blind else 0
        kernel = random_kernel(side, sampler) if self.kernel is None else self.kernel
        kernel = normalized(F.pad(random_tremor(side - 4, sampler), [2] * 4) if blind else kernel)
        scene = _scene(images, self.crop + 2 * margin, sampler).clamp(0, 1)
        scene = through_lens(scene, sampler) if sampler.chance(0.55 if blind else 0.1) else scene
        scene, values, curve = self._taken(scene, kernel, 0.5 if blind else 0.22, sampler)
        sides = [scene.shape[-1] - n + 1 for n in kernel.shape]
        seen: Any = (..., *(slice((n - 1) // 2, scene.shape[-1] - n // 2) for n in kernel.shape))
        shot, kernel = measured(values[seen][None], curve), kernel[None, None]
        if blind:
            estimate = _estimated(shot, kernel, sampler)
            scene = aligned(scene[None], estimate, kernel)[0]
            shot = cropped(
                shot, (range(margin, sides[0] - margin), range(margin, sides[1] - margin))
            )
            shot, kernel = shot.under_estimate(), estimate
        field = KernelField.uniform(kernel)
        planes = consistent_planes(shot, field, solve_light(shot, field))

        color = len(scene) == 3
        plane = max(sampler.integer(-1, 2), 0) if color else 0
        kernel = planes.fields[plane].middle()[0, 0] if color else F.pad(kernel[0, 0], [2] * 4)
        sharp = F.pad((to_opponent(scene) if color else scene)[seen][plane], [-margin] * 4)
        return sharp, planes.image[0, plane], kernel, planes.noise[0, plane]

    def _taken(
        self, scene: Tensor, kernel: Tensor, share_linear: float, sampler: Sampler
    ) -> tuple[Tensor, Tensor, Curve]:
        """The sharp values, the file's, and their curve."""
        blur = drifting_blur if sampler.chance(0.4) else lambda x, k, _: periodic_blur(x, k)
        if sampler.chance(share_linear):
            noise = sampler.log_uniform(*self.noise) * sampler.normal(*scene.shape)
            return scene, camera.compressed(blur(scene, kernel, sampler) + noise, None), LINEAR
        light = to_linear(scene)
        if sampler.chance(0.35):
            light = light * sampler.uniform(0.1, 0.6)
            light = camera.with_lamps(light, sampler.integer(1, 5), sampler.generator)
        # A camera's tone curve is not quite that of sRGB.
        bend = sampler.uniform(0.7, 1.1) if sampler.chance(0.25) else 1.0
        blurred = blur(light**bend, kernel, sampler).clamp_min(0) ** (1 / bend)
        values = camera.exposed(blurred, sampler.log_uniform(3000, 200_000), sampler.generator)
        quality = sampler.integer(50, 99) if sampler.chance(0.8) else None
        return to_srgb(light.clamp(0, 1)), camera.compressed(values, quality), SRGB


def _scene(images: Sequence[Tensor], side: int, sampler: Sampler) -> Tensor:
    if sampler.chance(0.2):
        return random_color_scene(images, side, sampler)
    if sampler.chance(0.05):
        return random_graphic(side, sampler)[None]
    return random_scene(images, side, sampler)[None]


def _estimated(shot: Shot, truth: Tensor, sampler: Sampler) -> Tensor:
    """The last steps of a search, from about as near as its coarser levels would come."""
    network, kernel = packaged(KernelNet, truth), mismeasured(truth[0, 0], 2, sampler)
    kernel = normalized(periodic_blur(kernel, kernels.gaussian(0.7, 3)).clamp_min(0))[None, None]
    steps = [kernel]
    for _ in range(_STEPS):
        steps.append(network(grey(shot), steps[-1], 1).kernel)
    return (steps[-1] + steps[-2]) / 2
