"""Three ways to differentiate the loop. All give the same iterates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from tvtorch._admm.anderson import fixed_point
from tvtorch._admm.loop import Iterate, Stage, finish, run
from tvtorch._warnings import warn

# The relative residual of the adjoint equation above which the gradient may mislead an optimiser.
_DOUBTFUL = 0.02

# From the last iterate, the result. With None, that is the last solve's x.
Readout = Callable[[Iterate], Tensor] | None


def checkpointed(stages: Sequence[Stage], start: Iterate) -> Iterate:
    """Keep about √n iterates, and run each stretch between them again on the way back.

    The random generator is wound back for that, since a user's prior may have dropout.
    """
    stretch = math.isqrt(len(stages) + 1)
    for first in range(0, len(stages), stretch):
        start = checkpoint(run, stages[first : first + stretch], start, use_reentrant=False)
    return start


def implicit(stages: Sequence[Stage], start: Iterate) -> Iterate:
    """Differentiate the fixed point ``s = T(s, θ)``, keeping the graph of one iteration.

    The gradient for θ is ``(∂T/∂θ)ᵀ λ`` with ``λ = g + (∂T/∂s)ᵀ λ``. That equation is iterated
    until it holds, for at most as many steps as ADMM took.
    """
    if not stages:
        return start
    with torch.no_grad():
        settled = run(stages[:-1], start)
    before = [tensor.detach().clone().requires_grad_() for tensor in _flat(settled)]
    # Some of a state may be constant, and autograd refuses outputs that need no gradient.
    after = [
        tensor if tensor.requires_grad else tensor.clone().requires_grad_()
        for tensor in _flat(run(stages[-1:], _shaped_like(settled, before)))
    ]

    def product(vectors: Sequence[Tensor]) -> Sequence[Tensor]:
        return torch.autograd.grad(
            after, before, vectors, retain_graph=True, materialize_grads=True
        )

    def adjoint(gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        total, residual = fixed_point(product, gradients, len(stages))
        if residual is not None and not residual <= _DOUBTFUL:
            warn(
                f'backward="implicit" did not converge in {len(stages) + 1} iterations, so the '
                'gradient is inexact. Raise iterations, or use backward="checkpoint".'
            )
        return total

    return _shaped_like(settled, _WithAdjoint.apply(adjoint, *after))


# Under "unroll", autograd keeps what every iteration needs.
BACKWARDS: dict[str, Callable[[Sequence[Stage], Iterate], Iterate]] = {
    "unroll": run,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


def solution(
    stages: Sequence[Stage], start: Iterate, backward: str = "unroll", readout: Readout = None
) -> Tensor:
    """The result, to be differentiated in this way if at all."""
    iterate = BACKWARDS[backward if torch.is_grad_enabled() else "unroll"]
    if readout is None:
        return finish(stages[-1], iterate(stages[:-1], start))
    return readout(iterate(stages, start))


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
