"""Images as the fused steps take them: a stack of planes, with one coefficient for each."""

import math
from typing import Any

from torch import Tensor

from tvtorch._operators.differences import Differences


class Planes:
    """The layout of one frame, and the workspace in which inference updates it in place.

    With ``stationary``, the steps will be differentiated at a fixed point.
    """

    def __init__(self, differences: Differences, stationary: bool) -> None:
        self.differences, self.stationary = differences, stationary
        self.shape = differences.frame.shape
        self.stack = math.prod(self.shape[:-2]), *self.shape[-2:]
        self.work: dict[Any, Any] = {}

    def stacked(self, image: Tensor) -> Tensor:
        return image if image.ndim == 3 else image.reshape(*self.stack)

    def shared(self, image: Tensor) -> Tensor:
        """One plane if all images share it, and otherwise one for each."""
        if image.shape[:-2].numel() > 1:
            image = image.expand(*self.shape[:-2], -1, -1)
        return image.reshape(-1, *image.shape[-2:]).contiguous()

    def per_plane(self, value: Tensor) -> Tensor:
        return (value if self.stack[0] == 1 else value.expand(*self.shape[:-2], 1, 1)).reshape(-1)
