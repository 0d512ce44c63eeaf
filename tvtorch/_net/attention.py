"""A non-local mean of features: a texture that repeats gives evidence on each of its repeats."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._tensors import full_precision

# The greatest side of a window, and the most channels that one head compares.
_WINDOW, _HEAD = 32, 32


class Attention(nn.Module):
    """Each place adds a mean over the places of its window that resemble it."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.heads = channels // math.gcd(channels, _HEAD)
        self.keys = nn.Conv2d(channels, 2 * channels, 1, bias=False)
        self.values = nn.Conv2d(channels, channels, 1, bias=False)
        self.out = nn.Conv2d(channels, channels, 1, bias=False)
        with torch.no_grad():
            # With the queries equal to the keys, an untrained layer already finds what is alike.
            self.keys.weight[channels:] = self.keys.weight[:channels].mul_(3**0.5)
            self.out.weight.zero_()

    def forward(self, features: Tensor) -> Tensor:
        count, channels, height, width = features.shape
        rows, columns = -(-height // _WINDOW), -(-width // _WINDOW)
        tall, wide = -(-height // rows), -(-width // columns)
        places = features.permute(0, 2, 3, 1)
        margins = 0, 0, 0, columns * wide - width, 0, rows * tall - height
        places = F.pad(places, margins) if any(margins) else places
        windows = places.reshape(count, rows, tall, columns, wide, channels).transpose(2, 3)
        means = self._means(windows.reshape(-1, tall * wide, channels))
        places = means.view(windows.shape).transpose(2, 3).reshape(places.shape)[:, :height, :width]
        return features + places.permute(0, 3, 1, 2)

    def _means(self, windows: Tensor) -> Tensor:
        def in_heads(places: Tensor, weight: Tensor) -> Tensor:
            return (
                F.linear(places, weight.flatten(1)).unflatten(2, (self.heads, -1)).transpose(1, 2)
            )

        # Only the directions are compared, so that high contrast cannot harden the choice.
        with full_precision(windows):
            directions = F.rms_norm(windows, windows.shape[-1:], eps=1e-3)
        queries, keys = (in_heads(directions, weight) for weight in self.keys.weight.chunk(2))
        means = F.scaled_dot_product_attention(queries, keys, in_heads(windows, self.values.weight))
        return F.linear(means.transpose(1, 2).flatten(2), self.out.weight.flatten(1))
