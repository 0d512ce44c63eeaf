"""The solve in light that a restoration rests on."""

from tvtorch._operators.field import KernelField
from tvtorch._photo.linear_light import LAMP, ROUNDS, Light, solve_light
from tvtorch._photo.shot import Shot

# So many rounds will do for a draft under an estimate of up to this side, whose error is greater.
_BRIEF, _SHORT = 2, 41


def full_solve(shot: Shot, field: KernelField, draft: bool) -> Light:
    """It is a ``draft`` if a network goes on from it. Lamps need every round to grow."""
    # The flatter the curve, the more of an ordinary scene lies above half of white.
    lamp = LAMP + (1 - LAMP) * (2.4 - shot.curve.power) / 1.4
    brief = draft and shot.blind and max(field.taps) <= _SHORT and not shot.clipped.any()
    return solve_light(shot, field, ROUNDS[:_BRIEF] if brief else ROUNDS, lamp)
