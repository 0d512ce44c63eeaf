"""A term on ``A x`` for which the solve need not invert ``A``: linearised ADMM.

Take ``c ≥ ‖A‖²`` and ``BᵀB = c - AᵀA``, and add a term on ``B x`` that is 0. The minimum stays, and
the two together ask the solve for ``c x`` alone. The new term's state is ``B w`` for a running mean
``w`` of ``x``, so ``B`` itself is never needed, and an iteration applies ``A`` once each way.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvtorch._admm.loop import Resumable, State
from tvtorch._operators.base import Linear

_POWER_STEPS = 3


@dataclass
class Linearized:
    """It is a term on ``x``, whose penalty is ``c`` times that of the term inside."""

    term: Resumable
    blur: Linear
    bound: Tensor
    data: Tensor  # Where the term inside starts.

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return self._joined(gx, self.blur(gx), *self.term.start(self.data))

    def warm(self, gx: Tensor) -> tuple[State, Tensor]:
        return self.start(gx)

    def saved(self, state: State) -> State:
        return *state[:3], *self.term.saved(state[3:])

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (*saved[:3], *self.term.resumed(saved[3:], saved[2])[0]), rhs

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        blurred = self.blur(gx)
        means = state[0].lerp(gx, relaxation), state[1].lerp(blurred, relaxation)
        return self._joined(*means, *self.term.update(blurred, state[3:], relaxation))

    def _joined(self, w: Tensor, aw: Tensor, state: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (w, aw, rhs, *state), w.addcmul(self.blur.adjoint(rhs - aw), 1 / self.bound)


def norm_bound(absolute: Linear, plane: Tensor) -> Tensor:
    """At least ``‖A‖²``, from a map with the entries ``|A|``, by Collatz and Wielandt's ratio."""
    vector = torch.ones_like(plane)
    for _ in range(_POWER_STEPS):
        last, vector = vector, absolute.adjoint(absolute(vector))
        ratio = (vector / last).max()
        vector = vector.clamp_min(0.1 * vector.max())
    return ratio.clamp_min(1e-12)
