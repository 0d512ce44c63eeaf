"""Training pairs for the network inside `deblur`: a camera's file, after the solve in light."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.color import to_opponent
from tvtorch._photo import camera
from tvtorch._photo.light import solve_light
from tvtorch._photo.planes import consistent_planes
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import LINEAR, SRGB, to_linear, to_srgb
from tvtorch._training.blurs import drifting_blur, periodic_blur, random_kernel
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_color_scene, random_graphic, random_scene
from tvtorch._training.synthesis import Synthesis


class PhotographSynthesis(Synthesis):
    """The noise levels serve the pairs in linear light. The others have a sensor's own."""

    @torch.no_grad()
    def _pair(self, images: Sequence[Tensor], side: int, sampler: Sampler) -> tuple[Tensor, ...]:
        kernel = random_kernel(side, sampler) if self.kernel is None else self.kernel
        kernel, scene = kernel / kernel.sum(), self._scene(images, sampler).clamp(0, 1)
        blur = drifting_blur if sampler.chance(0.4) else lambda x, k, _: periodic_blur(x, k)
        if sampler.chance(0.22):
            curve, noise = LINEAR, sampler.log_uniform(*self.noise) * sampler.normal(*scene.shape)
            values = camera.compressed(blur(scene, kernel, sampler) + noise, None)
        else:
            curve, light = SRGB, to_linear(scene)
            if sampler.chance(0.35):
                light = light * sampler.uniform(0.1, 0.6)
                light = camera.with_lamps(light, sampler.integer(1, 5), sampler.generator)
            # A camera's tone curve is not quite that of sRGB.
            bend = sampler.uniform(0.7, 1.1) if sampler.chance(0.25) else 1.0
            blurred = blur(light**bend, kernel, sampler).clamp_min(0) ** (1 / bend)
            values = camera.exposed(blurred, sampler.log_uniform(3000, 200_000), sampler.generator)
            quality = sampler.integer(50, 99) if sampler.chance(0.8) else None
            scene, values = to_srgb(light.clamp(0, 1)), camera.compressed(values, quality)
        seen: Any = (..., *(slice((n - 1) // 2, self.crop - n // 2) for n in kernel.shape))
        shot, kernel = measured(values[seen][None], curve), kernel[None, None]
        planes = consistent_planes(shot, kernel, solve_light(shot, kernel))

        color = len(scene) == 3
        plane = sampler.integer(0, 2) if color else 0
        kernel = planes.kernel[0, plane] if color else F.pad(kernel[0, 0], [2] * 4)
        sharp = (to_opponent(scene) if color else scene)[seen][plane]
        return sharp, planes.image[0, plane], kernel, planes.noise[0, plane]

    def _scene(self, images: Sequence[Tensor], sampler: Sampler) -> Tensor:
        if sampler.chance(0.2):
            return random_color_scene(images, self.crop, sampler)
        if sampler.chance(0.05):
            return random_graphic(self.crop, sampler)[None]
        return random_scene(images, self.crop, sampler)[None]
