"""Any norm of differences or of filters, on the CPU's kernels."""

from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._admm.terms.layout import Layout
from tvtorch._admm.terms.plain import TotalVariation
from tvtorch._backends.autograd import pulled_back
from tvtorch._backends.planes import Planes
from tvtorch._backends.portable import dot, each


class FusedNorm(TotalVariation):
    """It stands in for a plain term. Its state is ``q``, and the levels that give ``z`` from it."""

    def __init__(self, plain: TotalVariation, layout: Layout, planes: Planes) -> None:
        super().__init__(plain.differences, plain.threshold, plain.kind, plain.from_zero)
        self.plain, self.layout, self.planes = plain, layout, planes
        self.own_levels = layout.levels(plain.levels(plain.threshold))

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        if not self.from_zero:
            return self.warm(gx)
        one_line = gx.new_zeros(1, 1, *self.layout.kernels.state[1:])
        return (one_line, self.own_levels), gx.new_zeros(()).expand(gx.shape)

    def field(self, state: State) -> Tensor:
        return self.layout.field(state[0])

    def shrink(self, q: Tensor, threshold: Tensor) -> Tensor:
        return self.plain.shrink(q, threshold)

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (self.layout.state(saved[0]), self.layout.levels(self.plain.levels(saved[1]))), rhs

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        layout, planes = self.layout, self.planes
        rates = relaxation.expand(*layout.batch, *[1] * (gx.ndim - len(layout.batch))).reshape(-1)
        tensors = layout.image(gx), *state, self.own_levels, rates, layout.weights
        if torch.is_grad_enabled():
            q, rhs = _Step.apply(layout, planes.stationary, *tensors)
        else:
            in_place = planes.owns(state[0])
            q, rhs = layout.kernels.step(in_place, *tensors)
            q = state[0] if in_place else q
            planes.own(q)
        return (q, self.own_levels), layout.on_frame(rhs)


class _Step(torch.autograd.Function):
    """A ``stationary`` step is linearised at one state, for the reason that grey TV's is."""

    @staticmethod
    def forward(ctx: Any, layout: Layout, stationary: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        after, rhs = layout.kernels.step(False, *tensors)
        x, before, *rest = tensors
        ctx.layout = layout
        ctx.set_materialize_grads(False)
        kept = x if ctx.needs_input_grad[-1] else None, after if stationary else before
        ctx.save_for_backward(*kept, after, *rest)
        return after, rhs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        layout, (x, before, after, *rest), (grad_after, grad_rhs) = (
            ctx.layout,
            ctx.saved_tensors,
            gradients,
        )
        grad_after = after.new_zeros(1, 1, *after.shape[2:]) if grad_after is None else grad_after
        grad_rhs = after.new_zeros(layout.shape) if grad_rhs is None else grad_rhs
        if torch.is_grad_enabled():
            image = torch.zeros_like(grad_rhs) if x is None else x
            grads = _plain_backward(layout, grad_rhs, grad_after, image, before, after, *rest)
        else:
            image = grad_rhs[:0] if x is None else x
            grads = layout.kernels.step_backward(grad_rhs, grad_after, image, before, after, *rest)
        wanted = zip(grads, ctx.needs_input_grad[2:], strict=True)
        return None, None, *(grad if on else None for grad, on in wanted)


def _plain_backward(layout: Layout, *tensors: Tensor) -> list[Tensor]:
    grad_rhs, grad_after, x, before, after, old, new, alpha, weights = tensors

    def rhs(q: Tensor, levels: Tensor, weights: Tensor) -> Tensor:
        return layout.adjoint(q - 2 * layout.taken(q, levels), weights)

    def moved(x: Tensor, q: Tensor, levels: Tensor, weights: Tensor) -> Tensor:
        return layout.filtered(x, weights) - q + layout.taken(q, levels)

    through, grad_new, first = pulled_back(rhs, [after, new, weights], grad_rhs)
    g, before = grad_after + through, before.expand(after.shape)
    pulled = pulled_back(moved, [x, before, old, weights], each(alpha, g) * g)
    grad_alpha = dot(g, after - before) / alpha
    return [pulled[0], g + pulled[1], pulled[2], grad_new, grad_alpha, first + pulled[3]]
