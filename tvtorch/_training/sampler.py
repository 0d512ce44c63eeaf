"""Random numbers from a generator of their own, so that a seed fixes a batch."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


class Sampler:
    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=self.generator))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def integer(self, low: int, high: int) -> int:
        return int(torch.randint(low, high + 1, (), generator=self.generator))

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)

    def field(self, side: int, knots: int) -> Tensor:
        """A smooth square, through this many normal numbers each way."""
        coarse = self.normal(1, 1, knots, knots)
        return F.interpolate(coarse, (side, side), mode="bicubic", align_corners=True)[0, 0]
