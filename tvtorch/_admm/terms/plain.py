"""Terms in plain PyTorch. They run on any device, and are the reference for the fused ones."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import State
from tvtorch._operators.differences import Differences


class Pointwise:
    """What the terms share whose state follows from ``q`` and the rhs, which is ``2z - q``."""

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return self.resumed((gx,), gx)

    def warm(self, gx: Tensor) -> tuple[State, Tensor]:
        return self.start(gx)

    def saved(self, state: State) -> State:
        return state[:1]

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        raise NotImplementedError


@dataclass
class Proximal(Pointwise):
    """Any term with a prox. It starts from ``z = Gx`` and ``u = 0``, and its state is ``(q, z)``.

    ``carry`` is this iteration's penalty over the next one's. The scaled dual is multiplied by it,
    which keeps the true dual where the penalty changes much.
    """

    prox: Callable[[Tensor], Tensor]
    carry: Tensor | None = None

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx, gx), gx

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        q, z = state
        q = q.addcmul(gx - z, relaxation)
        z = self.prox(q)
        q = q if self.carry is None else z.lerp(q, self.carry)
        return (q, z), z.lerp(q, -1.0)

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (saved[0], saved[0].lerp(rhs, 0.5)), rhs


@dataclass
class TotalVariation:
    """``γ‖Dx‖``, with ``threshold = γ/ρ``. It applies ``D`` itself.

    It starts from ``u = 0``, and from ``z = 0`` or ``z = Dx``.
    """

    differences: Differences
    threshold: Tensor
    kind: str
    from_zero: bool = True

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        if not self.from_zero:
            return self.warm(gx)
        zeros = gx.new_zeros(()).expand(self.differences.components, *gx.shape)
        return (zeros, zeros), zeros[0]

    def warm(self, gx: Tensor) -> tuple[State, Tensor]:
        z = self.differences(gx)
        return self.resumed((z, torch.zeros_like(self.threshold)), self.differences.adjoint(z))

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        q, z = state
        q = q.addcmul(self.differences(gx) - z, relaxation)
        z = self.shrink(q, self.threshold)
        return (q, z), self.differences.adjoint(z.lerp(q, -1.0))

    def saved(self, state: State) -> State:
        return self.field(state), self.threshold

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (saved[0], self.shrink(*saved)), rhs

    def field(self, state: State) -> Tensor:
        """``q``, with the components on its first axis."""
        return state[0]

    def dual(self, state: State) -> Tensor:
        """``u``, the part of ``q`` that shrinking takes away."""
        return self.field(state) - self.shrink(self.field(state), self.threshold)

    def shrink(self, q: Tensor, threshold: Tensor) -> Tensor:
        penalised, counted = self.differences.penalised, self.differences.counted(q)
        if self.kind == "anisotropic":
            z = prox.soft_threshold(counted, threshold)
        else:
            axes = (0, -self.differences.ndim - 1) if self.kind == "color" else 0
            z = prox.group_threshold(counted, threshold, axes)
        return z if penalised is None else q.lerp(z, penalised)
