"""Tone curves, between light and the values in a file. White is 1 in both."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    decode: Callable[[Tensor], Tensor]
    encode: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]  # That of decoding, given the light.

    @property
    def linear(self) -> bool:
        return self.decode is _same


def _power(x: Tensor, exponent: float) -> Tensor:
    """Several times as fast as ``pow`` on a CPU."""
    return (x.log() * exponent).exp()


def to_linear(value: Tensor) -> Tensor:
    curved = _power((value.clamp_min(0.04045) + 0.055) / 1.055, 2.4)
    return torch.where(value <= 0.04045, value / 12.92, curved)


def to_srgb(light: Tensor) -> Tensor:
    curved = 1.055 * _power(light.clamp_min(0.0031308), 1 / 2.4) - 0.055
    return torch.where(light <= 0.0031308, 12.92 * light, curved)


def _srgb_slope(light: Tensor) -> Tensor:
    return (2.4 / 1.055) * _power(light.clamp(0.0031308, 1), 1.4 / 2.4)


def _same(x: Tensor) -> Tensor:
    return x


SRGB, LINEAR = Curve(to_linear, to_srgb, _srgb_slope), Curve(_same, _same, torch.ones_like)
CURVES = {"srgb": SRGB, "linear": LINEAR}
