"""The recipe for the weights of `DeconvNet.pretrained`: three runs, whose results are joined."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._layers import storage
from tvtorch._layers.freezing import as_parameters
from tvtorch._net.layer import DeconvNet
from tvtorch._net.sensors import SensorNet
from tvtorch._training.cameras import CameraSynthesis
from tvtorch._training.run import Recipe, train
from tvtorch._training.synthesis import Synthesis

# A factor on the logits of the attention. On held-out photographs it gains 0.01 dB.
_LOGIT_GAIN = 1.1


class Runs(NamedTuple):
    kernel: Recipe
    sensors: Recipe
    refiner: Recipe


def _short_run(synthesis: Synthesis, steps: int, batch: int, seed: int) -> Recipe:
    """Its last weights count, so it is validated only at its end."""
    return Recipe(
        synthesis, steps, batch, 0.005, seed, checkpoint_every=steps, clip=0.5, decay=0.04
    )


RUNS = Runs(
    kernel=_short_run(Synthesis(160, (0.002, 0.05), flaws=True), 7_550, 48, seed=0),
    sensors=Recipe(CameraSynthesis(128, (0.002, 0.08)), 33_000, 32, 0.0025, checkpoint_every=3000),
    refiner=_short_run(CameraSynthesis(128, (0.002, 0.08), bursts=3), 22_650, 32, seed=1),
)


def trained(images: Sequence[Tensor], start: Path, folder: Path, runs: Runs) -> DeconvNet:
    """``start`` holds a network for one kernel. A run resumes from its checkpoint in the folder."""

    def run(name: str, origin: Path, learn: Callable[[DeconvNet], None]) -> Path:
        recipe, output = getattr(runs, name), folder / f"{name}.safetensors"
        torch.manual_seed(0)
        learn(net := DeconvNet.pretrained(origin))
        train(net.to(memory_format=torch.channels_last), images, output, recipe)
        return output

    kernel = run("kernel", start, lambda net: as_parameters(net.correctors))
    sensors = run("sensors", start, DeconvNet._learn_sensors)
    refiner = run("refiner", sensors, DeconvNet._learn_refiner)
    return joined(DeconvNet.pretrained(kernel), DeconvNet.pretrained(refiner))


@torch.no_grad()
def joined(net: DeconvNet, cameras: DeconvNet) -> DeconvNet:
    """The first network, changed so that it serves other cameras as the second one does."""
    assert cameras.sensors is not None and cameras.refiner is not None
    # The first corrector stays that of the start. A trained one is bolder, and costs up to a
    # decibel under an exact kernel.
    for stage in list(cameras.correctors)[:1]:
        net.correctors[stage] = cameras.correctors[stage]
    # The stored difference then makes up for the rounding of the weights that it is added to.
    net.load_state_dict(storage.expanded(storage.compacted(net.state_dict())))
    net.sensors = SensorNet.for_network(net, cameras.sensors.added_to(cameras))
    net.refiner = copy.deepcopy(cameras.refiner)
    for layer in net.refiner.attention():
        layer.keys.weight.mul_(_LOGIT_GAIN**0.5)
    return net
