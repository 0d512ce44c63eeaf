"""What the blur operators share, and adjoints for those that have none."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._tensors import as_result, as_tensor, full_precision, like
from tvtorch._types import (
    ArrayT,
)

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """A map with its adjoint."""

    apply: Map
    adjoint: Map

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)


class Operator(nn.Module):
    """A linear map that keeps the image's size, dtype and device."""

    def forward(self, x: ArrayT) -> ArrayT:
        """Blur ``x``."""
        return _in_full_precision(self._blur, x)

    def adjoint(self, y: ArrayT) -> ArrayT:
        """Apply the transpose, so that ``⟨op(x), y⟩ = ⟨x, op.adjoint(y)⟩``."""
        return _in_full_precision(self._transpose, y)

    def _blur(self, x: Tensor) -> Tensor:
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
    if hasattr(operator, "adjoint"):
        return operator.adjoint
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(example.shape, dtype=example.dtype, device=example.device)
        try:
            y = operator(x.requires_grad_())
        except RuntimeError as error:
            raise ValueError(_NO_ADJOINT) from error
    if not y.requires_grad:
        raise ValueError(_NO_ADJOINT)

    def adjoint(vector: Tensor) -> Tensor:
        # A linear map has the same Jacobian everywhere, so one graph serves every call.
        deeper = torch.is_grad_enabled()
        return torch.autograd.grad(y, x, vector, retain_graph=True, create_graph=deeper)[0]

    return adjoint


_NO_ADJOINT = (
    "The operator has no adjoint method, and autograd cannot differentiate it. "
    "Write it in torch, give it an adjoint, or use kadmm, which needs none."
)
