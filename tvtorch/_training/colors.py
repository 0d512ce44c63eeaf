"""Colour with the fine detail that real surfaces have, and that JPEG files have lost."""

import math

import torch
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.convolution import convolve
from tvtorch._training.sampler import Sampler

# Ratios of colours are taken above this level of black, below which they are mostly noise.
_BLACK = 0.03


def recolored(scene: Tensor, other: Tensor, sampler: Sampler) -> Tensor:
    """An RGB scene in stronger colours, whose pattern may come from another scene.

    JPEG adds the same detail to every channel. But shading multiplies a surface's colour, so the
    detail of a red surface is mostly in the red channel, and paint has edges as sharp as any.
    """
    grey = scene.mean(0) + _BLACK
    smooth = convolve(scene, kernels.gaussian(sampler.uniform(0.3, 0.9)), 2, "reflect") + _BLACK
    hue = (smooth / smooth.mean(0)).log()
    hue = hue[torch.randperm(3, generator=sampler.generator)] if sampler.chance(0.6) else hue
    hue = sampler.uniform(1, 2.5) * hue + sampler.uniform(0, 0.6) * sampler.normal(3, 1, 1)
    if sampler.chance(0.5):
        hue = hue + _paint(grey if sampler.chance(0.5) else other.mean(0), sampler)
    if sampler.chance(0.25):
        # Film and sensors leave each channel a grain of its own.
        hue = hue + sampler.uniform(0, 0.025) * sampler.normal(*hue.shape)
    color = 3 * hue.softmax(0)
    color = color / color.amax(0).pow(sampler.uniform(0.5, 1))
    return (grey * color - _BLACK).clamp(0, 1)


def _paint(pattern: Tensor, sampler: Sampler) -> Tensor:
    """The logarithm of a colour that follows the pattern's level."""
    level = ((pattern - pattern.mean()) / (pattern.std() + _BLACK)).tanh()
    phases = 2 * math.pi * torch.rand(3, 1, 1, generator=sampler.generator)
    return sampler.uniform(0.15, 0.9) * torch.sin(sampler.uniform(0.7, 2.2) * level + phases)
