"""Restoring a shot whose blur is known: tile by tile, the solve in light and then the network."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._operators.field import KernelField
from tvtorch._photo.assessment import Assessment
from tvtorch._photo.drafts import drafted, shown
from tvtorch._photo.full_solve import full_solve
from tvtorch._photo.linear_light import ROUNDS
from tvtorch._photo.long_blur import enlarged
from tvtorch._photo.merge import merged
from tvtorch._photo.shot import Shot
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


def joined(parts: Sequence[Restored]) -> Restored:
    values, residuals = zip(*parts, strict=True)
    return Restored(torch.cat(values), torch.cat(_alike(residuals), 1))


def restore(assessment: Assessment, method: str, tile: TileSize | None, progress: bool) -> Restored:
    assessment = assessment.completed()
    shot, field = assessment.to_solve(), assessment.field
    shape, whole = shot.image.shape, assessment.whole
    # An operator of no known kind takes the whole batch for each tile.
    local = field.exact is None
    tile = tile or (max(_USUAL_TILE, 10 * max(field.taps)) if local else None)
    residuals = []

    def solve(part: Tile) -> Tensor:
        x, moved = _restore_tile(shot.cut(part), field.cut(part), method)
        first, stop = part.spans[0].own
        residuals.append(F.pad(moved, (first, shape[0] - stop)))
        return x

    values = blended(tiles(shape, field.taps, tile, 3, group=local), solve, progress)
    kept = assessment.verdict.kept
    if shape != whole.image.shape:
        values, kept = whole.bounded(enlarged(values, whole)), enlarged(kept, whole).clamp(0, 1)
    given = Restored.idle(whole).values
    return Restored(values.lerp(given, kept), torch.stack(_alike(residuals)).amax(0))


def _restore_tile(shot: Shot, field: KernelField, method: str) -> tuple[Tensor, Tensor]:
    light = full_solve(shot, field, draft=method == "net")
    x = merged(shot, field, drafted(shot, field, light)) if method == "net" else shown(light, shot)
    return x, light.residuals


def _alike(residuals: Sequence[Tensor]) -> list[Tensor]:
    """Those of a solve that has ended stay at their last value."""
    most = max(map(len, residuals))
    return [torch.cat([one, one[-1:].expand(most - len(one), -1)]) for one in residuals]
