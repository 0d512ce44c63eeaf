"""A non-local mean of features: a texture that repeats gives evidence on each of its repeats."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._backends.autograd import pulled_back
from tvtorch._tensors import full_precision, transformed

# The greatest side of a window, and the most channels that one head compares.
_WINDOW, _HEAD = 32, 32


class Attention(nn.Module):
    """Each place adds a mean over the places of its window that resemble it.

    The places of a square share one window, which reaches ``margin`` places beyond it. A margin
    leaves no place at the edge of its window. Without one, a first training is faster.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.heads, self.margin = channels // math.gcd(channels, _HEAD), _WINDOW // 4
        self.keys = nn.Conv2d(channels, 2 * channels, 1, bias=False)  # The queries come first.
        self.values = nn.Conv2d(channels, channels, 1, bias=False)
        self.out = nn.Conv2d(channels, channels, 1, bias=False)
        with torch.no_grad():
            # With the queries equal to the keys, an untrained layer already finds what is alike.
            self.keys.weight[channels:] = self.keys.weight[:channels].mul_(3**0.5)
            self.out.weight.zero_()

    def forward(self, features: Tensor) -> Tensor:
        places, (height, width) = features.permute(0, 2, 3, 1), features.shape[-2:]
        # Only the directions are compared, so that high contrast cannot harden the choice.
        with full_precision(places):
            directions = F.rms_norm(places, places.shape[-1:], eps=1e-3)
        queries, keys = (F.linear(directions, w.flatten(1)) for w in self.keys.weight.chunk(2))
        values = F.linear(places, self.values.weight.flatten(1))

        rows, columns = _Axis.of(height, self.margin), _Axis.of(width, self.margin)
        queries = F.pad(queries, (0, 0, 0, columns.padding, 0, rows.padding))
        strips = []  # The windows overlap, so all at once would take much memory.
        for strip, top in zip(queries.split(rows.square, 1), rows.starts, strict=True):
            squares = strip.unflatten(2, (-1, columns.square)).transpose(1, 2)
            windows = (columns.windows(part.narrow(1, top, rows.window)) for part in (keys, values))
            strips.append(self._means(squares, *windows).transpose(1, 2).flatten(2, 3))
        means = torch.cat(strips, 1)[:, :height, :width]
        return features + F.linear(means, self.out.weight.flatten(1)).permute(0, 3, 1, 2)

    def _means(self, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """Each argument is ``(B, windows, rows, columns, channels)``."""

        def in_heads(part: Tensor) -> Tensor:
            return part.flatten(2, 3).flatten(0, 1).unflatten(2, (self.heads, -1)).transpose(1, 2)

        means = _attend(in_heads(queries), in_heads(keys), in_heads(values))
        return means.transpose(1, 2).reshape(queries.shape)


def _attend(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Torch's fused attention has only a first derivative, and that only backwards."""
    if transformed():
        return _plain(queries, keys, values)
    means = F.scaled_dot_product_attention(queries, keys, values)
    if not means.requires_grad or torch.compiler.is_compiling():
        return means
    return _SecondDerivative.apply(means, queries, keys, values)


def _plain(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    return (queries @ keys.mT / math.sqrt(keys.shape[-1])).softmax(-1).to(values) @ values


class _SecondDerivative(torch.autograd.Function):
    """It hands the means on. A gradient that is to be differentiated goes round the fused step."""

    @staticmethod
    def forward(ctx: Any, means: Tensor, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return means.view_as(means)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, *pulled_back(_plain, ctx.saved_tensors, gradients[0])
        return gradients[0], None, None, None


class _Axis(NamedTuple):
    """How one axis is divided into equal squares, each with a window that lies within the frame."""

    square: int
    window: int
    padding: int  # What the last square lacks.
    starts: list[int]

    @classmethod
    def of(cls, length: int, margin: int) -> "_Axis":
        count = -(-length // (_WINDOW - 2 * margin))
        square = -(-length // count)
        window = min(square + 2 * margin, length)
        starts = [min(max(i * square - margin, 0), length - window) for i in range(count)]
        return cls(square, window, count * square - length, starts)

    def windows(self, strip: Tensor) -> Tensor:
        return torch.stack([strip.narrow(2, start, self.window) for start in self.starts], 1)
