"""Colour with the fine detail that real surfaces have, and that JPEG files have lost."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._training.sampler import Sampler

# Ratios of colours are taken above this level of black, below which they are mostly noise.
_BLACK = 0.03


def recolored(scene: Tensor, other: Tensor, sampler: Sampler) -> Tensor:
    """An RGB scene in stronger colours, whose pattern may come from another scene.

    JPEG adds the same detail to every channel. But shading multiplies a surface's colour, so the
    detail of a red surface is mostly in the red channel, and paint has edges as sharp as any.
    """
    grey = scene.mean(0) + _BLACK
    smooth = softened(scene, sampler.uniform(0.3, 0.9)) + _BLACK
    hue = (smooth / smooth.mean(0)).log()
    hue = hue[torch.randperm(3, generator=sampler.generator)] if sampler.chance(0.6) else hue
    hue = hue - sampler.uniform(0, 1) * hue.mean((1, 2), keepdim=True)
    hue = sampler.uniform(1, 2.5) * hue + sampler.uniform(0, 0.5) * sampler.normal(3, 1, 1)
    if sampler.chance(0.5):
        hue = hue + _paint(grey if sampler.chance(0.5) else other.mean(0), sampler)
    if sampler.chance(0.25):
        # Film and sensors leave each channel a grain of its own.
        hue = hue + sampler.uniform(0, 0.025) * sampler.normal(*hue.shape)
    color = hue.exp()
    color = color / color.mean(0)
    color = color / color.amax(0).pow(sampler.uniform(0.5, 1))
    return (grey * color - _BLACK).clamp(0, 1)


def saturated(scene: Tensor, sampler: Sampler) -> Tensor:
    """The scene as slide film or a camera's colour matrix makes it, in other hues.

    That acts on light, so it drives the weak channels of a strong colour down to black.
    """
    power, angle = sampler.uniform(1, 2.2), sampler.uniform(0, 2 * math.pi)
    light = (scene + _BLACK) ** power
    # Most of the overall tint goes first, or the result would be all of one hue.
    tint = light.mean((1, 2), keepdim=True) ** sampler.uniform(0.6, 1)
    light = light * ((0.05 * power * sampler.normal(3, 1, 1)).exp() / tint)
    grey = light.mean(0)
    hue, beside = light - grey, (light.roll(1, 0) - light.roll(-1, 0)) / math.sqrt(3)
    hue = math.cos(angle) * hue + math.sin(angle) * beside
    floor = grey * sampler.log_uniform(0.03, 0.3)
    gain = (power * sampler.uniform(0.1, 0.4) / (hue / grey).std().clamp_min(1e-3)).clamp(1, 4)
    light = floor * F.softplus((grey + gain * hue) / floor)
    scene = light ** (1 / power)
    return (scene * sampler.uniform(0.75, 1.15) / scene.max() - _BLACK).clamp(0, 1)


def patchwork(scene: Tensor, other: Tensor, sampler: Sampler) -> Tensor:
    """Patches of strong colour with sharp outlines, as of petals or cloth, over the scene.

    Each has the outline of one part of these scenes, and the shading of another.
    """

    def part() -> Tensor:
        image = (scene if sampler.chance(0.5) else other).rot90(sampler.integer(0, 3), (1, 2))
        return image.mT if sampler.chance(0.5) else image

    result = scene
    for _ in range(sampler.integer(2, 5)):
        height = softened(part()[1], sampler.log_uniform(0.8, 4))
        height = (height - height.mean()) / (height.std() + 1e-3) * sampler.uniform(-1, 1)
        height = height + 0.4 * sampler.field(len(height), sampler.integer(3, 14))
        inside = (height - sampler.uniform(0, 0.7)) / (torch.hypot(*torch.gradient(height)) + 1e-3)
        texture = part() + _BLACK
        texture = texture / texture.mean((1, 2), keepdim=True)
        color = torch.rand(3, 1, 1, generator=sampler.generator) ** 1.5
        color = color * sampler.uniform(0.4, 0.95) / color.max()
        # A weak channel shows gloss and shadows more, against its level, than a strong one does.
        fill = (
            color + (texture - 1) * sampler.uniform(0.2, 1) * color ** sampler.uniform(0.3, 1) / 2
        )
        result = result.lerp(fill, torch.sigmoid(sampler.log_uniform(1.3, 4) * inside))
    return result.clamp(0, 1)


def softened(scene: Tensor, sigma: float) -> Tensor:
    """A square scene under a Gaussian blur, which at this size is fastest as two matrices."""
    places = torch.arange(scene.shape[-1])
    blur = (-0.5 * ((places[:, None] - places) / sigma).square().clamp_max(40)).exp()
    blur = blur / blur.sum(1, keepdim=True)
    return blur @ scene @ blur.T


def _paint(pattern: Tensor, sampler: Sampler) -> Tensor:
    """The logarithm of a colour that follows the pattern's level."""
    level = ((pattern - pattern.mean()) / (pattern.std() + _BLACK)).tanh()
    phases = 2 * math.pi * torch.rand(3, 1, 1, generator=sampler.generator)
    return sampler.uniform(0.15, 0.9) * torch.sin(sampler.uniform(0.7, 2.2) * level + phases)
