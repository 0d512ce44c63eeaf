"""The networks of `DeconvNet` for any camera, which see the three colours together."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import State
from tvtorch._net.unet import CONDITION, PriorNetwork

# Of the blur and the noise, as for one kernel, and then of the sensor.
BLUR_DESCRIPTORS, SENSOR_DESCRIPTORS = 6, 5
# For each of the three opponent planes, the two slopes and the dual's divergence. Then the frame's
# mask, and for each plane the level and the sensor's pattern.
INPUTS = 3 * 3 + 1 + 2 * 3


class SensorNet(nn.Module):
    """One network for each stage, and what conditions them on the camera."""

    def __init__(self, stages: int, width: int) -> None:
        super().__init__()
        first = nn.Linear(BLUR_DESCRIPTORS + SENSOR_DESCRIPTORS, CONDITION)
        self.embedding = nn.Sequential(first, nn.SiLU(), nn.Linear(CONDITION, CONDITION), nn.SiLU())
        self.priors = nn.ModuleList(PriorNetwork(width, INPUTS, 3 * 3) for _ in range(stages))
        self.log_rho = nn.Linear(CONDITION, stages)

    @torch.no_grad()
    def inherit(self, planes: Any) -> None:
        """Treat the brightness as the networks for one kernel do, and colour much as TV does."""
        for name, mine in self.named_parameters():
            theirs = planes.get_parameter(name)
            mine.zero_()
            if name.endswith("enter.weight"):
                mine[:, :3], mine[:, 9] = theirs[:, :3], theirs[:, 3]
            elif name == "embedding.0.weight":
                mine[:, :BLUR_DESCRIPTORS] = theirs[:, :BLUR_DESCRIPTORS]
            else:
                mine[: len(theirs)] = theirs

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
