"""Filling the pixels of an image that have no value."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import divide, like


def interpolated(image: Tensor, valid: Tensor) -> Tensor:
    """Each hole in the last two axes takes the mean of the nearest valid pixels, however far."""
    valid = valid.expand(image.shape)
    known, share = (
        x.reshape(-1, 1, *image.shape[-2:]) for x in (image.where(valid, 0), like(valid, image))
    )
    return _spread(known, share).view(image.shape)


def _spread(known: Tensor, share: Tensor) -> Tensor:
    if known.shape[-2:].numel() == 1:
        return divide(known, share)
    coarse = _spread(*(F.avg_pool2d(x, 2, ceil_mode=True) for x in (known, share)))
    around = F.interpolate(coarse, known.shape[-2:], mode="bilinear")
    return torch.where(share > 0, divide(known, share), around)
