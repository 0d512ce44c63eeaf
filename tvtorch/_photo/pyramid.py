"""A shot in grey, at coarser scales."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.shot import Shot
from tvtorch._tensors import cropped, like

RATIO = 0.72
# JPEG keeps this mixture at full resolution.
_LUMA = (0.299, 0.587, 0.114)


def grey(shot: Shot) -> Shot:
    """Channels are mixed as light. A pixel is clipped if any of them is."""
    if shot.image.shape[1] == 1:
        return shot
    channels = shot.values().split(1, 1)
    shares = _LUMA if len(channels) == 3 else [1 / len(channels)] * len(channels)
    light = torch.zeros_like(channels[0])
    for channel, share in zip(channels, shares, strict=True):
        light.add_(shot.curve.decode(channel), alpha=share)
    return shot._replace(
        image=shot.curve.encode(light),
        clipped=shot.clipped.any(1, keepdim=True),
        valid=None if shot.valid is None else shot.valid.all(1, keepdim=True),
    )


def reduced(shot: Shot, scale: float) -> Shot:
    """With ``scale`` times as many pixels each way."""
    if scale == 1:
        return shot
    return shot._replace(
        image=shot.curve.encode(resized(shot.curve.decode(shot.values()), scale)),
        clipped=resized(shot.clipped, scale) > 0.2,
        valid=None if shot.valid is None else resized(shot.valid, scale) > 0.8,
        noise=shot.noise * scale,
    )


def resized(image: Tensor, scale: float) -> Tensor:
    sides = [max(round(side * scale), 1) for side in image.shape[-2:]]
    return F.interpolate(like(image, image), sides, mode="bilinear", antialias=True)


def doubled(half: Tensor, model: Tensor) -> Tensor:
    """With twice as many pixels each way, but no more than the model has."""
    return cropped(F.interpolate(half, scale_factor=2, mode="bilinear"), model.shape[-2:])


def even(image: Tensor) -> Tensor:
    """With its last row or column once more, where that gives an even side."""
    down, across = (side % 2 for side in image.shape[-2:])
    return F.pad(image, (0, across, 0, down), "replicate") if down or across else image
