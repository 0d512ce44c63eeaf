"""What the kernels share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Real PSFs have at most a few hundred pixels a side. These allow 3,000 × 3,000, and 400 MB.
_MOST_IN_PLANE, _MOST_VALUES = 10_000_000, 100_000_000
_WIDE = torch.float64


def pixel_offsets(size: int, beside: Tensor | None = None) -> Tensor:
    if size < 1 or size != int(size):
        raise ValueError(f"size is {size}. Give a whole number of pixels, 1 or more.")
    return (
        torch.arange(size, dtype=_WIDE, device=None if beside is None else beside.device)
        - size // 2
    )


def normalized(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).float()


def check_size(shape: Sequence[float]) -> None:
    """Refuse a kernel before any memory is taken for it."""
    sides = [max(side, 1) for side in shape]
    if not (math.prod(sides[-2:]) <= _MOST_IN_PLANE and math.prod(sides) <= _MOST_VALUES):
        raise ValueError(
            f"The kernel would measure {' × '.join(f'{side:.0f}' for side in sides)}, over the "
            f"limit of {_MOST_IN_PLANE:,} values in a plane and {_MOST_VALUES:,} in all. Check "
            "the units, or ask for a smaller one."
        )


def number(name: str, value: Tensor | float, positive: bool = True) -> Tensor:
    """One finite number in float64, with its gradient."""
    tensor = (
        value.double() if isinstance(value, Tensor) else torch.tensor(float(value), dtype=_WIDE)
    )
    if tensor.numel() != 1 or not (0 if positive else -math.inf) < tensor.item() < math.inf:
        raise ValueError(f"{name} is {value}. Give one finite number{' above 0' * positive}.")
    return tensor.reshape(())
