"""What the operators share, and adjoints for functions that have none."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from tvtorch._tensors import (
    as_result,
    as_tensor,
    full_precision,
    like,
    may_need_gradients,
    readable,
)
from tvtorch._types import ArrayT

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """A map ``G`` with its adjoint, and with what a solve may know of it.

    Attributes:
        power: The spectrum of the periodic convolution that is nearest to ``GᵀG``.
        diagonal: Whether ``GᵀG`` is that convolution, so that the FFT solves for it exactly.
    """

    apply: Map
    adjoint: Map
    power: Tensor | None = None
    diagonal: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)


class Operator(nn.Module):
    """A linear map that keeps the image's dtype and device. ``a @ b`` applies ``b``, then ``a``."""

    __array_ufunc__ = None  # So that NumPy leaves ``array @ operator`` to the operator.

    def forward(self, x: ArrayT) -> ArrayT:
        """Apply the operator to ``x``."""
        return _in_full_precision(self._apply_to, x)

    def adjoint(self, y: ArrayT) -> ArrayT:
        """Apply the transpose, so that ``⟨op(x), y⟩ = ⟨x, op.adjoint(y)⟩``."""
        return _in_full_precision(self._transpose, y)

    def __matmul__(self, other: Any) -> "Operator":
        from tvtorch._operators.composite import Product

        return Product([self, other])

    def __rmatmul__(self, other: Any) -> "Operator":
        from tvtorch._operators.composite import Product

        return Product([other, self])

    def _apply_to(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _transpose(self, y: Tensor) -> Tensor:
        raise NotImplementedError


def _in_full_precision(function: Map, image: Any) -> Any:
    if not isinstance(image, Tensor):
        return _in_full_precision(function, as_tensor(image, "image")).detach().numpy()
    with full_precision(image):
        return as_result(function(like(image, image)), image)


def keeping_shape(operator: Map, image: Tensor) -> Tensor:
    """``operator(image)``, checked to be an image of the same shape."""
    result = operator(image)
    if not isinstance(result, Tensor) or result.shape != image.shape:
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else "no tensor"
        raise ValueError(
            f"The operator gives {found} for an image of shape {tuple(image.shape)}. "
            "Give one that keeps the image's size, by padding or cropping inside it."
        )
    return result


def adjoint_of(operator: Map, example: Tensor) -> Map:
    """The operator's own adjoint or else autograd's, for inputs shaped like the example."""
    if isinstance(operator, Operator):
        # The adjoint of sampling takes the sides to be multiples of its factor.
        return lambda y: _within(operator.adjoint(y), example.shape)
    if hasattr(operator, "adjoint"):
        return operator.adjoint
    if torch.compiler.is_dynamo_compiling():
        return lambda y: torch.func.vjp(operator, torch.zeros_like(example))[1](y)[0]
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(example.shape, dtype=example.dtype, device=example.device)
        try:
            with _WithoutInferenceTensors() if readable(x) else nullcontext():
                learns = getattr(operator(x), "requires_grad", False)
                y = operator(x.requires_grad_())
        except RuntimeError as error:
            raise ValueError(_NO_ADJOINT) from error
    if not y.requires_grad:
        raise ValueError(_NO_ADJOINT)

    def adjoint(vector: Tensor) -> Tensor:
        # A linear map has the same Jacobian everywhere, so one graph serves every call.
        deeper = torch.is_grad_enabled() and (learns or may_need_gradients([vector]))
        return torch.autograd.grad(y, x, vector, retain_graph=True, create_graph=deeper)[0]

    return adjoint


def _within(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x if x.shape == shape else x[tuple(slice(side) for side in shape)]


class _WithoutInferenceTensors(TorchFunctionMode):
    """Autograd cannot keep a tensor that was made under ``inference_mode``, but can keep a copy."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(tensor: Tensor) -> Tensor:
            return torch.clone(tensor) if tensor.is_inference() else tensor

        args, kwargs = tree_map_only(Tensor, usable, (args, kwargs or {}))
        return func(*args, **kwargs)


_NO_ADJOINT = (
    "The operator has no adjoint method, and autograd cannot differentiate it. "
    "Write it in torch, give it an adjoint, or use kadmm, which needs none."
)
