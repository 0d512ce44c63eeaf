"""The networks of `DeconvNet` for any camera, which see the three colours together."""

import copy
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import State
from tvtorch._layers.freezing import as_buffers
from tvtorch._net.unet import CONDITION, PriorNetwork
from tvtorch._operators.boundary import pad_to

# Of the blur and the noise, as for one kernel, and then of the sensor.
BLUR_DESCRIPTORS, SENSOR_DESCRIPTORS = 6, 5
# For each of the three opponent planes, the two slopes and the dual's divergence. Then the frame's
# mask, and for each plane the level and the sensor's pattern.
INPUTS = 3 * 3 + 1 + 2 * 3


class SensorNet(nn.Module):
    """One network for each stage, and what conditions them on the camera.

    It holds only what is added to the weights for one kernel, which serve the brightness. So both
    kinds of camera fine-tune the same parameters. Its own tensors are buffers, except while they
    learn, which keeps the stored state of an optimiser the same with it and without.
    """

    def __init__(self, stages: int, width: int) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            first = nn.Linear(BLUR_DESCRIPTORS + SENSOR_DESCRIPTORS, CONDITION)
            second = nn.Linear(CONDITION, CONDITION)
            self.embedding = nn.Sequential(first, nn.SiLU(), second, nn.SiLU())
            self.priors = nn.ModuleList(PriorNetwork(width, INPUTS, 3 * 3) for _ in range(stages))
            self.log_rho = nn.Linear(CONDITION, stages)
        self.width = width
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        as_buffers(self)

    def added_to(self, planes: nn.Module) -> "SensorNet":
        """A copy for one call, with the whole weights."""

        def whole(module: Any, prefix: str) -> Any:
            clone, own = copy.copy(module), module._parameters | module._buffers
            clone._parameters, clone._buffers = {}, {}
            for name, change in own.items():
                base = attrgetter(prefix + name)(planes)
                clone._buffers[name] = change + _placed(prefix + name, base, change.shape)
            clone._modules = {
                n: whole(part, f"{prefix}{n}.") for n, part in module._modules.items()
            }
            return clone

        return whole(self, "")

    def condition(self, descriptors: Tensor) -> Tensor:
        return self.embedding(descriptors.to(self.log_rho.weight.dtype))

    def step(
        self, stage: int, inputs: Tensor, condition: Tensor, features: State
    ) -> tuple[Tensor, State]:
        """From ``(B, INPUTS, H, W)``, each plane's gate and two offsets, as ``(B, 9, H, W)``."""
        return self.priors[stage](inputs, condition, features)


class EachPlane:
    """The same from the networks for one kernel, each plane on its own, where there is no other."""

    def __init__(self, planes: Any, count: int) -> None:
        self.planes, self.log_rho, self.count = planes, planes.log_rho, count
        self.priors: Sequence[nn.Module] = planes.priors

    def condition(self, descriptors: Tensor) -> Tensor:
        weight = self.planes.embedding[0].weight
        known = descriptors[:, :BLUR_DESCRIPTORS].to(weight.dtype)
        return self.planes.embedding(F.pad(known, (0, weight.shape[1] - BLUR_DESCRIPTORS)))

    def step(
        self, stage: int, inputs: Tensor, condition: Tensor, features: State
    ) -> tuple[Tensor, State]:
        own = inputs[:, : 3 * self.count].unflatten(1, (-1, 3))
        own = torch.cat([own, inputs[:, None, 9:10].expand(-1, self.count, -1, -1, -1)], 2)
        own = own.flatten(0, 1).contiguous(memory_format=torch.channels_last)
        condition = condition.repeat_interleave(self.count, 0)
        outputs, features = self.priors[stage](own, condition, features)
        return outputs.reshape(len(inputs), -1, *outputs.shape[-2:]), features


def _placed(name: str, base: Tensor, shape: torch.Size) -> Tensor:
    """A weight for one plane, among zeros for the inputs and outputs that it lacks."""
    if name.endswith("enter.weight"):
        return torch.cat(
            [pad_to(base[:, :3], (9, 4, 4)), pad_to(base[:, 3:], (INPUTS - 9, 4, 4))], 1
        )
    base = base[:, :BLUR_DESCRIPTORS] if name == "embedding.0.weight" else base
    return base if base.shape == shape else pad_to(base, tuple(shape))
