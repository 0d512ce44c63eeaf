"""From the light of a generated scene to a camera's file, for the networks that read estimates."""

from torch import Tensor

from tvtorch import kernels
from tvtorch._photo import camera
from tvtorch._photo.tone import LINEAR, Curve
from tvtorch._training.blurs import drifting_blur, periodic_blur
from tvtorch._training.sampler import Sampler


def at_night(light: Tensor, sampler: Sampler) -> Tensor:
    light = light * sampler.log_uniform(0.05, 0.7)
    return camera.with_lamps(light, sampler.integer(2, 14), sampler.generator)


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
