"""The learned term for any camera. Trained weights depend on its constants."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._net.prior import OFFSET, THRESHOLD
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

    def inputs(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """The `INPUTS`, and ``D x``."""
        D, (rhs, u) = self.differences, state[:2]
        x, rhs = (rotated(image.reshape(D.frame.shape)) for image in (x, rhs))
        slopes, (count, _, height, width) = D(x), x.shape
        own = torch.stack([*D.counted(slopes).unbind(), D.adjoint(u)], 2) / self.unit[..., None]
        # The mean colour tells which channels hold the detail. The mean brightness tells nothing.
        mean = x.mean(last(2), keepdim=True)
        level = x - (mean - F.pad(mean[:, 1:].tanh(), (0, 0, 0, 0, 1, 0)))
        pull = (D.adjoint(slopes) - rhs) / self.unit
        parts = own.flatten(1, 2), self.seen, level, self.pattern, pull
        filled = [_with_channels(p, size, count) for p, size in zip(parts, INPUTS, strict=True)]
        (top, left), inputs = self.lead, torch.cat(filled, 1)
        margins = left, -(left + width) % 4, top, -(top + height) % 4
        inputs = F.pad(inputs, margins) if any(margins) else inputs
        return channels_last(inputs), slopes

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
    condition: Tensor
    precision: Callable[[], AbstractContextManager[Any]]
    stage: int

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        zeros, frame = torch.zeros_like(gx), self.view.differences.frame
        return (zeros, frame.new_zeros(2, *frame.shape)), zeros

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        view, D, u = self.view, self.view.differences, state[1]
        inputs, slopes = view.inputs(gx, state)
        with self.precision():
            outputs, features = self.networks.step(self.stage, inputs, self.condition, state[2:])
        gate, offsets = view.cropped(outputs, 3).unflatten(1, (-1, 3)).movedim(2, 0).split([1, 2])
        q = D.counted(slopes) + u
        share = THRESHOLD * (q.square().sum(0) + THRESHOLD**2).rsqrt() * gate.sigmoid()
        after = D.counted((share * q).addcmul(offsets, OFFSET * view.unit))
        rhs = unrotated(D.adjoint((slopes + u).sub(after, alpha=2))).reshape(gx.shape)
        return (rhs, after, *features), rhs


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
