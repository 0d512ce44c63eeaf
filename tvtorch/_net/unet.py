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
        return convolve(input, self.weight, self.bias)


class PriorNetwork(nn.Module):
    """A small U-Net at half and quarter resolution, whose features go on to the next stage.

    It has ``width`` channels at half resolution, and ``deep`` or twice as many at a quarter.
    """

    def __init__(
        self, width: int, inputs: int = 4, outputs: int = 3, deep: int | None = None
    ) -> None:
        super().__init__()
        deep = deep or 2 * width
        self.enter = nn.Conv2d(inputs, width, 4, stride=2, padding=1)
        self.fine = Conv3x3(width, width)
        self.down = nn.Conv2d(width, deep, 2, stride=2)
        self.coarse = Conv3x3(deep, deep)
        self.coarser = Conv3x3(deep, deep)
        self.up = nn.ConvTranspose2d(deep, width, 2, stride=2)
        self.head = Conv3x3(width, outputs * 4)
        self.shifts = nn.Linear(CONDITION, width + deep)
        # So an untrained stage is close to a TV iteration.
        zero(self.head, self.shifts)

    def forward(
        self, inputs: Tensor, condition: Tensor, features: tuple[Tensor, ...]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The outputs and the new features, which may take the place of those given."""
        half, quarter = self._features(inputs, condition, features)
        return shuffled(self.head(half)), (half, quarter)

    def _features(
        self, inputs: Tensor, condition: Tensor, features: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        shifts = self.shifts(condition)
        width = self.fine.weight.shape[0]
        half, quarter = features or (None, None)
        half = add_layer(self.enter, inputs.to(self.enter.weight.dtype), half)
        detail = rectified(self.fine, half, shifts[:, :width])
        quarter = add_layer(self.down, detail, quarter)
        context = rectified(self.coarse, quarter, shifts[:, width:])
        quarter = self.coarser(context).add_(quarter)
        return add_layer(self.up, quarter, half).add_(detail), quarter

    @torch.no_grad()
    def inherit(self, narrow: "PriorNetwork") -> None:
        """Compute what a narrower network does. The extra channels listen, and are not heard."""
        for name in [name for name, _ in narrow.named_children() if name != "shifts"]:
            mine, theirs = getattr(self, name), getattr(narrow, name)
            weight, given = (m.weight.transpose(0, int(name == "up")) for m in (mine, theirs))
            weight[: len(given)] = 0
            weight[: len(given), : given.shape[1]] = given
            mine.bias[: len(given)] = theirs.bias
        width, old = len(self.fine.weight), len(narrow.fine.weight)
        for name in ("weight", "bias"):
            shifts, given = getattr(self.shifts, name), getattr(narrow.shifts, name)
            shifts[:old], shifts[width : width + len(given) - old] = given[:old], given[old:]


class ColorNetwork(PriorNetwork):
    """One for three planes at once, with more channels and two more layers at half resolution."""

    def __init__(self, width: int, inputs: int, outputs: int) -> None:
        wide = color_width(width)
        super().__init__(wide, inputs, outputs, 2 * width)
        self.late, self.later = Conv3x3(wide, wide), Conv3x3(wide, wide)
        self.late_shifts = nn.Linear(CONDITION, wide)
        zero(self.later, self.late_shifts)

    def _features(
        self, inputs: Tensor, condition: Tensor, features: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        half, quarter = super()._features(inputs, condition, features)
        detail = rectified(self.late, half, self.late_shifts(condition))
        return self.later(detail).add_(half), quarter


def color_width(width: int) -> int:
    """The channels at half resolution for three planes, where one plane has so many."""
    return -(-4 * width // 3)


def zero(*layers: nn.Module) -> None:
    for layer in layers:
        for parameter in layer.parameters():
            nn.init.zeros_(parameter)


def shuffled(features: Tensor) -> Tensor:
    """``pixel_shuffle`` by 2, which is itself several times slower with the channels last."""
    left, right = features.unflatten(1, (-1, 2, 2)).permute(3, 0, 1, 4, 2, 5)
    return torch.stack([left, right], -1).flatten(4).flatten(2, 3)
