"""The networks of `DeconvNet` for any camera, which see the three colours together."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import State
from tvtorch._layers.freezing import as_buffers
from tvtorch._net.unet import CONDITION, ColorNetwork
from tvtorch._operators.boundary import pad_to
from tvtorch._tensors import channels_last

# Of the blur and the noise, as for one kernel, and then of the sensor.
BLUR_DESCRIPTORS, SENSOR_DESCRIPTORS = 6, 5
# The channels of each kind of input. For each of the three opponent planes there are two slopes and
# the dual's divergence. Then come the frame's mask and, for each plane, the level, the sensor's
# pattern, and the pull of the data.
INPUTS = (9, 1, 3, 3, 3)


class SensorNet(nn.Module):
    """One network for each stage, a last one for the result, and what conditions them.

    It holds only what is added to the weights for one kernel, which serve the brightness. So both
    kinds of camera fine-tune the same parameters. Its own tensors are buffers, except while they
    learn, which keeps the stored state of an optimiser the same with it and without.
    """

    def __init__(self, stages: int, width: int) -> None:
        super().__init__()
        first = nn.Linear(BLUR_DESCRIPTORS + SENSOR_DESCRIPTORS, CONDITION)
        self.embedding = nn.Sequential(first, nn.SiLU(), nn.Linear(CONDITION, CONDITION), nn.SiLU())
        self.priors = nn.ModuleList(ColorNetwork(width, sum(INPUTS), 3 * 3) for _ in range(stages))
        self.last = ColorNetwork(width, sum(INPUTS), 3)
        self.log_rho = nn.Linear(CONDITION, stages)
        self.width = width
        as_buffers(self)

    @classmethod
    @torch.no_grad()
    def for_network(cls, planes: Any, known: "SensorNet | None" = None) -> "SensorNet":
        """What to add to ``planes``, so that the sum computes what the ``known`` whole does.

        With none, the sum restores the brightness as ``planes`` does, and the rest as TV would.
        """
        result = cls(planes.stages, planes.width).to(planes.log_rho.weight)
        bases = _bases(planes, result)
        if known is None:
            for name, own in result.named_buffers():
                if name in bases:
                    own.copy_(_with_new_channels(name, bases[name], own, planes))
        else:
            result.embedding, result.log_rho = known.embedding, known.log_rho
            networks: Any = zip(
                *([*part.priors, part.last] for part in (result, known)), strict=True
            )
            for mine, theirs in networks:
                mine.inherit(theirs)
        for name, own in result.named_buffers():
            own.sub_(bases.get(name, 0))
        return result

    def added_to(self, planes: nn.Module) -> "SensorNet":
        """A copy for one call, with the whole weights."""
        bases = _bases(planes, self)

        def whole(module: Any, prefix: str) -> Any:
            # The compiler cannot trace `copy.copy` of a module.
            clone, own = object.__new__(type(module)), {**module._parameters, **module._buffers}
            clone.__dict__.update(module.__dict__)
            clone._parameters = {}
            clone._buffers = {name: v + bases.get(prefix + name, 0) for name, v in own.items()}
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
        """From the `INPUTS`, each plane's gate and two offsets, as ``(B, 9, H, W)``."""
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
        own = channels_last(own.flatten(0, 1))
        condition = condition.repeat_interleave(self.count, 0)
        outputs, features = self.priors[stage](own, condition, features)
        return outputs.reshape(len(inputs), -1, *outputs.shape[-2:]), features


def _bases(planes: Any, sensors: SensorNet) -> dict[str, Tensor]:
    """Each weight for one plane, among zeros for the inputs and outputs that it lacks."""
    bases = {}
    for name, own in chain(sensors.named_parameters(), sensors.named_buffers()):
        if name.startswith("last.") or ".late" in name:
            continue
        base, shape = attrgetter(name)(planes), tuple(own.shape)
        if name.endswith("enter.weight"):
            base = torch.cat([pad_to(base[:, :3], (INPUTS[0], 4, 4)), base[:, 3:]], 1)
        elif ".shifts." in name:
            fine, coarse = base.split([planes.width, 2 * planes.width])
            base = torch.cat([pad_to(fine, (shape[0] - len(coarse), *shape[1:])), coarse])
        elif name == "embedding.0.weight":
            base = base[:, :BLUR_DESCRIPTORS]
        bases[name] = base if base.shape == shape else pad_to(base, shape)
    return bases


def _with_new_channels(name: str, base: Tensor, fresh: Tensor, planes: Any) -> Tensor:
    """The base, with random filters for the channels that it lacks. Zeros could never learn."""
    if base.ndim < 4 or not name.endswith(("enter.weight", "fine.weight", "up.weight")):
        return base
    axis = int(name.endswith("up.weight"))
    old, new = base.narrow(axis, 0, planes.width), fresh.split(planes.width, axis)[1:]
    return torch.cat([old, *new], axis)
