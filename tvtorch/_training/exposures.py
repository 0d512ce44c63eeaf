"""From the light of a generated scene to a camera's file, for the networks that read estimates."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._photo import camera
from tvtorch._photo.tone import LINEAR, SRGB, Curve, to_linear
from tvtorch._training.blurs import drifting_blur, periodic_blur
from tvtorch._training.sampler import Sampler


def at_night(light: Tensor, sampler: Sampler) -> Tensor:
    light = light * sampler.log_uniform(0.05, 0.7)
    return camera.with_lamps(light, sampler.integer(2, 14), sampler.generator)


def lit(scene: Tensor, sampler: Sampler) -> Tensor:
    """By day, at night among lamps, or overexposed."""
    light = to_linear(scene)
    if sampler.chance(0.2):
        return at_night(light, sampler)
    return light * (sampler.log_uniform(1, 4) if sampler.chance(0.2) else 1)


def bent_blur(light: Tensor, kernel: Tensor, bend: float, drift: float, sampler: Sampler) -> Tensor:
    """The tone curve is off by the power ``bend``, and the kernel drifts with this chance."""
    if len(kernel) > 8 and sampler.chance(drift):
        blurred = drifting_blur(light**bend, kernel, sampler)
    else:
        blurred = periodic_blur(light**bend, kernel)
    return blurred.clamp_min(0) ** (1 / bend)


def sensed(light: Tensor, curve: Curve, sampler: Sampler) -> Tensor:
    """The values under this curve, with their noise."""
    if curve is not LINEAR:
        return camera.exposed(light, sampler.log_uniform(1500, 100_000), sampler.generator)
    # Demosaicing leaves noise that neighbours share.
    grain = kernels.gaussian(sampler.uniform(0.4, 0.8) if sampler.chance(0.35) else 0.1, 5)
    noise = periodic_blur(sampler.normal(*light.shape), grain / grain.norm())
    return light + sampler.log_uniform(0.001, 0.012) * noise


def filed(light: Tensor, blurred: Tensor, sampler: Sampler) -> tuple[Tensor, Tensor, Curve]:
    """The file's values, those that a steady camera would have given, and their curve."""
    curve = LINEAR if sampler.chance(0.25) else SRGB
    if sampler.chance(0.2):
        light, blurred = light[1:2], blurred[1:2]
    values = sensed(blurred, curve, sampler)
    values, sharp = _processed(torch.stack([values, curve.encode(light.clamp(0, 1))]), sampler)
    jpeg = sampler.chance(0.85 if curve is SRGB else 0.3)
    return camera.compressed(values, sampler.integer(65, 98) if jpeg else None), sharp, curve


def _processed(values: Tensor, sampler: Sampler) -> Tensor:
    """A camera may smooth the noise away, and sharpen what is left."""
    if sampler.chance(0.2):
        smooth = periodic_blur(values, kernels.gaussian(sampler.uniform(0.6, 1.5)))
        values = smooth + F.softshrink(values - smooth, sampler.log_uniform(0.002, 0.015))
    if sampler.chance(0.3):
        smooth = periodic_blur(values, kernels.gaussian(sampler.uniform(0.7, 2)))
        values = values + sampler.uniform(0.2, 1.2) * (values - smooth)
    return values.clamp(0, 1)
