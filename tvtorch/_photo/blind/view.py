"""What a kernel makes of a shot: its TV solution, and what that leaves unexplained."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.convolution import filtered
from tvtorch._operators.field import KernelField
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import laplacian, power, transfer
from tvtorch._photo.blind.support import log_power
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

DESCRIPTORS = 9
_ROUNDS = (8, 8)
# The error of a kernel that is still wrong counts as this much noise, relative to the contrast.
_MODEL_ERROR = 0.008


class View(NamedTuple):
    """On a frame, in units of the contrast, about the mean level."""

    frame: Frame
    otf: Tensor
    gain: Tensor  # The power of the otf.
    fineness: Tensor  # The spectrum of the Laplacian.
    noise: Tensor
    x: Tensor
    residual: Tensor
    detail: Tensor  # What a Wiener filter finds in the residual.
    seen: Tensor
    trust: Tensor  # 0 where a pixel is unseen, masked or clipped.
    inputs: Tensor  # For the network: x, the detail, the shot and the trust.
    descriptors: Tensor


@torch.no_grad()
def viewed(shot: Shot, kernel: Tensor, scale: float) -> View:
    noise = shot.noise / shot.contrast
    doubted = shot._replace(noise=shot.contrast * (noise.square() + _MODEL_ERROR**2).sqrt())
    light = solve_light(doubted, KernelField.uniform(kernel), _ROUNDS)
    frame, curve, unit = light.frame, shot.curve, shot.contrast
    y, seen = frame.embed(shot.values()), frame.place(torch.ones_like(unit))
    x = curve.encode(light.x.clamp(0, 1.5))
    counted = frame.place(like(~shot.clipped, y) * (1 if shot.valid is None else shot.valid))
    residual = (y - curve.encode(light.blurred)) * counted * light.trust.sqrt().sqrt() / unit

    otf, fineness = transfer(kernel, frame.shape), laplacian(y, frame.shape, (1, 1))
    gain = power(otf)
    total = gain + (0.002 + 0.3 * noise) * fineness
    detail = filtered(residual, otf.conj() / total, 2)
    x, y = (x - shot.level) / unit, (y - shot.level) / unit
    inputs = torch.cat([x, 4 * detail, y, counted * (light.trust + 1) / 4], 1)
    inputs = inputs.contiguous(memory_format=torch.channels_last)

    passed = gain / total
    values: list[Tensor | float] = [
        (noise / 0.005).log(),
        math.log(scale) + 0.5,
        float(scale == 1),
        float(curve.linear),
        log_power(kernel) / 2 + 1,
        4 * passed.mean((1, 2, 3)) - 2,
        2 * (passed * fineness).mean((1, 2, 3)).sqrt() - 2,
        unit.log(),
        (shot.level / unit).clamp(0, 3),
    ]
    descriptors = torch.stack([like(value, y).flatten().expand(len(y)) for value in values], 1)
    trust = counted * (2 * light.trust).clamp_max(1)
    return View(
        frame, otf, gain, fineness, noise, x, residual, detail, seen, trust, inputs, descriptors
    )
