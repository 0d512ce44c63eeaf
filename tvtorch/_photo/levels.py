"""Which of an image's values stand for black and for white."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.statistics import measure
from tvtorch._tensors import check_range, readable
from tvtorch._warnings import warn

_EACH = (1, 2, 3)
# Floats may pass black or white by this many deviations of their noise, and a rounding error.
_OVERSHOOT, _ROUNDING = 5.0, 0.01
# If this share of the pixels is below 0, then 0 is not black, but a sky that was subtracted.
_MOST_NEGATIVE = 0.2
# An image that is darker than one level of 8 bits is in some other unit.
_DARKEST = 1 / 255
# The room above the brightest pixel, into which restoring may raise it.
_HEADROOM = 1.5


class Levels(NamedTuple):
    """In the image's units, as ``(B, 1, 1, 1)``. A shot's values are ``(image - black) / unit``."""

    black: Tensor
    unit: Tensor
    ceiling: Tensor  # The value from which a pixel is clipped.


def nominal_white(image: Tensor, encoding: str, saturation: float | None) -> float:
    """The top of the tone curve. A saturation a little below the type's own leaves it there."""
    white = 1.0
    if not image.is_floating_point() and image.dtype != torch.bool:
        white = float(torch.iinfo(image.dtype).max)
    if saturation is not None and saturation < math.inf:
        check_range("saturation", saturation, zero=False)
        return white if encoding == "srgb" and white / 2 < saturation < white else saturation
    if white > 65535:
        raise ValueError(
            f"The image is of type {image.dtype}, which does not say what white is. Pass that "
            "value, as in saturation=255, or convert the image to uint8 or uint16."
        )
    if image.is_floating_point() and readable(image) and (peak := float(image.detach().max())) > 2:
        if saturation is not None and encoding == "linear":
            return peak
        raise ValueError(
            f"The image has the value {peak:g}, and white is 1 for floats. Pass the value of "
            "white, as in saturation=255. For linear light that never clips, that is inf."
        )
    return white


def levels_of(values: Tensor, white: float, encoding: str, saturation: float | None) -> Levels:
    """The range widens to hold an image that leaves it by more than its noise."""
    values = values.detach()
    low, high = values.amin(_EACH, keepdim=True), values.amax(_EACH, keepdim=True)
    black, top = low.clamp_max(0), torch.full_like(high, white)
    if readable(values) and (low.min() < 0 or high.max() > white):
        slack = _OVERSHOOT * measure(values, 2).noise.mean(1, keepdim=True) + _ROUNDING * white
        negative = (values < 0).to(values.dtype).mean(_EACH, keepdim=True) > _MOST_NEGATIVE
        # An offset passes through a blur of light unchanged, but not through a tone curve.
        if encoding != "linear":
            black = black.where((low < -slack) | negative, 0)
            _warn_of_guess(black, black < 0, "black is 0", "Map the image to the range 0 to 1")
        if saturation is None:
            top = high.where(high > white + slack, top)
            _warn_of_guess(top, top > white, "white is 1 for floats", "Pass saturation= to set it")
    elif encoding != "linear":
        black = torch.zeros_like(black)
    ceiling = top if saturation is None else torch.full_like(top, saturation)
    if saturation is None:
        ceiling = ceiling.where(top == white, math.inf)
    # A sensor of 12 bits in a file of 16 is not a dark scene.
    fitted = (_HEADROOM * (high - black)).minimum(top - black)
    rescaled = (high - black < _DARKEST * white) | (encoding == "linear" or white > 255)
    usable = fitted > torch.finfo(values.dtype).tiny
    return Levels(black, fitted.where(rescaled & usable, top - black), ceiling)


def _warn_of_guess(level: Tensor, guessed: Tensor, rule: str, remedy: str) -> None:
    if guessed.any():
        value = float(level[guessed][0])
        warn(
            f"The image has the value {value:.3g}, and {rule}, so that value is taken for "
            f"{rule.split()[0]}. {remedy}."
        )
