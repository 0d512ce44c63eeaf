"""How the CPU's kernels lay out a norm of filters: its images, its state and its levels."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._admm.terms.plain import Grouping
from tvtorch._backends import choice
from tvtorch._operators.differences import Differences
from tvtorch._tensors import constant
from tvtorch._types import NDArray


class Layout:
    """A kernel's component is one of ``D``'s on one channel, and those of a group are in a row."""

    def __init__(self, differences: Differences, grouping: Grouping) -> None:
        frame, ndim = differences.frame, differences.ndim
        self.frame, self.ndim, self.count = frame, ndim, differences.components
        self.batch = frame.shape[: frame.ndim - ndim - grouping.coupled]
        channels = frame.shape[-ndim - 1] if grouping.coupled else 1
        self.shape = self.batch.numel(), channels, *(1, *differences.shape)[-3:]
        self.turn = constant(_opponent, frame, channels) if grouping.opponent else None
        filters, support = differences.as_filters()
        ranges = [[(0, 1), *differences.penalised_range(s)][-3:] for s in differences.stencils()]
        self.kernels, self.order, self.taps, picks = _plan(
            (self.shape[1:], frame.dtype, grouping, differences.closed),
            (self.count, *(1, *filters.shape[1:])[-3:]),
            (support != 0).numpy().tobytes(),
            tuple(map(tuple, ranges)),
        )
        self.weights = filters.flatten()[torch.from_numpy(picks)]

    def image(self, x: Tensor) -> Tensor:
        return self._turned(x.reshape(self.shape), False)

    def on_frame(self, image: Tensor) -> Tensor:
        return self._turned(image, True).view(self.frame.shape)

    def state(self, field: Tensor) -> Tensor:
        """A copy of the field, whose components are on its first axis."""
        images, channels, *_, width = self.shape
        field = self._turned(field.reshape(-1, channels, self.kernels.state[0], width), False)
        field = field.view(self.count, images, channels, -1, width).permute(1, 3, 0, 2, 4)
        return self._padded(field.flatten(2, 3)[:, :, self.order.tolist()]).contiguous()

    def field(self, state: Tensor) -> Tensor:
        state = state.expand(self.shape[0], *self.kernels.state)[..., : self.shape[-1]]
        state = state[:, :, self.order.argsort().tolist()].unflatten(2, (self.count, -1))
        field = self._turned(state.permute(2, 0, 3, 1, 4).flatten(0, 1), True)
        return field.reshape(self.count, *self.frame.shape)

    def levels(self, parts: Sequence[Tensor]) -> Tensor:
        """From the steps and the limits, which broadcast to the frame after their first axis."""
        levels, frame, ndim = torch.stack(list(parts), 1), self.frame, self.ndim
        groups, shape = len(levels), (*[1] * (frame.ndim + 2 - levels.ndim), *levels.shape[2:])
        batch, sides = shape[:-ndim], shape[-ndim:-1]
        batch = (*self.batch, 1)[: len(batch)] if math.prod(batch) > 1 else batch
        sides = frame.shape[-ndim:-1] if math.prod(sides) > 1 else sides
        levels = levels.view(groups, 2, *shape).expand(-1, -1, *batch, *sides, frame.shape[-1])
        levels = levels.reshape(groups, 2, math.prod(batch), math.prod(sides), -1)
        return self._padded(levels.permute(2, 0, 3, 1, 4)).contiguous()

    def filtered(self, x: Tensor, weights: Tensor) -> Tensor:
        """``D x`` as a state, in plain PyTorch. Like the next two, it is for second derivatives."""
        parts: list[Any] = [0] * len(self.order)
        for (m, channel, *offsets), weight in zip(self.taps.tolist(), weights, strict=True):
            parts[m] = parts[m] + weight * x[:, channel].roll([-at for at in offsets], (1, 2, 3))
        state = self._padded(torch.stack(parts, 3).flatten(1, 2))
        return state * self._masks() if self.kernels.table.closed else state

    def adjoint(self, state: Tensor, weights: Tensor) -> Tensor:
        state = state * self._masks() if self.kernels.table.closed else state
        field = state[..., : self.shape[-1]].unflatten(1, self.shape[2:4])
        parts: list[Any] = [0] * self.shape[1]
        for (m, channel, *offsets), weight in zip(self.taps.tolist(), weights, strict=True):
            parts[channel] = parts[channel] + weight * field[:, :, :, m].roll(offsets, (1, 2, 3))
        return torch.stack(parts, 1)

    def taken(self, state: Tensor, levels: Tensor) -> Tensor:
        """What the prox takes off."""
        groups, parts = (
            (state * self._masks()).split(np.diff(self.kernels.table.groups).tolist(), 2),
            [],
        )
        for group, own in zip(
            groups, levels.expand(-1, len(groups), -1, -1, -1).unbind(1), strict=True
        ):
            (step, limit), square = own.split(1, 2), group.square().sum(2, keepdim=True)
            outside = square > limit.square()
            norm = square.where(outside, 1).sqrt().where(outside, limit.where(limit > 0, 1))
            parts.append(group * step / norm)
        return torch.cat(parts, 2)

    def _masks(self) -> Tensor:
        table = self.kernels.table
        k, i = np.divmod(np.arange(self.kernels.state[0])[:, None], self.shape[3])
        front, back, top, bottom, row = table.limits.T
        inside = (front <= k) & (k < back) & (top <= i) & (i < bottom)
        return torch.from_numpy(table.masks[row * inside])

    def _padded(self, rows: Tensor) -> Tensor:
        extra = self.kernels.padded - self.shape[-1]
        return F.pad(rows, (0, extra)) if extra else rows

    def _turned(self, images: Tensor, back: bool) -> Tensor:
        if self.turn is None:
            return images
        return ((self.turn.T if back else self.turn) @ images.flatten(2)).view(images.shape)


def _opponent(channels: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """An orthonormal basis whose first vector is the channels' mean."""
    index = torch.arange(channels, device=device, dtype=dtype)
    return F.normalize(torch.cos(index[:, None] * (index + 0.5) * (math.pi / channels)))


@lru_cache(maxsize=32)
def _plan(
    problem: tuple[Any, ...], sides: tuple[int, ...], support: bytes, ranges: tuple[Any, ...]
) -> tuple[Any, NDArray, NDArray, NDArray]:
    """The kernels, each component's place among filters by channels, the taps, and their places."""
    shape, dtype, grouping, closed = problem
    count, channels = sides[0], shape[0]
    places = np.arange(count * channels).reshape(-1, grouping.size, channels)
    parts = np.split(places, [1], 2) if grouping.opponent else [places]
    groups = [group.flatten() for part in parts for group in part]
    order = np.concatenate(groups)
    filters, channel = np.divmod(order, channels)
    m, *at = np.frombuffer(support, bool).reshape(sides)[filters].nonzero()
    taps = np.column_stack([m, channel[m], np.column_stack(at) - np.array(sides[1:]) // 2])
    limits = np.broadcast_to(np.array(ranges), (count, 3, 2))[filters]
    starts = np.cumsum([0, *map(len, groups)])
    kernels = choice.kernels(choice.STENCIL).Stencils(shape, dtype, taps, starts, limits, closed)
    return kernels, order, taps, np.ravel_multi_index((filters[m], *at), sides)
