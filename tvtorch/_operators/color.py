"""Between RGB, and brightness with two colour differences."""

from collections.abc import Sequence

import torch
from torch import Tensor

# It is orthonormal, which keeps noise white.
_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


def to_opponent(image: Tensor) -> Tensor:
    return _mixed(_OPPONENT, image)


def from_opponent(image: Tensor) -> Tensor:
    return _mixed(tuple(zip(*_OPPONENT, strict=True)), image)


def _mixed(matrix: Sequence[Sequence[float]], image: Tensor) -> Tensor:
    red, green, blue = image.unbind(-3)
    return torch.stack([a * red + b * green + c * blue for a, b, c in matrix], -3)
