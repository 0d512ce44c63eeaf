"""Terms in plain PyTorch. They run on any device, and are the reference for the fused ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Grouping(NamedTuple):
    """Which components share a norm: so many in a row, and perhaps those of all channels."""

    size: int
    coupled: bool
    opponent: bool = False  # Whether the channels' mean has one norm, and the rest another.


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

    def grouping(self) -> Grouping:
        count = self.differences.components
        return Grouping(1 if self.kind == "anisotropic" else count, self.kind == "color")

    def levels(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """The prox takes ``q · step / max(|q|, limit)`` off a group. Groups are on a first axis."""
        return threshold[None], threshold[None]

    def shrink(self, q: Tensor, threshold: Tensor) -> Tensor:
        penalised, counted = self.differences.penalised, self.differences.counted(q)
        if self.kind == "anisotropic":
            z = prox.soft_threshold(counted, threshold)
        else:
            axes = (0, -self.differences.ndim - 1) if self.kind == "color" else 0
            z = prox.group_threshold(counted, threshold, axes)
        return z if penalised is None else q.lerp(z, penalised)


@dataclass
class Huber(TotalVariation):
    """The split of the filters' responses. The Huber function is quadratic below its knee."""

    group: int = 1
    weights: Any = None  # One on the first axis, or two for brightness and colour.
    knees: Any = None

    def grouping(self) -> Grouping:
        return Grouping(self.group, len(self.weights) > 1, len(self.weights) > 1)

    def levels(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        steps = self.weights * threshold
        return steps.flatten(0, 2), (steps + self.knees).flatten(0, 2)

    def shrink(self, q: Tensor, threshold: Tensor) -> Tensor:
        grouped, axis = q.unflatten(0, (-1, self.group)), -self.differences.ndim - 1
        steps, penalised = self.weights * threshold, self.differences.penalised

        def share(square: Tensor, column: int) -> Tensor:
            """Of a vector with this squared length, what the prox takes off."""
            step = steps[column]
            taken = step * square.clamp_min((step + self.knees[column]).square()).rsqrt()
            return taken if penalised is None else taken * penalised

        def squares(field: Tensor) -> Tensor:
            return field.square() if self.group == 1 else field.square().sum(1, keepdim=True)

        if len(steps) == 1:
            return (grouped * (1 - share(squares(grouped), 0))).flatten(0, 1)
        mean = grouped.mean(axis, keepdim=True)
        color = grouped - mean
        mean = mean * (1 - share(q.shape[axis] * squares(mean), 0))
        kept = 1 - share(squares(color).sum(axis, keepdim=True), 1)
        return mean.addcmul(color, kept).flatten(0, 1)
