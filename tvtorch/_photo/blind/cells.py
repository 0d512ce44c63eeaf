"""A kernel for each cell of the frame, since a camera that turns blurs each part differently."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.support import (
    in_one_window,
    moved,
    normalized,
    offsets,
    registered,
    zoomed,
)
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import cropped, telling_regions
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

_LEAST_CELL, _REGION = 140, 224
# The steps on each level of the pyramid, down to the finest.
_STEPS = (3, 2, 2)
# By how much the cells' own kernels must lower the mean improbability.
_WORTHWHILE = 0.01
# The cosine between a cell's kernel and the shared one.
_LEAST_LIKENESS = 0.5


def cell_kernels(shot: Shot, kernel: Tensor, widest: int) -> Tensor | None:
    """``(rows, columns, h, w)``, or None where the evidence favours the one kernel."""
    sides, taps = shot.image.shape[-2:], max(kernel.shape)
    least = max(_LEAST_CELL, 3 * taps, max(sides) / 4.4)
    rows, columns = (int(side // least) for side in sides)
    if rows * columns < 4:
        return None
    cells = [_cell(shot, i, j, rows, columns, taps) for i in range(rows) for j in range(columns)]
    own = in_one_window([kernel, *(_refined(cell, kernel, widest) for cell in cells)])
    shared = own[:1]
    own, likeness = registered(own[1:], shared.expand_as(own[1:]))
    # A cell of sky finds a kernel too, but one that has little to do with the blur.
    sound = likeness > _LEAST_LIKENESS
    if sound.sum() < 3:
        return None
    aspect = sides[0] * columns / (sides[1] * rows)
    places = like(offsets((rows, columns)) * torch.tensor([aspect, 1]), own)
    own = own.lerp(_trend(own, places, sound), 0.75)
    better = _favoured([Level(cell, 1, widest) for cell in cells], own, shared, sound)
    if not better.any():
        return None
    own = _upright(torch.where(better.view(-1, 1, 1, 1), own, shared), places)
    return own.view(rows, columns, *own.shape[-2:])


def _favoured(cells: list[Level], own: Tensor, shared: Tensor, sound: Tensor) -> Tensor:
    """Which cells take their own kernels. None do, unless those also beat their mean."""
    mean = own[sound].mean(0, keepdim=True)
    rivals = zip(cells, own.split(1), strict=True)
    values = [cell.improbabilities([one, shared, mean]) for cell, one in rivals]
    of_own, *of_others = own.new_tensor(values).T
    better = sound & (of_own < of_others[0] + _WORTHWHILE)
    lead = min(((other - of_own) * better).mean() for other in of_others)
    return better & (lead >= _WORTHWHILE)


def _upright(kernels: Tensor, places: Tensor) -> Tensor:
    """Registered kernels show the scene at the camera's longest pause. These, at its mean angle."""
    centres = kernels.flatten(1) @ like(offsets(kernels.shape[-2:]), kernels)
    tangents = places.flip(1) * places.new_tensor([-1, 1])
    shifts = -tangents * (centres * tangents).sum() / tangents.square().sum()
    return moved(F.pad(kernels, [int(shifts.abs().max() + 0.5)] * 4), shifts)


def _refined(cell: Shot, kernel: Tensor, widest: int) -> Tensor:
    scale = 1.0
    for index, count in enumerate(_STEPS):
        scale, before = RATIO ** (len(_STEPS) - 1 - index), scale
        level = Level(reduced(cell, scale), scale, widest)
        kernel = level.advanced(zoomed(kernel, scale / before), count).kernel
    return kernel


def _trend(kernels: Tensor, places: Tensor, sound: Tensor) -> Tensor:
    """A turn's blur changes evenly across the frame, so a plane through each tap has less noise."""
    design = torch.cat([places - places[sound].mean(0), torch.ones_like(places[:, :1])], 1)
    fit = like((design * sound[:, None]).cpu().pinverse(1e-4), kernels)
    return normalized((design @ fit @ kernels.flatten(1)).view_as(kernels).clamp_min(0) + 1e-12)


def _cell(shot: Shot, row: int, column: int, rows: int, columns: int, taps: int) -> Shot:
    """The most telling region of a cell and its near surroundings."""
    spans = []
    for index, count, side in zip(
        (row, column), (rows, columns), shot.image.shape[-2:], strict=True
    ):
        length = min(side // count + taps, side)
        spans.append((min(max(index * side // count - taps // 2, 0), side - length), length))
    (top, height), (left, width) = spans
    side = max(_REGION, 4 * taps)
    return telling_regions(
        cropped(shot, (range(top, top + height), range(left, left + width))), side, side**2
    ).image_at(0)
