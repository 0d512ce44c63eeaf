"""The network in one stage of `DeconvNet`."""

import torch
from torch import Tensor, nn

from tvtorch._net.convolution import add_layer, convolve, rectified

CONDITION = 32


class Conv3x3(nn.Conv2d):
    """A 3 × 3 convolution that keeps the size."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, input: Tensor) -> Tensor:
        assert self.bias is not None
        return convolve(input, self.weight, self.bias)


class PriorNetwork(nn.Module):
    """A small U-Net at half and quarter resolution, whose features go on to the next stage."""

    def __init__(self, width: int, inputs: int = 4, outputs: int = 3) -> None:
        super().__init__()
        self.enter = nn.Conv2d(inputs, width, 4, stride=2, padding=1)
        self.fine = Conv3x3(width, width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.coarse = Conv3x3(2 * width, 2 * width)
        self.coarser = Conv3x3(2 * width, 2 * width)
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.head = Conv3x3(width, outputs * 4)
        self.shifts = nn.Linear(CONDITION, 3 * width)
        # So an untrained stage is close to a TV iteration.
        for parameter in (*self.head.parameters(), *self.shifts.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, inputs: Tensor, condition: Tensor, features: tuple[Tensor, ...]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The outputs and the new features, which may take the place of those given."""
        shifts = self.shifts(condition)
        width = self.fine.weight.shape[0]
        half, quarter = features or (None, None)
        half = add_layer(self.enter, inputs.to(self.enter.weight.dtype), half)
        detail = rectified(self.fine, half, shifts[:, :width])
        quarter = add_layer(self.down, detail, quarter)
        context = rectified(self.coarse, quarter, shifts[:, width:])
        quarter = self.coarser(context).add_(quarter)
        half = add_layer(self.up, quarter, half).add_(detail)
        return _shuffled(self.head(half)), (half, quarter)

    @torch.no_grad()
    def inherit(self, narrow: "PriorNetwork") -> None:
        """Compute what a narrower network does. The extra channels listen, and are not heard."""
        for name in ("enter", "fine", "down", "coarse", "coarser", "up", "head"):
            mine, theirs = getattr(self, name), getattr(narrow, name)
            weight, given = (m.weight.transpose(0, int(name == "up")) for m in (mine, theirs))
            weight[: len(given)] = 0
            weight[: len(given), : given.shape[1]] = given
            mine.bias[: len(given)] = theirs.bias
        width, old = len(self.fine.weight), len(narrow.fine.weight)
        for name in ("weight", "bias"):
            shifts, given = getattr(self.shifts, name), getattr(narrow.shifts, name)
            shifts[:old], shifts[width : width + 2 * old] = given[:old], given[old:]


def _shuffled(features: Tensor) -> Tensor:
    """``pixel_shuffle`` by 2, which is itself several times slower with the channels last."""
    left, right = features.unflatten(1, (-1, 2, 2)).permute(3, 0, 1, 4, 2, 5)
    return torch.stack([left, right], -1).flatten(4).flatten(2, 3)
