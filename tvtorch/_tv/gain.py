"""Giving back the light that a prior takes.

Under photon noise, a prior of degree 1 has ``Σx ≈ Σy - γ·prior(x)`` at the minimum. One gain on all
that is above the background mends that.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import divide, last, like
from tvtorch._tv.task import Task

# A smaller loss is left alone, so that a bright image stays the exact minimum.
_NEGLIGIBLE = 0.005
# Surplus light is noise that the background cut off on one side, for which stars should not pay.
_LEAST_GAIN = 0.96
# A smoothing prior takes most from the margin round the frame, which the inside need not repay.
_MOST_FROM_MARGIN = 1.03


def light_sums(task: Task, blurred: Tensor, x: Tensor) -> Tensor:
    """The light above the background, on a first axis: as seen, and in a solution's two forms."""
    image, background = like(task.image, blurred), task.given.background
    counted, saturation = image.new_ones((), dtype=torch.bool), task.options.saturation
    counted = counted if task.weights is None else task.weights > 0
    counted = counted if saturation is None else counted & (image < saturation)
    forms = image, blurred, blurred if task.prior.takes_light else x
    lights = (v if background is None else v - background for v in forms)
    sums = [
        torch.where(counted, v, 0).expand(image.shape).sum(last(task.blur.ndim), keepdim=True)
        for v in lights
    ]
    return torch.stack(sums).sum(1) if task.blur.stacked else torch.stack(sums)


def gain_of(sums: Tensor) -> Tensor:
    seen, kept, inside = sums
    ratio = torch.where((seen > 0) & (kept > 0), divide(seen, kept), 1).clamp(_LEAST_GAIN, 4)
    ratio = (ratio / divide(inside, kept).clamp(1, _MOST_FROM_MARGIN)).maximum(ratio.clamp_max(1))
    return 1 + F.softshrink(ratio - 1, _NEGLIGIBLE)


def amplified(x: Tensor, gain: Tensor, background: Tensor | None) -> Tensor:
    return x * gain if background is None else (x - background) * gain + background
