"""The network that looks at a restoration under a rough kernel, and predicts the sharp edges."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._net.convolution import add_layer, rectified
from tvtorch._net.unet import CONDITION, Conv3x3, shuffled, zero
from tvtorch._tensors import channels_last, cropped

_INPUTS, _OUTPUTS = 6, 3


class EdgeNet(nn.Module):
    """A U-Net at half, a quarter and an eighth of the resolution.

    A wrong kernel leaves ghosts a whole blur's length from their edge, so it has to see that far.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.widths = half, quarter, eighth = width, 2 * width, 3 * width
        self.enter = nn.Conv2d(_INPUTS, half, 4, 2, 1)
        steps = (half, quarter), (quarter, eighth)
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in steps)
        self.ups: Any = nn.ModuleList(nn.ConvTranspose2d(n, fine, 2, 2) for fine, n in steps)
        self.before: Any = nn.ModuleList(Conv3x3(n, n) for n in self.widths)
        self.after: Any = nn.ModuleList(Conv3x3(n, n) for n in self.widths)
        self.head = Conv3x3(half, 4 * _OUTPUTS)
        self.shifts = nn.Linear(CONDITION, 2 * sum(self.widths))
        zero(self.head, self.shifts)

    def forward(self, inputs: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the means of the coarsest features."""
        height, width = inputs.shape[-2:]
        x = channels_last(F.pad(inputs, [0, -width % 8, 0, -height % 8]))
        falling, rising = (v.split(self.widths, 1) for v in self.shifts(condition).chunk(2, 1))
        skips = []
        for down, layer, shifts in zip(
            [self.enter, *self.downs], self.before, falling, strict=True
        ):
            x = add_layer(down, x, None)
            x = x + rectified(layer, x, shifts)
            skips.append(x)
        summary = x.relu().mean((-2, -1))
        for depth in reversed(range(len(skips))):
            x = x + rectified(self.after[depth], x, rising[depth])
            x = add_layer(self.ups[depth - 1], x, skips[depth - 1]) if depth else x
        return cropped(shuffled(self.head(x)), (height, width)), summary
