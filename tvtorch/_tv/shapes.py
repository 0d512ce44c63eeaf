"""What a trial solution shows of its objects' shapes, which held-out pixels hardly tell."""

import torch.nn.functional as F
from torch import Tensor

from tvtorch._tv.task import Task

_THICK = 1.6
# A thread has at most 0.75 of a point's fineness. So may stars on a nebula, but they are peaked.
_FINE, _FAIRLY_FINE, _PEAKED = 0.78, 0.6, 0.35


def is_solid(x: Tensor, task: Task) -> bool:
    """Whether the objects have flat tops."""
    return bool(_flatness(x, task) > 0.02 + 0.75 ** (max(task.blur.ndim - 1, 1) / 2))


def is_thick(x: Tensor, task: Task) -> bool:
    """Whether the objects' volume is much more than their surface, in pixels."""
    light = _light(x, task)
    surface = sum(light.square().diff(dim=axis).abs().sum() for axis in _axes(task)) / 2
    return bool(light.square().sum() > _THICK * surface)


def is_point_like(x: Tensor, blurred: Tensor, task: Task) -> bool:
    """Whether the blurred solution is nearly as fine as the blur of one pixel."""
    axes, blurs = _axes(task), task.blur.points
    point = blurs[0].detach() if blurs else blurred.new_ones([1] * len(axes))
    point = F.pad(point, [2, 2] * len(axes))
    least = _FAIRLY_FINE if _flatness(x, task) < _PEAKED else _FINE
    return bool(_fineness(blurred, axes) > least * _fineness(point, axes))


def _flatness(x: Tensor, task: Task) -> Tensor:
    """It is 1 where all objects have one level, and less for a thread."""
    light = _light(x, task)
    return light.square().mean().square() / (light.mean() * (light**3).mean())


def _fineness(x: Tensor, axes: range) -> Tensor:
    """The power of the second differences over that of the first."""
    slopes = [(x / x.abs().max()).diff(dim=axis) for axis in axes]
    bends = [slope.diff(dim=axis) for slope in slopes for axis in axes]
    return _power(bends) / _power(slopes)


def _power(parts: list[Tensor]) -> Tensor:
    return sum((part.square().sum() for part in parts), parts[0].new_zeros(()))


def _light(x: Tensor, task: Task) -> Tensor:
    """From 0 at the darkest tenth to 1."""
    light = x if task.given.background is None else x - task.given.background
    light = (light - light.flatten().kthvalue(light.numel() // 10 + 1).values).clamp_min(0)
    return light / light.max()


def _axes(task: Task) -> range:
    return range(-task.blur.ndim, 0)
