"""Restoring a shot whose blur is known: tile by tile, the solve in light and then the network."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._net.graphics import ripple
from tvtorch._net.layer import DeconvNet
from tvtorch._net.one_kernel import restore_tiles
from tvtorch._operators.color import from_opponent
from tvtorch._operators.field import KernelField
from tvtorch._photo.assessment import Assessment
from tvtorch._photo.linear_light import LAMP, ROUNDS, Light, solve_light
from tvtorch._photo.planes import Planes, consistent_planes, is_color, refined
from tvtorch._photo.shot import Shot
from tvtorch._photo.weights import packaged
from tvtorch._tensors import divide
from tvtorch._types import TileSize

METHODS = ("net", "tv")
_USUAL_TILE = 1024


class Restored(NamedTuple):
    values: Tensor  # From 0 to white.
    residuals: Tensor  # (iterations, B), the greatest among the tiles.

    @classmethod
    def idle(cls, shot: Shot) -> "Restored":
        """Under no blur, the light is the shot's own."""
        values = shot.curve.encode(shot.curve.decode(shot.image))
        return cls(values, shot.image.new_zeros(sum(ROUNDS), len(shot.image)))


def restore(assessment: Assessment, method: str, tile: TileSize | None, progress: bool) -> Restored:
    shot, field = assessment.to_solve(), assessment.field
    shape, given = shot.image.shape, Restored.idle(shot).values
    # An operator of no known kind takes the whole batch for each tile.
    local = field.exact is None
    tile = tile or (max(_USUAL_TILE, 10 * max(field.taps)) if local else None)
    residuals = shot.image.new_zeros(sum(ROUNDS), shape[0])

    def solve(part: Tile) -> Tensor:
        x, moved = _restore_tile(shot.cut(part), field.cut(part), method)
        own = residuals[:, slice(*part.spans[0].own)]
        own.copy_(own.maximum(moved))
        return x

    values = blended(tiles(shape, field.taps, tile, 3, group=local), solve, progress)
    return Restored(values.lerp(given, assessment.verdict.kept), residuals)


def _restore_tile(shot: Shot, field: KernelField, method: str) -> tuple[Tensor, Tensor]:
    light = solve_light(shot, field, lamp=_lamp(shot))
    x = shot.curve.encode(light.frame.crop(light.x))
    if method == "net":
        sharper = _by_network(shot, field, light)
        x = sharper.lerp(x, _share_of_tv(x, sharper, shot))
    return x.clamp_min(0).minimum(shot.ceiling.clamp_min(1)), light.residuals


def _by_network(shot: Shot, field: KernelField, light: Light) -> Tensor:
    """The mean of two passes. The second, of the brightness alone, is turned and starts closer."""
    color = is_color(shot.image, field)
    first = _sharpened(consistent_planes(shot, field, light))
    closer = refined(light, shot, from_opponent(first) if color else first)
    count = 1 if color else first.shape[1]
    image, fields, noise = consistent_planes(shot, field, closer)
    fields = [own.mirrored(image.shape[-2:]) for own in fields[:count]]
    second = _sharpened(Planes(image[:, :count].flip(-2, -1).mT, fields, noise)).mT.flip(-2, -1)
    x = torch.cat([(first[:, :count] + second) / 2, first[:, count:]], 1)
    return from_opponent(x) if color else x


def _lamp(shot: Shot) -> Tensor | float:
    """The flatter the curve, the more of an ordinary scene lies above half of white."""
    return LAMP + (1 - LAMP) * (2.4 - shot.curve.power) / 1.4


def _share_of_tv(tv: Tensor, net: Tensor, shot: Shot) -> Tensor:
    """All of it on a graphic, where the network leaves ripples, and some at very low noise."""
    calm, rippled = (ripple(x.mean(1, keepdim=True)) for x in (tv, net))
    graphic = ((divide(rippled, calm + 1e-3) - 1.8) / 0.7).minimum((0.12 - calm) / 0.02)
    quiet = 0.65 * ((0.0036 - shot.noise) / 0.0006).clamp(0, 1)
    return graphic.maximum(quiet).clamp_max(1)


def _sharpened(planes: Planes) -> Tensor:
    net, results = packaged(DeconvNet, planes.image), []
    for y, field, noise in zip(
        planes.image.split(1, 1), planes.fields, planes.noise.split(1, 1), strict=False
    ):
        restore = partial(restore_tiles, net, tile=None, correct=True)
        if not field.varies:
            results.append(restore(y, field.middle(), noise)[0])
            continue
        each = zip(y.split(1), field.each(len(y)), noise.split(1), strict=True)
        results.append(torch.cat([restore(v, f.middle(), n, varying=f)[0] for v, f, n in each]))
    return torch.cat(results, 1)
