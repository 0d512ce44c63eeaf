"""Adapting a shot's model to how badly its kernel explains it.

A camera's tone curve is not quite sRGB's, and a kernel is not quite the blur. Both leave a coarse
residual, which noise does not. So a sample is solved under a few curves. The one that leaves least
serves, and what it leaves counts as noise. The choice is soft, which keeps it differentiable.
"""

import torch
from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean, dilated
from tvtorch._photo.linear_light import solve_light
from tvtorch._photo.pyramid import grey
from tvtorch._photo.regions import cropped, telling_windows
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.tone import Curve
from tvtorch._tensors import known_zero, like

_SIDE, _ROUNDS = 240, (15,) * 3
# Each curve's power, and by how much it has to lower the misfit's logarithm.
_POWERS, _HANDICAPS = (2.4, 1.7, 1.0), (0.0, 0.15, 0.22)
# A curve whose handicap is all that counts against it falls below the least share.
_DECISIVENESS, _LEAST_SHARE = 30, 0.012
# The misfit, in deviations of the noise, that a sound model may leave.
_USUAL = 2.2
# The most by which a greater one raises the noise.
_MOST_NOISE = 3.0


def adapted(shot: Shot, field: KernelField) -> Shot:
    parts = [_adapted(shot.image_at(i), own) for i, own in enumerate(field.each(len(shot.image)))]
    noise = torch.cat([part.noise for part in parts])
    if shot.curve.linear:
        return shot._replace(noise=noise)
    powers = [like(part.curve.power, noise) for part in parts]
    return shot._replace(noise=noise, curve=Curve(torch.cat(powers)))


def _adapted(shot: Shot, field: KernelField) -> Shot:
    """For one image."""
    sample = grey(shot)
    window = telling_windows(sample, max(_SIDE, 4 * max(field.taps)), _SIDE**2)[0]
    sample, field = cropped(sample, window), field.within(window)
    field = field._replace(kernels=field.kernels.mean(1, keepdim=True))
    curve, misfit = (
        (shot.curve, _misfits(sample, field)[0])
        if shot.curve.linear
        else _best_curve(sample, field)
    )
    return shot._replace(curve=curve, noise=shot.noise * (misfit / _USUAL).clamp(1, _MOST_NOISE))


def _best_curve(sample: Shot, field: KernelField) -> tuple[Curve, Tensor]:
    """Also its misfit. If sRGB's leaves no more than noise does, no other can have a share."""
    powers, handicaps = (
        sample.image.new_tensor(v).view(-1, 1, 1, 1) for v in (_POWERS, _HANDICAPS)
    )

    def under(some: Tensor) -> list[Tensor]:
        return _misfits(stacked([sample] * len(some))._replace(curve=Curve(some)), field)

    misfit, calm = first = under(powers[:1])
    if known_zero(calm > 1):
        return Curve(powers[:1]), misfit
    misfits, calm = (torch.cat(pair) for pair in zip(first, under(powers[1:]), strict=True))
    shares = (-_DECISIVENESS * (calm.clamp_min(1).log() + handicaps)).softmax(0)
    shares = (shares - _LEAST_SHARE).relu()
    power, misfit = ((shares * v).sum(0, keepdim=True) / shares.sum() for v in (powers, misfits))
    return Curve(power), misfit


def _misfits(shot: Shot, field: KernelField) -> list[Tensor]:
    """Over all pixels, and over those far from lamps, where a wrong kernel favours a flat curve."""
    light = solve_light(shot, field, _ROUNDS)
    residual = (shot.image - shot.curve.encode(light.frame.crop(light.blurred))) / shot.noise
    counted = ~shot.clipped if shot.valid is None else ~shot.clipped & shot.valid
    squares = (5 * box_mean(residual * counted, 2)).square()
    near = dilated(like(shot.image > 0.9, residual), [side // 2 for side in field.taps])
    return [((squares * w).mean((1, 2, 3), keepdim=True) + 1e-6).sqrt() for w in (1, 1 - near)]
