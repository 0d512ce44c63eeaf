"""Restoring a shot whose blur is known: tile by tile, the solve in light and then the network."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.monitor import shown
from tvtorch._inputs.tiles import Tile, tiles
from tvtorch._net.layer import DeconvNet
from tvtorch._operators.color import from_opponent
from tvtorch._photo.light import ROUNDS, solve_light
from tvtorch._photo.planes import Planes, consistent_planes, is_color
from tvtorch._photo.shot import Shot
from tvtorch._photo.weights import packaged
from tvtorch._types import TileSize

METHODS = ("net", "tv")
_USUAL_TILE = 1024


class Restored(NamedTuple):
    values: Tensor  # From 0 to white.
    residuals: Tensor  # (iterations, B), the greatest among the tiles.

    @classmethod
    def idle(cls, shot: Shot) -> "Restored":
        return cls(shot.image, shot.image.new_zeros(sum(ROUNDS), len(shot.image)))


def restore(
    shot: Shot, kernels: Tensor, method: str, tile: TileSize | None, progress: bool
) -> Restored:
    """``kernels`` is ``(rows, columns, B or 1, C or 1, h, w)``, for equal cells of the frame."""
    shape, taps, cells = shot.image.shape, kernels.shape[-2:], kernels.shape[:2]
    if tile is None and cells.numel() > 1:
        tile = [math.ceil(side / count) for side, count in zip(shape[-2:], cells, strict=True)]
    parts = tiles(shape, taps, tile or max(_USUAL_TILE, 10 * max(taps)), 3, group=True)
    values = torch.zeros_like(shot.image)
    residuals = values.new_zeros(sum(ROUNDS), len(values))
    for part in shown(parts, "tile", progress):
        kernel = part.cut(kernels[_cell(part, cells)], 2)
        x, moved = _restore_tile(shot.cut(part), kernel, method)
        part.add(values, x)
        own = residuals[:, slice(*part.spans[0].own)]
        own.copy_(own.maximum(moved))
    return Restored(values, residuals)


def _cell(tile: Tile, cells: torch.Size) -> tuple[int, ...]:
    places = zip(tile.spans[-2:], tile.shape[-2:], cells, strict=True)
    return tuple(sum(span.own) * count // (2 * side) for span, side, count in places)


def _restore_tile(shot: Shot, kernel: Tensor, method: str) -> tuple[Tensor, Tensor]:
    light = solve_light(shot, kernel)
    x = shot.curve.encode(light.frame.crop(light.x))
    if method == "net":
        x = _sharpened(consistent_planes(shot, kernel, light))
        x = from_opponent(x) if is_color(shot.image, kernel) else x
    return x.clamp_min(0).minimum(shot.ceiling.clamp_min(1)), light.residuals


def _sharpened(planes: Planes) -> Tensor:
    shape = planes.image.shape
    y, kernel, noise = (v.expand(*shape[:2], -1, -1).flatten(0, 1)[:, None] for v in planes)
    return packaged(DeconvNet, y)._restore_tiles(y, kernel, noise, None, True).view(shape)
