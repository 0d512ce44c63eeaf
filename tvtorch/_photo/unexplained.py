"""The parts of a shot that its blur does not explain, such as a subject that is sharp already.

Two models compete at each pixel: a restored scene under the blur, and the shot itself under none.
The cost of each is twice its negative log-likelihood, if the scene's gradients are Gaussian with
the variance of those round them. A sharp part has detail that the blur would have erased, so the
first model needs a large residual or wild gradients there, and loses.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean, dilated
from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.pyramid import grey
from tvtorch._photo.regions import without_blown_areas
from tvtorch._photo.shot import Shot
from tvtorch._tensors import divide, like

# The iterations in each of three rounds. A blur that varies converges more slowly.
_ITERATIONS, _ITERATIONS_IF_VARYING, _TILE = 15, 30, 1024
# A slightly wrong kernel leaves these shares of the shot's own fine and coarse detail, as powers.
_FINE_ERROR, _COARSE_ERROR = 0.03, 0.1
# The most that one pixel counts for, and how many pixels far the costs are averaged, twice over.
_MOST_COST, _REACH = 4.0, 7
# The excess costs between which a pixel passes from restored to kept. True kernels stay below.
_RESTORED, _KEPT = 0.25, 0.55
# So many quantiles stand for all frequencies.
_QUANTILES = 6
# The most that one pixel's vote counts for, and the votes that a blur has to win by, over the root
# of their number. An estimate was fitted to these very pixels, so a few of them prove little.
_MOST_VOTE, _MARGIN = 10.0, 15.0
# More is asked as the kept share of the detail grows. A soft background wins narrowly, and the
# shaken scene behind a date stamp wins by far.
_MARGIN_IF_KEPT = 60.0
# What passes for detail under a heavy blur is mostly noise, which favours no blur by this much.
_BIAS = 0.3
# No kernel fits a lamp's trail exactly. But one that gathers it to this much light wins such votes.
# The short solve also leaves ghosts round a lamp of the greater light. White print stays dimmer.
_LAMP, _GLARING, _LAMP_VOTE = 5.0, 10.0, 5.0


class Verdict(NamedTuple):
    kept: Tensor  # (B, 1, H, W): the share of each pixel that is to stay as it is.
    votes: Tensor  # Alike in shape: by how much the blur explains each pixel better than none.

    def refutes(self, shot: Shot) -> bool:
        """Whether, in every image, the blur fails the fine detail that it would restore."""
        detail = fine_detail(shot) / shot.noise.square()
        clipped = dilated(like(shot.clipped.any(1, keepdim=True), detail), [2, 2])
        weights = detail.sqrt() * (1 - clipped)
        lead = _sums((1 - self.kept) * (weights * self.votes + _BIAS * weights.sign()))
        margin = _MARGIN + _MARGIN_IF_KEPT * divide(_sums(detail * self.kept), _sums(detail))
        return bool((lead <= margin * _sums(((1 - self.kept) * weights).square()).sqrt()).all())


@torch.no_grad()
def judged(shot: Shot, field: KernelField) -> Verdict:
    shot, field = (
        grey(shot),
        field._replace(kernels=field.kernels.mean(1, keepdim=True), exact=None),
    )
    shape = (len(shot.image), 2, *shot.image.shape[-2:])
    parts = tiles(shape, field.taps, max(_TILE, 10 * max(field.taps)), 3, group=True)

    def maps(tile: Tile) -> Tensor:
        part, own = shot.cut(tile), field.cut(tile)
        cost, light = _excess(part, own)
        lamps = _near_lamps(part, light, own)
        votes = (-cost.clamp_max(_MOST_VOTE)).lerp((_LAMP_VOTE - cost).clamp_min(0), lamps)
        return torch.cat([_local_mean(cost * (1 - lamps) * ~part.clipped, own), votes], 1)

    excess, votes = blended(parts, maps).split(1, 1)
    kept = ((excess - _RESTORED) / (_KEPT - _RESTORED)).clamp(0, 1)
    return Verdict(box_mean(dilated(kept, [_REACH + 3] * 2), 3), votes)


def fine_detail(shot: Shot) -> Tensor:
    """The local power of the finest detail, above that of the noise."""
    image = shot.image.mean(1, keepdim=True)
    return (box_mean((image - box_mean(image, 1)).square(), 2) - shot.noise.square()).clamp_min(0)


def _excess(shot: Shot, field: KernelField) -> tuple[Tensor, Tensor]:
    """The blur's cost at each pixel, less that of no blur, and the restored light."""
    rounds = (_ITERATIONS_IF_VARYING if field.varies else _ITERATIONS,) * 3
    light, y = solve_light(shot, field, rounds), shot.values() / shot.noise
    x, blurred = (
        shot.curve.encode(light.frame.crop(v).clamp(0, 1)) / shot.noise
        for v in (light.x, light.blurred)
    )
    coarse, slopes = box_mean(y - blurred, 1), _squared_slopes(y)
    fine = box_mean((y - box_mean(y, 1)).square(), 2)
    cost = (y - blurred - coarse).square() / (1 + _FINE_ERROR * fine)
    cost += coarse.square() / (1 + _COARSE_ERROR * slopes)

    shape = tuple(fast_length(side + 32) for side in field.taps)
    spectrum = 1 / laplacian(y, shape, (1, 1)).flatten()[1:]
    passed = power(transfer(field.samples(), shape)).flatten(-2)[..., 1:] * spectrum
    cost += _determinant(_squared_slopes(x), passed.flatten(1)) - _determinant(
        slopes, spectrum[None]
    )
    return cost if shot.valid is None else cost * shot.valid, light.frame.crop(light.x)


def _near_lamps(shot: Shot, light: Tensor, field: KernelField) -> Tensor:
    rest = without_blown_areas(shot) if shot.blind else None
    if rest is not None and rest.valid is not None:
        # A wrong estimate piles up light there, which would excuse its errors all round them.
        light = light * rest.valid
    light, half = light / shot.curve.decode(shot.ceiling), [side // 2 for side in field.taps]
    trails = dilated(like(light > _LAMP, light), half)
    ghosts = dilated(like(light > _GLARING, light), list(field.taps))
    return trails.maximum(ghosts * dilated(like(shot.clipped, light), half))


def _local_mean(cost: Tensor, field: KernelField) -> Tensor:
    # The rim rests on a margin that so short a solve has not filled in.
    rim = [min(side // 4 + 1, n // 4) for side, n in zip(field.taps, cost.shape[-2:], strict=True)]
    widths = [rim[1], rim[1], rim[0], rim[0]]
    cost = F.pad(F.pad(cost.clamp_max(_MOST_COST), [-n for n in widths]), widths)
    return box_mean(box_mean(cost, _REACH), _REACH)


def _determinant(variances: Tensor, spectra: Tensor) -> Tensor:
    """The mean of ``log(1 + variance · spectrum)`` over each image's frequencies."""
    step = spectra.shape[1] // _QUANTILES
    quantiles = spectra.sort().values[:, step // 2 :: step][:, :_QUANTILES, None, None]
    return (variances * quantiles).log1p_().mean(1, keepdim=True)


def _squared_slopes(x: Tensor) -> Tensor:
    across, down = x.diff(dim=-1).square(), x.diff(dim=-2).square()
    return box_mean(F.pad(across, (0, 1)) + F.pad(down, (0, 0, 0, 1)), 1)


def _sums(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3))
