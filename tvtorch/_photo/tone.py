"""Tone curves, between light and the values in a file. White is 1 in both."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Below this value a curve is straight.
_TOE = 0.055 / 1.4


class Curve(NamedTuple):
    """sRGB's for a power of 2.4, and flatter down to 1, which is linear light."""

    power: Tensor | float

    @property
    def linear(self) -> bool:
        return isinstance(self.power, float) and self.power == 1

    @property
    def flatness(self) -> Tensor | float:
        """From 0 for sRGB to 1 for linear light."""
        return (2.4 - self.power) / 1.4

    def decode(self, value: Tensor) -> Tensor:
        if self.linear:
            return value
        offset, toe = self._constants()
        curved = _power((value.clamp_min(_TOE) + offset) / (1 + offset), self.power)
        return torch.where(value <= _TOE, value * (toe / _TOE), curved)

    def encode(self, light: Tensor) -> Tensor:
        if self.linear:
            return light
        offset, toe = self._constants()
        curved = (1 + offset) * _power(light.clamp_min(toe), 1 / self.power) - offset
        return torch.where(light <= toe, light * (_TOE / toe), curved)

    def slope(self, light: Tensor, exponent: float = 1.0) -> Tensor:
        """That of decoding, given the light, raised to the exponent."""
        if self.linear:
            return torch.ones_like(light)
        offset, toe = self._constants()
        relative = _power(light.clamp_min(toe).clamp_max(1), exponent * (1 - 1 / self.power))
        return (self.power / (1 + offset)) ** exponent * relative

    def _constants(self) -> tuple[Tensor | float, Tensor | float]:
        """The offset that makes the toe a tangent, and the light at which it ends."""
        offset = _TOE * (self.power - 1)
        return offset, ((_TOE + offset) / (1 + offset)) ** self.power


def _power(x: Tensor, exponent: Tensor | float) -> Tensor:
    """Several times as fast as ``pow`` on a CPU."""
    return (x.log() * (exponent / math.log(2))).exp2()


SRGB, LINEAR = Curve(2.4), Curve(1.0)
CURVES = {"srgb": SRGB, "linear": LINEAR}
to_linear, to_srgb = SRGB.decode, SRGB.encode
