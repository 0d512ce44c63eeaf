"""A kernel for each cell of the frame, since a camera that turns blurs each part differently."""

import torch
from torch import Tensor

from tvtorch._photo.blind.network import KernelNet
from tvtorch._photo.blind.support import centred, in_one_window, registered, thinned, zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import cropped, telling_regions
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.weights import packaged

_LEAST_CELL, _REGION = 140, 224
# The levels of the pyramid that each step takes.
_LEVELS = (4, 3, 3, 2, 2, 1, 1, 0, 0)
# By how much the cells' own kernels must lower the mean regret.
_WORTHWHILE = 0.15
# The cosine between a cell's kernel and the shared one.
_LEAST_LIKENESS = 0.5


def cell_kernels(shot: Shot, kernel: Tensor, widest: int) -> Tensor | None:
    """``(rows, columns, h, w)``, or None where the evidence favours the one kernel."""
    sides, network = shot.image.shape[-2:], packaged(KernelNet, shot.image)
    least = max(_LEAST_CELL, 3 * max(kernel.shape), max(sides) / 4.4, min(sides) / 3.9)
    rows, columns = (int(side // least) for side in sides)
    if rows * columns < 4:
        return None
    cells = stacked(
        [
            _cell(shot, i, j, rows, columns, max(kernel.shape))
            for i in range(rows)
            for j in range(columns)
        ]
    )
    shared = kernel.expand(rows * columns, -1, -1, -1)
    before = network(cells, centred(shared, 4, widest + 2), 1).regret
    if before.mean() < 2 * _WORTHWHILE:
        return None
    own, scale = shared, 1.0
    for level in _LEVELS:
        own, scale = zoomed(own, RATIO**level / scale), RATIO**level
        most = min(round(scale * widest) + 2, round(scale * min(cells.image.shape[-2:]) / 2))
        step = network(reduced(cells, scale), centred(own, 4, most), scale)
        own = step.kernel
    own, shared = in_one_window([centred(thinned(own), 1, widest), shared]).chunk(2)
    own, likeness = registered(own, shared)
    # A cell of sky finds a kernel too, but one that has little to do with the blur.
    lead = (before - step.regret) * (likeness > _LEAST_LIKENESS)
    if lead.mean() < _WORTHWHILE:
        return None
    chosen = torch.where(lead.view(-1, 1, 1, 1) > 0, own, shared)
    return chosen.view(rows, columns, *own.shape[-2:])


def _cell(shot: Shot, row: int, column: int, rows: int, columns: int, taps: int) -> Shot:
    """The most telling region of a cell and its near surroundings."""
    places = []
    for index, count, side in zip(
        (row, column), (rows, columns), shot.image.shape[-2:], strict=True
    ):
        length = min(side // count + taps, side)
        places.append((min(max(index * side // count - taps // 2, 0), side - length), length))
    (top, height), (left, width) = places
    side = max(_REGION, 4 * taps)
    return telling_regions(cropped(shot, top, left, height, width), side, side**2).image_at(0)
