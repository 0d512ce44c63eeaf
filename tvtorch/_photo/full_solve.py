"""The solve in light that a restoration rests on, which lasts as long as each image gains by it.

Most of a scene settles soon. A lamp has to grow from white to many times that, which takes longer.
"""

from itertools import islice

import torch
from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._photo.linear_light import LAMP, ROUNDS, Light, after_each_round
from tvtorch._photo.shot import Shot
from tvtorch._tensors import readable

# The rounds of a draft and of a scene with lamps.
_BRIEF, _MOST = 2, 6
# A draft will do under an estimate of up to this side, whose own error is then the greater.
_SHORT = 41
# Lamps have settled once a round changes their light above so many times white by this much in all.
_BRIGHT, _SETTLED = 2.0, 3.0


def full_solve(shot: Shot, field: KernelField, draft: bool) -> Light:
    """It is a ``draft`` if a network goes on from it."""
    # The flatter the curve, the more of an ordinary scene lies above half of white.
    lamp = LAMP + (1 - LAMP) * (2.4 - shot.curve.power) / 1.4
    least = _BRIEF if draft and shot.blind and max(field.taps) <= _SHORT else len(ROUNDS)
    rounds = after_each_round(shot, field, ROUNDS[:1] * _MOST, lamp)
    light = next(islice(rounds, least - 2, None))
    light, going = light._replace(x=light.x.clone()), torch.ones_like(shot.level, dtype=torch.bool)
    for new in rounds:
        change = (_lamps(new, shot) - _lamps(light, shot)).abs().mean(1, keepdim=True)
        light = _where(going, new, light)
        going = going & (change.sum((2, 3), keepdim=True) > _SETTLED)
        if readable(going) and not going.any():
            break
    return light


def lengthened(residuals: Tensor, iterations: int) -> Tensor:
    """Those of a solve that has ended stay at their last value."""
    return torch.cat([residuals, residuals[-1:].expand(iterations - len(residuals), -1)])


def _lamps(light: Light, shot: Shot) -> Tensor:
    above = light.frame.crop(light.x.detach()) - _BRIGHT * shot.curve.decode(shot.ceiling)
    return above.clamp_min(0)


def _where(going: Tensor, new: Light, old: Light) -> Light:
    """An image that has ended stays as it was, so it does not depend on the rest of its batch."""
    residuals = lengthened(old.residuals, len(new.residuals))
    return new._replace(
        x=new.x.where(going, old.x),
        blurred=new.blurred.where(going, old.blurred),
        trust=new.trust.where(going, old.trust),
        residuals=new.residuals.where(going.flatten(), residuals),
    )
