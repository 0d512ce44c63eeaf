"""What a kernel makes of a shot: its TV solution, and what that leaves unexplained."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from tvtorch._admm.steps import StepFactory
from tvtorch._operators.base import Linear
from tvtorch._operators.convolution import Circulant
from tvtorch._operators.differences import Differences
from tvtorch._operators.field import KernelField
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import laplacian, power, transfer
from tvtorch._photo.blind.support import log_power, support_of
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

DESCRIPTORS = 9
_ROUNDS = (5, 5)
# The error of a kernel that is still wrong counts as this much noise, relative to the contrast.
_MODEL_ERROR = 0.008
# The network has seen no coarser scale.
_COARSEST = 0.1

# From an offset and a target, ``x = (KᵀK + rho DᵀD)⁻¹ (offset + Kᵀ target)`` and ``K x``. The next
# solve may write over both.
Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class View(NamedTuple):
    """On a frame, in units of the contrast, about the mean level."""

    frame: Frame
    blur: Linear
    solve: Callable[[Tensor], Solve]  # For a given rho.
    otf: Tensor
    gain: Tensor  # The power of the otf.
    fineness: Tensor  # The spectrum of the Laplacian.
    noise: Tensor
    x: Tensor
    residual: Tensor
    detail: Tensor  # What a Wiener filter finds in the residual.
    explained: Tensor  # The detail, blurred.
    seen: Tensor
    trust: Tensor  # 0 where a pixel is unseen, masked or clipped.
    y: Tensor
    descriptors: Tensor


@torch.no_grad()
def viewed(shot: Shot, kernel: Tensor, scale: float) -> View:
    noise = shot.noise / shot.contrast
    doubted = shot._replace(noise=shot.contrast * (noise.square() + _MODEL_ERROR**2).sqrt())
    light = solve_light(doubted, KernelField.uniform(kernel), _ROUNDS, taps=support_of(kernel))
    frame, curve, unit = light.frame, shot.curve, shot.contrast
    y, seen = frame.embed(shot.values()), frame.place(torch.ones_like(unit))
    x = curve.encode(light.x.clamp(0, 1.5))
    counted = frame.place(like(~shot.clipped, y) * (1 if shot.valid is None else shot.valid))
    residual = (y - curve.encode(light.blurred)) * counted * light.trust.sqrt().sqrt() / unit

    otf, fineness = transfer(kernel, frame.shape), laplacian(y, frame.shape, (1, 1))
    gain = power(otf)
    solve, rho = solves(kernel, y), 0.002 + 0.3 * noise
    detail, explained = (image.clone() for image in solve(rho)(torch.zeros_like(y), residual))
    x, y = (x - shot.level) / unit, (y - shot.level) / unit

    passed = gain / (gain + rho * fineness)
    values: list[Tensor | float] = [
        (noise / 0.005).log(),
        math.log(max(scale, _COARSEST)) + 0.5,
        float(scale == 1),
        curve.flatness,
        log_power(kernel) / 2 + 1,
        4 * passed.mean((1, 2, 3)) - 2,
        2 * (passed * fineness).mean((1, 2, 3)).sqrt() - 2,
        unit.log(),
        (shot.level / unit).clamp(0, 3),
    ]
    descriptors = torch.stack([like(value, y).flatten().expand(len(y)) for value in values], 1)
    trust = counted * (2 * light.trust).clamp_max(1)
    operators = frame, light.blur, solve, otf, gain, fineness
    return View(*operators, noise, x, residual, detail, explained, seen, trust, y, descriptors)


def solves(kernel: Tensor, frame: Tensor) -> Callable[[Tensor], Solve]:
    system = StepFactory(frame).system(Circulant(kernel), Differences(frame, (1, 1), None))
    return lambda rho: cast(Solve, partial(system.inverse(rho, like(0.0, rho)), None))
