"""The parts of a shot that its blur does not explain, such as a subject that is sharp already.

Two models compete at each pixel: a restored scene under the blur, and the shot itself under none.
The cost of each is twice its negative log-likelihood, if the scene's gradients are Gaussian with
the variance of those round them. A sharp part has detail that the blur would have erased, so the
first model needs a large residual or wild gradients there, and loses.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean
from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.pyramid import grey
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


@torch.no_grad()
def unexplained(shot: Shot, field: KernelField) -> Tensor:
    """``(B, 1, H, W)``: the share of each pixel that is to stay as it is."""
    shot, field = (
        grey(shot),
        field._replace(kernels=field.kernels.mean(1, keepdim=True), exact=None),
    )
    parts = tiles(shot.image.shape, field.taps, max(_TILE, 10 * max(field.taps)), 3, group=True)

    def excess(tile: Tile) -> Tensor:
        return _excess(shot.cut(tile), field.cut(tile))

    kept = ((blended(parts, excess) - _RESTORED) / (_KEPT - _RESTORED)).clamp(0, 1)
    return box_mean(_dilated(kept, [_REACH + 3] * 2), 3)


def fine_detail(shot: Shot) -> Tensor:
    """The local power of the finest detail, above that of the noise."""
    image = shot.image.mean(1, keepdim=True)
    return (box_mean((image - box_mean(image, 1)).square(), 2) - shot.noise.square()).clamp_min(0)


def share_of_detail(shot: Shot, kept: Tensor) -> Tensor:
    """How much of each image's fine detail lies in these pixels."""
    detail = fine_detail(shot)
    return divide((detail * kept).sum((1, 2, 3)), detail.sum((1, 2, 3)))


def _excess(shot: Shot, field: KernelField) -> Tensor:
    """The local mean of the blur's cost, less that of no blur."""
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
    # No kernel fits the trail of a lamp, whose light is unknown.
    ignored = _dilated(like(shot.clipped, y), [side // 2 for side in field.taps])
    ignored = ignored if shot.valid is None else ignored.maximum(like(~shot.valid, y))
    # The rim rests on a margin that so short a solve has not filled in.
    rim = [min(side // 4 + 1, n // 4) for side, n in zip(field.taps, y.shape[-2:], strict=True)]
    widths = [rim[1], rim[1], rim[0], rim[0]]
    cost = F.pad(F.pad(cost.clamp_max(_MOST_COST) * (1 - ignored), [-n for n in widths]), widths)
    return box_mean(box_mean(cost, _REACH), _REACH)


def _determinant(variances: Tensor, spectra: Tensor) -> Tensor:
    """The mean of ``log(1 + variance · spectrum)`` over each image's frequencies."""
    step = spectra.shape[1] // _QUANTILES
    quantiles = spectra.sort().values[:, step // 2 :: step][:, :_QUANTILES, None, None]
    return (variances * quantiles).log1p_().mean(1, keepdim=True)


def _squared_slopes(x: Tensor) -> Tensor:
    across, down = x.diff(dim=-1).square(), x.diff(dim=-2).square()
    return box_mean(F.pad(across, (0, 1)) + F.pad(down, (0, 0, 0, 1)), 1)


def _dilated(values: Tensor, reaches: list[int]) -> Tensor:
    for axis, reach in zip((-2, -1), reaches, strict=True):
        padded = F.pad(values, [reach] * 2 if axis == -1 else [0, 0, reach, reach])
        values = padded.unfold(axis, 2 * reach + 1, 1).amax(-1)
    return values
