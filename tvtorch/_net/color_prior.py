"""The learned terms for any camera. Trained weights depend on their constants."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._net import refiner
from tvtorch._net.prior import OFFSET, THRESHOLD
from tvtorch._net.refiner import Refiner
from tvtorch._net.sensors import INPUTS, EachPlane, SensorNet
from tvtorch._operators.color import from_opponent, to_opponent
from tvtorch._operators.differences import Differences
from tvtorch._tensors import channels_last, cropped, last, like


@dataclass
class View:
    """How the networks see an iterate: in opponent planes, on a grid that begins at a sample."""

    differences: Differences
    unit: Tensor  # The size of the gradients that the noise can hide.
    seen: Tensor
    pattern: Tensor
    lead: tuple[int, int]  # The rows and columns that their grid has before the frame.
    condition: Tensor
    precision: Callable[[], AbstractContextManager[Any]]  # The caller's autocast.

    def inputs(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """The `INPUTS`, and ``D x``."""
        D, (rhs, u) = self.differences, state[:2]
        x, rhs = (rotated(image.reshape(D.frame.shape)) for image in (x, rhs))
        slopes = D(x)
        own = torch.stack([*D.counted(slopes).unbind(), D.adjoint(u)], 2) / self.unit[..., None]
        pull = (D.adjoint(slopes) - rhs) / self.unit
        return self.assembled(own.flatten(1, 2), x, pull, INPUTS), slopes

    def assembled(self, own: Tensor, x: Tensor, pull: Tensor, sizes: Sequence[int]) -> Tensor:
        """The inputs on the networks' grid. Zeros fill the channels that a grey image lacks."""
        count, _, height, width = x.shape
        # The mean colour tells which channels hold the detail. The mean brightness tells nothing.
        mean = x.mean(last(2), keepdim=True)
        level = x - (mean - F.pad(mean[:, 1:].tanh(), (0, 0, 0, 0, 1, 0)))
        parts = own, self.seen, level, self.pattern, pull
        filled = [_with_channels(p, size, count) for p, size in zip(parts, sizes, strict=True)]
        (top, left), inputs = self.lead, torch.cat(filled, 1)
        margins = left, -(left + width) % 4, top, -(top + height) % 4
        inputs = F.pad(inputs, margins) if any(margins) else inputs
        return channels_last(inputs)

    def corrected(self, x: Tensor, change: Tensor) -> Tensor:
        """The image, with a network's change to its opponent planes."""
        return x + unrotated(self.cropped(change, 1) * (OFFSET * self.unit)).reshape(x.shape)

    def cropped(self, outputs: Tensor, each: int) -> Tensor:
        """A network's outputs on the frame, which are so many for each plane."""
        frame = self.differences.frame
        outputs = cropped(outputs[:, : each * frame.shape[1]], frame.shape[-2:], self.lead)
        return like(outputs, frame).contiguous()


@dataclass
class ColorPrior:
    """A term on ``D x``: soft shrinkage of the opponent planes, gated and corrected by a network.

    Its state is its rhs, the dual ``u``, and the features that one network hands to the next.
    """

    networks: SensorNet | EachPlane
    view: View
    stage: int

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        zeros, frame = torch.zeros_like(gx), self.view.differences.frame
        return (zeros, frame.new_zeros(2, *frame.shape)), zeros

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        view, D, u = self.view, self.view.differences, state[1]
        inputs, slopes = view.inputs(gx, state)
        with view.precision():
            outputs, features = self.networks.step(self.stage, inputs, view.condition, state[2:])
        gate, offsets = view.cropped(outputs, 3).unflatten(1, (-1, 3)).movedim(2, 0).split([1, 2])
        q = D.counted(slopes) + u
        share = THRESHOLD * (q.square().sum(0) + THRESHOLD**2).rsqrt() * gate.sigmoid()
        after = D.counted((share * q).addcmul(offsets, OFFSET * view.unit))
        rhs = unrotated(D.adjoint((slopes + u).sub(after, alpha=2))).reshape(gx.shape)
        return (rhs, after, *features), rhs


@dataclass
class Refinement:
    """A term that ties ``D x`` to the slopes of an image ``z``, which a network corrects.

    The network sees ``x - z``, which is what the data miss in ``z``. The state is the rhs, ``z``,
    and the features that one round hands to the next.
    """

    network: Refiner
    view: View
    round: int

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        D = self.view.differences
        rhs = D.adjoint(D(gx))
        return (rhs, gx), rhs

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        view, D = self.view, self.view.differences
        z, pull = (rotated(image.reshape(D.frame.shape)) for image in (state[1], gx - state[1]))
        slopes = torch.stack(D.counted(D(z)).unbind(), 2).flatten(1, 2) / view.unit
        inputs = view.assembled(slopes, z, pull / (OFFSET * view.unit), refiner.INPUTS)
        with view.precision():
            change, features = self.network(self.round, inputs, view.condition, state[2:])
        image, rhs = self.start(view.corrected(state[1], change))
        return (*image, *features), rhs


class Held:
    """The same term, in the iterations that leave it as it is."""

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx,), gx

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        return state, state[0]


def rotated(values: Tensor) -> Tensor:
    return to_opponent(values) if values.shape[-3] == 3 else values


def unrotated(values: Tensor) -> Tensor:
    return from_opponent(values) if values.shape[-3] == 3 else values


def _with_channels(part: Tensor, channels: int, count: int) -> Tensor:
    missing = channels - part.shape[1]
    return (F.pad(part, (0, 0, 0, 0, 0, missing)) if missing else part).expand(count, -1, -1, -1)
