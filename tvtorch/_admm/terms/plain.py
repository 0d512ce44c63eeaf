"""Terms in plain PyTorch. They run on any device, and are the reference for the fused ones."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import State
from tvtorch._operators.differences import Differences


@dataclass
class Proximal:
    """Any term with a prox. It starts from ``z = Gx`` and ``u = 0``."""

    prox: Callable[[Tensor], Tensor]

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx, gx), gx

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        q, z = state
        q = q.addcmul(gx - z, relaxation)
        z = self.prox(q)
        return (q, z), z.lerp(q, -1.0)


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
            z = self.differences(gx)
            return (z, z), self.differences.adjoint(z)
        zeros = gx.new_zeros(()).expand(len(self.differences.stencils()), *gx.shape)
        return (zeros, zeros), zeros[0]

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        q, z = state
        q = q.addcmul(self.differences(gx) - z, relaxation)
        z = self.shrink(q)
        return (q, z), self.differences.adjoint(z.lerp(q, -1.0))

    def dual(self, state: State) -> Tensor:
        """``u``, the part of ``q`` that shrinking takes away."""
        return state[0] - self.shrink(state[0])

    def shrink(self, q: Tensor) -> Tensor:
        penalised, counted = self.differences.penalised, self.differences.counted(q)
        if self.kind == "anisotropic":
            z = prox.soft_threshold(counted, self.threshold)
        else:
            axes = (0, -self.differences.ndim - 1) if self.kind == "color" else 0
            z = prox.group_threshold(counted, self.threshold, axes)
        return z if penalised is None else q.lerp(z, penalised)
