"""Operators that are made of others: products, stacks, and wrapped kernels and functions."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._operators.base import Operator, adjoint_of
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.kernel import Kernel
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.probing import source_shape
from tvtorch._tensors import as_tensor, cropped


class Stack(Operator):
    """Several frames or views of one scene: ``torch.stack([op(x) for op in operators], dim)``.

    Args:
        operators: Kernels, operators or functions, whose results have one shape. A bare kernel has
            unknown surroundings in a solve, and reflects when the stack is applied on its own.
        dim: The axis of the frames. For a batch that has its samples first, give 1.

    Examples:
        >>> burst = tvtorch.Stack([tvtorch.kernels.motion(7, angle) for angle in (0, 60, 120)])
        >>> frames = burst(torch.rand(32, 48))
        >>> frames.shape, tvtorch.deconvolve(frames, burst).shape
        (torch.Size([3, 32, 48]), torch.Size([32, 48]))
    """

    def __init__(self, operators: Iterable[Any], dim: int = 0) -> None:
        super().__init__()
        parts = [as_operator(part) for part in operators] if isinstance(operators, Iterable) else []
        if not parts:
            raise ValueError("Stack has no operators. Give a list of kernels or operators.")
        if not isinstance(dim, int):
            raise ValueError(f"dim is {dim!r}. Give the axis of the frames, such as 0.")
        self.operators: Any = nn.ModuleList(parts)
        self.dim = dim

    def extra_repr(self) -> str:
        return f"dim={self.dim}"

    def _apply_to(self, x: Tensor) -> Tensor:
        frames = [operator(x) for operator in self.operators]
        _check_alike(frames, "give")
        return torch.stack(frames, self.dim)

    def _transpose(self, y: Tensor) -> Tensor:
        check_frames(y, len(self.operators), self.dim, 0)
        pairs = zip(self.operators, y.unbind(self.dim), strict=True)
        parts = [operator.adjoint(frame) for operator, frame in pairs]
        _check_alike(parts, "take")
        return sum(parts[1:], parts[0])


class Product(Operator):
    """``a @ b``: the last factor is applied first."""

    def __init__(self, factors: Sequence[Any]) -> None:
        super().__init__()
        parts = [as_operator(factor) for factor in factors]
        flat = [f for part in parts for f in (part.factors if type(part) is Product else [part])]
        self.factors: Any = nn.ModuleList(flat)

    def _apply_to(self, x: Tensor) -> Tensor:
        for factor in reversed(self.factors):
            x = factor(x)
        return x

    def _transpose(self, y: Tensor) -> Tensor:
        for i, factor in enumerate(self.factors):
            if i and isinstance(factor, KroneckerBlur):
                y = cropped(y, [min(pair) for pair in zip(y.shape[-2:], factor.shape, strict=True)])
            y = factor.adjoint(y)
        return y


class BareKernel(Convolution):
    """A kernel inside another operator. A solve gives it the boundary of its own call."""

    def __init__(self, kernel: Any) -> None:
        kernel = as_tensor(kernel() if isinstance(kernel, Kernel) else kernel, "kernel")
        super().__init__(kernel, "reflect", ndim=3 if kernel.ndim == 3 else None)

    def extra_repr(self) -> str:
        return ""


class Function(Operator):
    """A user's linear function, or an object with ``A`` and ``A_adjoint``."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.function = function
        self.has_adjoint = is_physics(function) or hasattr(function, "adjoint")

    def _apply_to(self, x: Tensor) -> Tensor:
        return _in_batch(self.function.A, x) if is_physics(self.function) else self.function(x)

    def _transpose(self, y: Tensor) -> Tensor:
        if is_physics(self.function):
            return _in_batch(self.function.A_adjoint, y)
        if hasattr(self.function, "adjoint"):
            return self.function.adjoint(y)
        return adjoint_of(self.function, y.new_empty(source_shape(self.function, y)))(y)


def as_operator(thing: Any) -> Operator:
    if isinstance(thing, Operator):
        return thing
    if is_physics(thing) or (callable(thing) and not isinstance(thing, Kernel)):
        return Function(thing)
    return BareKernel(thing)


def is_physics(thing: Any) -> bool:
    """Calling such an object, as deepinv has them, would add its noise."""
    return callable(getattr(thing, "A", None)) and callable(getattr(thing, "A_adjoint", None))


def check_frames(y: Tensor, count: int, dim: int, ndim: int) -> None:
    """The frames have to lie before the last ``ndim`` axes."""
    if not (-y.ndim <= dim < y.ndim and dim % y.ndim < y.ndim - ndim and y.shape[dim] == count):
        frame = ", ".join(["...", *"DHW"[3 - ndim :]])
        raise ValueError(
            f"The image has shape {tuple(y.shape)}, and a Stack of {count} operators gives "
            f"{count} frames of shape ({frame}) along axis {dim}. Give one frame for each "
            "operator, or give the Stack the dim on which the frames lie."
        )


def _check_alike(images: Sequence[Tensor], verb: str) -> None:
    if others := [tuple(image.shape) for image in images if image.shape != images[0].shape]:
        raise ValueError(
            f"The operators of a Stack {verb} the shapes {tuple(images[0].shape)} and {others[0]}. "
            "Give operators that make frames of one shape from one scene."
        )


def _in_batch(function: Any, x: Tensor) -> Tensor:
    """deepinv takes ``(B, C, H, W)``. The axes that are added for it are taken off again."""
    added = max(4 - x.ndim, 0) * (x.ndim > 1 and _wants_batches(function))
    result = function(x[(None,) * added])
    for _ in range(added):
        result = result.squeeze(0)
    return result


def _wants_batches(function: Any) -> bool:
    kinds = type(getattr(function, "__self__", None)).__mro__
    return any([kind.__module__.startswith("deepinv") for kind in kinds])
