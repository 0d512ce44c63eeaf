"""Restoring a shot whose blur is known: tile by tile, the solve in light and then the network."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._net.graphics import ripple
from tvtorch._net.layer import DeconvNet
from tvtorch._net.one_kernel import restore_tiles
from tvtorch._operators.color import from_opponent
from tvtorch._photo.linear_light import LAMP, ROUNDS, Light, solve_light
from tvtorch._photo.misfit import adapted
from tvtorch._photo.planes import Planes, consistent_planes, is_color, refined
from tvtorch._photo.regions import cropped
from tvtorch._photo.shot import Shot
from tvtorch._photo.tone import Curve
from tvtorch._photo.weights import packaged
from tvtorch._tensors import divide, like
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


def restore(
    shot: Shot, kernels: Tensor, method: str, tile: TileSize | None, progress: bool
) -> Restored:
    """``kernels`` is ``(rows, columns, B or 1, C or 1, h, w)``, for equal cells of the frame."""
    shape, taps, cells = shot.image.shape, kernels.shape[-2:], kernels.shape[:2]
    shot = _adapted(shot, kernels)
    if tile is None and cells.numel() > 1:
        tile = [math.ceil(side / count) for side, count in zip(shape[-2:], cells, strict=True)]
    parts = tiles(shape, taps, tile or max(_USUAL_TILE, 10 * max(taps)), 3, group=True)
    residuals = shot.image.new_zeros(sum(ROUNDS), shape[0])

    def solve(part: Tile) -> Tensor:
        kernel = part.cut(kernels[_cell(part, cells)], 2)
        x, moved = _restore_tile(shot.cut(part), kernel, method)
        own = residuals[:, slice(*part.spans[0].own)]
        own.copy_(own.maximum(moved))
        return x

    return Restored(blended(parts, solve, progress), residuals)


def _adapted(shot: Shot, kernels: Tensor) -> Shot:
    """Each image by its middle cell."""
    (rows, columns), (height, width) = kernels.shape[:2], shot.image.shape[-2:]
    top, left = rows // 2 * height // rows, columns // 2 * width // columns
    middle, parts = kernels[rows // 2, columns // 2].expand(len(shot.image), -1, -1, -1), []
    for i, kernel in enumerate(middle.split(1)):
        one = shot.image_at(i)
        parts.append(
            adapted(one, cropped(one, top, left, height // rows, width // columns), kernel)
        )
    noise = torch.cat([part.noise for part in parts])
    if shot.curve.linear:
        return shot._replace(noise=noise)
    powers = [like(part.curve.power, noise) for part in parts]
    return shot._replace(noise=noise, curve=Curve(torch.cat(powers)))


def _cell(tile: Tile, cells: torch.Size) -> tuple[int, ...]:
    places = zip(tile.spans[-2:], tile.shape[-2:], cells, strict=True)
    return tuple(sum(span.own) * count // (2 * side) for span, side, count in places)


def _restore_tile(shot: Shot, kernel: Tensor, method: str) -> tuple[Tensor, Tensor]:
    light = solve_light(shot, kernel, lamp=_lamp(shot))
    x = shot.curve.encode(light.frame.crop(light.x))
    if method == "net":
        sharper = _by_network(shot, kernel, light)
        x = sharper.lerp(x, _share_of_tv(x, sharper, shot))
    return x.clamp_min(0).minimum(shot.ceiling.clamp_min(1)), light.residuals


def _by_network(shot: Shot, kernel: Tensor, light: Light) -> Tensor:
    """The mean of two passes. The second, of the brightness alone, is turned and starts closer."""
    color = is_color(shot.image, kernel)
    first = _sharpened(consistent_planes(shot, kernel, light))
    closer = refined(light, shot, kernel, from_opponent(first) if color else first)
    count = 1 if color else first.shape[1]
    planes = (v[:, :count].flip(-2, -1).mT for v in consistent_planes(shot, kernel, closer))
    second = _sharpened(Planes(*planes)).mT.flip(-2, -1)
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
    shape = planes.image.shape
    y, kernel, noise = (v.expand(*shape[:2], -1, -1).flatten(0, 1)[:, None] for v in planes)
    return restore_tiles(packaged(DeconvNet, y), y, kernel, noise, None, True)[0].view(shape)
