import pytest
import torch
from references import astronaut

from tvtorch._photo.weights import packaged
from tvtorch._training.on_examples import RECIPES


@pytest.mark.parametrize(
    ("name", "count", "rate", "fall"), [("judge", 8, 0.1, 0.04), ("merge", 3, 0.1, 0.01)]
)
def test_a_network_learns_from_generated_shots(name, count, rate, fall):
    recipe = RECIPES[name]._replace(steps=30, rate=rate)
    examples = [recipe.example([(255 * astronaut(320)).byte()], seed) for seed in range(count)]
    assert all(part.isfinite().all() for example in examples for part in example)
    network = recipe.network(width=8)
    first = recipe.loss_on(network, examples)
    assert len(list(recipe.train(network, examples))) == 30
    assert recipe.loss_on(network, examples) < first - fall
    assert recipe.loss_on(packaged(recipe.network, torch.ones(1)), examples) < first - 2 * fall
