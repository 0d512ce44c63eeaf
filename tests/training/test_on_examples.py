from references import astronaut

from tvtorch._photo.weights import packaged
from tvtorch._training.on_examples import RECIPES


def losses(name, side, count):
    """Of a new network, of that after 30 steps, and of the packaged one."""
    recipe = RECIPES[name]._replace(steps=30, rate=0.1)
    examples = [recipe.example([(255 * astronaut(side)).byte()], seed) for seed in range(count)]
    assert all(part.isfinite().all() for example in examples for part in example)
    network = recipe.network(width=8)
    first = recipe.loss_on(network, examples)
    assert len(list(recipe.train(network, examples))) == 30
    networks = network, packaged(recipe.network, first)
    return first, *(recipe.loss_on(one, examples) for one in networks)


def test_the_judge_learns_where_generated_shots_are_spoilt():
    first, trained, shipped = losses("judge", 256, 8)
    assert trained < 0.8 * first
    assert shipped < 0.5 * first


def test_the_merge_learns_to_lower_the_logarithm_of_the_error():
    first, trained, shipped = losses("merge", 320, 3)
    assert trained < first - 0.01
    assert shipped < first - 0.02
