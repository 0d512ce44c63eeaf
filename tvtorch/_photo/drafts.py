"""Two restorations of a shot, TV's and the network's, with some signs of where each has erred."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._net.layer import DeconvNet
from tvtorch._net.one_kernel import restore_tiles
from tvtorch._operators.color import from_opponent
from tvtorch._operators.field import KernelField
from tvtorch._photo.linear_light import Light
from tvtorch._photo.planes import Planes, consistent_planes, is_color, refined, residual_of
from tvtorch._photo.pyramid import even
from tvtorch._photo.shot import Shot
from tvtorch._photo.weights import packaged
from tvtorch._tensors import cropped

# Halving an image would halve white noise, but that of colour is coarse, and some detail aliases.
_COARSE_NOISE = 0.75


class Drafts(NamedTuple):
    """Each has the shot's shape and units."""

    tv: Tensor
    net: Tensor
    tv_residual: Tensor
    net_residual: Tensor
    discord: Tensor  # How far the network's first pass is from the mean of both.
    trust: Tensor


def shown(light: Light, shot: Shot) -> Tensor:
    return shot.bounded(shot.curve.encode(light.frame.crop(light.x)))


def drafted(shot: Shot, field: KernelField, light: Light) -> Drafts:
    """The network makes two passes. The second, of the brightness, is turned and starts closer."""
    color = is_color(shot.image, field)
    count = 1 if color else shot.image.shape[1]
    first = _sharpened(consistent_planes(shot, field, light), color and shot.blind)
    once = from_opponent(first) if color else first
    closer = refined(light, shot, once)
    image, fields, noise = consistent_planes(shot, field, closer)
    fields = [own.mirrored(image.shape[-2:]) for own in fields[:count]]
    turned = Planes(image[:, :count].flip(-2, -1).mT, fields, noise)
    second = _sharpened(turned, False).mT.flip(-2, -1)
    both = torch.cat([(first[:, :count] + second) / 2, first[:, count:]], 1)
    net = shot.bounded(from_opponent(both) if color else both)
    trust = light.frame.crop(light.trust)
    before, after = (trust * residual_of(one, shot) for one in (light, closer))
    return Drafts(shown(light, shot), net, before, after, shot.bounded(once) - net, trust)


def _sharpened(planes: Planes, coarse_color: bool) -> Tensor:
    each = zip(planes.image.split(1, 1), planes.fields, planes.noise.split(1, 1), strict=False)
    parts = [(_coarse if i and coarse_color else _whole)(*plane) for i, plane in enumerate(each)]
    return torch.cat(parts, 1)


def _coarse(y: Tensor, field: KernelField, noise: Tensor) -> Tensor:
    """At half the resolution. A camera's colour is no finer, and an estimate is too rough."""
    half = F.interpolate(even(y), scale_factor=0.5, mode="bicubic", antialias=True)
    x = _whole(half, field.halved(), _COARSE_NOISE * noise)
    return cropped(F.interpolate(x, scale_factor=2, mode="bicubic"), y.shape[-2:])


def _whole(y: Tensor, field: KernelField, noise: Tensor) -> Tensor:
    restore = partial(restore_tiles, packaged(DeconvNet, y), tile=None, correct=True)
    if not field.varies:
        return restore(y, field.middle(), noise)[0]
    each = zip(y.split(1), field.each(len(y)), noise.split(1), strict=True)
    return torch.cat([restore(v, f.middle(), n, varying=f)[0] for v, f, n in each])
