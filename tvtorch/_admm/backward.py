"""Three ways to differentiate the loop. All give the same ``x``."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from tvtorch._admm.loop import Iterate, Stage, finish, run


def unroll(stages: Sequence[Stage], start: Iterate) -> Tensor:
    """Autograd keeps what every iteration needs."""
    return finish(stages[-1], run(stages[:-1], start))


def checkpointed(stages: Sequence[Stage], start: Iterate) -> Tensor:
    """Keep about √n iterates, and run each stretch between them again on the way back."""
    stretch, body = math.isqrt(len(stages)), stages[:-1]
    for first in range(0, len(body), stretch):
        stretch_of = body[first : first + stretch]
        start = checkpoint(run, stretch_of, start, use_reentrant=False, preserve_rng_state=False)
    return finish(stages[-1], start)


def implicit(stages: Sequence[Stage], start: Iterate) -> Tensor:
    """Differentiate the fixed point ``s = T(s, θ)``, keeping the graph of one iteration.

    The gradient for θ is ``(∂T/∂θ)ᵀ λ`` with ``λ = g + (∂T/∂s)ᵀ λ``. That iteration converges as
    fast as ADMM itself, so it gets as many steps.
    """
    if len(stages) == 1:
        return unroll(stages, start)
    with torch.no_grad():
        settled = run(stages[:-2], start)
    before = [tensor.detach().clone().requires_grad_() for tensor in _flat(settled)]
    after = _flat(run(stages[-1:], _shaped_like(settled, before)))

    def adjoint(gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        total = gradients
        for _ in range(len(stages) - 2):
            products = torch.autograd.grad(
                after, before, total, retain_graph=True, materialize_grads=True
            )
            total = [
                gradient + product for gradient, product in zip(gradients, products, strict=True)
            ]
        return total

    # Some of a state may be constant, and autograd refuses outputs that need no gradient.
    after = [
        tensor if tensor.requires_grad else tensor.clone().requires_grad_() for tensor in after
    ]
    return finish(stages[-1], _shaped_like(settled, _WithAdjoint.apply(adjoint, *after)))


BACKWARDS: dict[str, Callable[[Sequence[Stage], Iterate], Tensor]] = {
    "unroll": unroll,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


def solution(stages: Sequence[Stage], start: Iterate, backward: str) -> Tensor:
    """The last ``x``, to be differentiated in this way if at all."""
    return BACKWARDS[backward if torch.is_grad_enabled() else "unroll"](stages, start)


class _WithAdjoint(torch.autograd.Function):
    """The identity, whose gradients pass through a function on the way back."""

    @staticmethod
    def forward(ctx: Any, adjoint: Callable[..., Any], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('backward="implicit" has no second derivative. Use "unroll".')
        return None, *ctx.adjoint(gradients)


def _flat(iterate: Iterate) -> list[Tensor]:
    return [
        iterate.x,
        *(tensor for state in iterate.states for tensor in state),
        *iterate.rhs_parts,
    ]


def _shaped_like(iterate: Iterate, tensors: Sequence[Tensor]) -> Iterate:
    rest = iter(tensors)
    x, states = next(rest), [tuple(next(rest) for _ in state) for state in iterate.states]
    return Iterate(x, states, list(rest))
