"""A quick solve of a grey shot, and how well it explains each pixel.

Two models compete at each pixel: a restored scene under the blur, and the shot itself under none.
The cost of each is twice its negative log-likelihood, if the scene's gradients are Gaussian with
the variance of those round them. A sharp part has detail that the blur would have erased, so the
first model needs a large residual or wild gradients there, and loses.
"""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean, detail_power
from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._photo.linear_light import Light, solve_light
from tvtorch._photo.shot import Shot

# The iterations in each of three rounds. A blur that varies converges more slowly.
_ITERATIONS, _ITERATIONS_IF_VARYING = 15, 30
# A slightly wrong kernel leaves these shares of the shot's own fine and coarse detail, as powers.
_FINE_ERROR, _COARSE_ERROR = 0.03, 0.1
# So many quantiles stand for all frequencies.
_QUANTILES = 6


class Trial(NamedTuple):
    """The maps are ``(B, 1, H, W)``. Those of values are in deviations of the noise."""

    light: Light
    y: Tensor
    x: Tensor
    residual: Tensor
    cost: Tensor  # The blur's, less that of no blur.


def tried(shot: Shot, field: KernelField) -> Trial:
    rounds = (_ITERATIONS_IF_VARYING if field.varies else _ITERATIONS,) * 3
    light, y = solve_light(shot, field, rounds), shot.values() / shot.noise
    x, blurred = (
        shot.curve.encode(light.frame.crop(v).clamp(0, 1)) / shot.noise
        for v in (light.x, light.blurred)
    )
    residual = y - blurred
    coarse, slopes = box_mean(residual, 1), _squared_slopes(y)
    fine = detail_power(y, 2)
    cost = (residual - coarse).square() / (1 + _FINE_ERROR * fine)
    cost += coarse.square() / (1 + _COARSE_ERROR * slopes)

    shape = tuple(fast_length(side + 32) for side in field.taps)
    spectrum = 1 / laplacian(y, shape, (1, 1)).flatten()[1:]
    passed = power(transfer(field.samples(), shape)).flatten(-2)[..., 1:] * spectrum
    cost += _determinant(_squared_slopes(x), passed.flatten(1)) - _determinant(
        slopes, spectrum[None]
    )
    return Trial(light, y, x, residual, cost if shot.valid is None else cost * shot.valid)


def _determinant(variances: Tensor, spectra: Tensor) -> Tensor:
    """The mean of ``log(1 + variance · spectrum)`` over each image's frequencies."""
    step = spectra.shape[1] // _QUANTILES
    quantiles = spectra.sort().values[:, step // 2 :: step][:, :_QUANTILES, None, None]
    return (variances * quantiles).add_(1).log_().mean(1, keepdim=True)


def _squared_slopes(x: Tensor) -> Tensor:
    across, down = x.diff(dim=-1).square(), x.diff(dim=-2).square()
    return box_mean(F.pad(across, (0, 1)) + F.pad(down, (0, 0, 0, 1)), 1)
