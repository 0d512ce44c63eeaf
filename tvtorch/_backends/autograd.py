"""What the autograd functions of the CPU's general kernels share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._operators.base import Linear, Map


def pulled_back(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> Sequence[Tensor]:
    """The gradient for each input, in operations that can be differentiated again."""
    # Views, so that autograd stops here even where one input was made from another.
    views = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs]
    result = function(*views)
    return torch.autograd.grad(result, views, grad, create_graph=True, materialize_grads=True)


def differentiable(apply: Map, adjoint: Map) -> Linear:
    """A fixed linear map, whose backward is its adjoint and keeps nothing."""

    def recorded(forward: Map, backward: Map) -> Map:
        return lambda x: _Product.apply(x, forward, backward) if x.requires_grad else forward(x)

    return Linear(recorded(apply, adjoint), recorded(adjoint, apply))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, apply
        return apply(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], *ctx.maps), None, None
