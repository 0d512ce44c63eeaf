"""The solve in light that a restoration rests on."""

from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._photo.linear_light import LAMP, Light, solve_light
from tvtorch._photo.shot import Shot

# So many rounds will do for a draft under an estimate of up to this side, whose error is greater.
_BRIEF, _SHORT = 2, 41
# The iterations in each round of such a draft.
_ROUNDS = 20, 20, 30, 30
# By then a lamp is so many times as bright as white. A sky that is blown out stays dimmer.
_GROWING = 3.2


def full_solve(shot: Shot, field: KernelField, draft: bool) -> Light:
    """It is a ``draft`` if a network goes on from it. Lamps need every round to grow."""
    # The flatter the curve, the more of an ordinary scene lies above half of white.
    lamp = LAMP + (1 - LAMP) * shot.curve.flatness
    if not (draft and shot.blind and max(field.taps) <= _SHORT):
        return solve_light(shot, field, lamp=lamp)

    def enough(rounds: int, light: Tensor) -> bool:
        return rounds == _BRIEF and not (light > _GROWING * shot.curve.decode(shot.ceiling)).any()

    return solve_light(shot, field, _ROUNDS, lamp, enough=enough)
