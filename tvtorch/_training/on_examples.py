"""Training a small network on a fixed set of examples, which take long to make."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._layers.storage import Storable
from tvtorch._photo.judge import JudgeNet
from tvtorch._photo.merge import MergeNet
from tvtorch._training import judge, merge
from tvtorch._training.optimizer import Optimizer
from tvtorch._training.sampler import Sampler

# Square maps, which are turned together.
Example = Sequence[Tensor]


class Recipe(NamedTuple):
    network: type[Storable]
    example: Callable[[Sequence[Tensor], int], Example]  # From photographs and a seed.
    loss: Callable[[Any, Example], Tensor]
    shots: int
    held_out: int
    batch: int
    steps: int
    rate: float

    def loss_on(self, network: Storable, examples: Sequence[Example]) -> Tensor:
        return self.loss(network, [torch.cat(p).float() for p in zip(*examples, strict=True)])

    def train(self, network: Storable, examples: Sequence[Example]) -> Iterator[float]:
        """Give the loss of each step."""
        sampler, optimizer = Sampler(0), Optimizer(network)
        for step in range(self.steps):
            loss = self.loss_on(network, [_turned(examples, sampler) for _ in range(self.batch)])
            network.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step(self.rate * min((step + 1) / 100, 1, (1 - step / self.steps) / 0.7))
            yield loss.item()


RECIPES = {
    "judge": Recipe(JudgeNet, judge.example, judge.loss_of, 16_000, 600, 8, 34_000, 0.008),
    "merge": Recipe(MergeNet, merge.example, merge.loss_of, 2_200, 200, 3, 9_000, 0.006),
}


def _turned(examples: Sequence[Example], sampler: Sampler) -> Example:
    chosen = examples[sampler.integer(0, len(examples) - 1)]
    axes, transposed = [axis for axis in (-2, -1) if sampler.chance(0.5)], sampler.chance(0.5)
    return [(part.mT if transposed else part).flip(axes) for part in chosen]
