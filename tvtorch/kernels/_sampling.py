"""What the kernels share."""

import math

import torch
from torch import Tensor


def pixel_offsets(size: int) -> Tensor:
    if size < 1 or size != int(size):
        raise ValueError(f"size is {size}. Give a whole number of pixels, 1 or more.")
    return torch.arange(size, dtype=torch.float64) - size // 2


def normalized(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).float()


def check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} is {value}. Give a number of pixels above 0.")
