"""Proximal operators that have a formula."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._tensors import check_range, last


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """The prox of ``threshold · ‖z‖₁``: ``sign(x) · max(|x| - threshold, 0)``.

    Examples:
        >>> tvtorch.prox.soft_threshold(torch.tensor([-3.0, 0.5, 2.0]), 1.0)
        tensor([-2.,  0.,  1.])
    """
    _check_number("threshold", threshold)
    return torch.where(x.abs() <= threshold, 0, x - x.sign() * threshold)


def group_threshold(x: Tensor, threshold: Tensor | float, dim: int | Sequence[int] = 0) -> Tensor:
    """The prox of ``threshold · ‖z‖₂``: shorten each vector along ``dim``, at most to 0.

    The gradient is finite where a vector's length is 0.

    Examples:
        >>> tvtorch.prox.group_threshold(torch.tensor([3.0, 4.0]), 2.5)
        tensor([1.5000, 2.0000])
    """
    _check_number("threshold", threshold)
    return x * (1 - _shortening(x, threshold, dim))


def project_ball(
    x: Tensor,
    radius: Tensor | float,
    center: Tensor | float = 0.0,
    dim: int | Sequence[int] | None = None,
) -> Tensor:
    """The nearest point with ``‖z - center‖₂ ≤ radius``.

    The norm is over ``dim``: by default the last two axes, so that each image has its own ball.

    Examples:
        >>> tvtorch.prox.project_ball(torch.tensor([3.0, 4.0]), 1.0)
        tensor([0.6000, 0.8000])
    """
    _check_number("radius", radius)
    offset = x - center
    return center + offset * _shortening(
        offset, radius, last(min(x.ndim, 2)) if dim is None else dim
    )


def project_box(
    x: Tensor, low: Tensor | float | None = 0.0, high: Tensor | float | None = 1.0
) -> Tensor:
    """The nearest point with ``low ≤ z ≤ high``. Either bound may be None.

    Examples:
        >>> tvtorch.prox.project_box(torch.tensor([-1.0, 0.5, 2.0]), 0.0, 1.0)
        tensor([0.0000, 0.5000, 1.0000])
    """
    if isinstance(low, (int, float)) and isinstance(high, (int, float)) and low > high:
        raise ValueError(f"low is {low}, above high at {high}. Swap them.")
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def _shortening(x: Tensor, radius: Tensor | float, dim: int | Sequence[int]) -> Tensor:
    """``min(1, radius / ‖x‖)``, with no root taken of 0."""
    square = x.square().sum(dim if isinstance(dim, int) else tuple(dim), keepdim=True)
    inside = square <= radius * radius
    return torch.where(inside, 1, radius * torch.where(inside, 1, square).rsqrt())


def _check_number(name: str, value: Tensor | float) -> None:
    """Tensors go unchecked, since reading one would stall a GPU."""
    if not isinstance(value, Tensor):
        check_range(name, value, zero=True)
