"""The large network of `DeconvNet` for any camera. Trained weights depend on its constants."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import State
from tvtorch._layers.freezing import as_buffers, as_parameters
from tvtorch._net.attention import Attention
from tvtorch._net.convolution import add_layer, convolve
from tvtorch._net.unet import CONDITION, color_width, shuffled, zero
from tvtorch._tensors import cropped

ROUNDS = 3
# For each of the three opponent planes there are two slopes. Then come the frame's mask and, for
# each plane, the level, the sensor's pattern, and the pull of the data.
INPUTS = (6, 1, 3, 3, 3)
# The change of each plane, at the four pixels of a place.
_OUTPUTS = 3 * 4


class Block(nn.Module):
    """Two 3 × 3 layers, whose result is added to their input."""

    def __init__(self, channels: int, hidden: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, hidden, 3, padding=1, bias=False)
        self.second = nn.Conv2d(hidden, channels, 3, padding=1, bias=False)
        zero(self.second)

    def forward(self, features: Tensor) -> Tensor:
        hidden = convolve(features, self.first.weight).relu_()
        return convolve(hidden, self.second.weight).add_(features)


class Round(nn.Module):
    """The first and last layers of one round, which it shares with no other."""

    def __init__(self, widths: tuple[int, int, int]) -> None:
        super().__init__()
        half, _, hidden = widths
        self.enter = nn.Conv2d(sum(INPUTS), half, 4, stride=2, padding=1)
        self.first, self.last = Block(half, hidden), Block(half, hidden)
        self.shifts = nn.Linear(CONDITION, sum(widths))
        zero(self.shifts)


class Refiner(nn.Module):
    """A U-Net with attention, at a half, a quarter and an eighth of the resolution.

    It corrects an image in each of its rounds, and goes on from the features of a `ColorNetwork`
    of the same ``width``. Like that, it holds its tensors as buffers, except while they learn.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.alone = False
        self.widths = half, quarter, eighth = color_width(width), 2 * width, 2 * color_width(width)
        self.rounds = nn.ModuleList(Round(self.widths) for _ in range(ROUNDS))
        self.log_rho = nn.Linear(CONDITION, ROUNDS)

        def blocks(channels: int, count: int) -> list[nn.Module]:
            return [Block(channels, eighth) for _ in range(count)]

        self.fine_in = nn.Sequential(Attention(half), *blocks(half, 1))
        self.down = nn.Conv2d(half, quarter, 2, stride=2)
        self.coarse_in = nn.Sequential(*blocks(quarter, 3))
        self.lower = nn.Conv2d(quarter, eighth, 2, stride=2)
        self.middle = nn.Sequential(*blocks(eighth, 3))
        self.upper = nn.ConvTranspose2d(eighth, quarter, 2, stride=2)
        self.coarse_out = nn.Sequential(
            *blocks(quarter, 1), Attention(quarter), *blocks(quarter, 2)
        )
        self.up = nn.ConvTranspose2d(quarter, half, 2, stride=2)
        self.fine_out = nn.Sequential(*blocks(half, 1), Attention(half))
        zero(self.log_rho, self.up)  # So an untrained round changes nothing.
        as_buffers(self)

    def forward(
        self, index: int, inputs: Tensor, condition: Tensor, features: State
    ) -> tuple[Tensor, State]:
        """From the `INPUTS`, the change of each plane in that round, and the new features."""
        own: Any = self.rounds[index]
        shifts = own.shifts(condition)[..., None, None].split(self.widths, 1)
        # Stages that were widened later have further channels.
        half, quarter = (features[i][:, : self.widths[i]] + shifts[i] for i in range(2))
        entered = add_layer(own.enter, inputs.to(own.enter.weight.dtype), half)
        half = self.fine_in(own.first(entered))
        quarter = self._coarse(add_layer(self.down, half, quarter), shifts[2])
        half = own.last(self.fine_out(add_layer(self.up, quarter, half)))
        return shuffled((half[:, :_OUTPUTS] - entered[:, :_OUTPUTS]) / 2), (half, quarter)

    def attention(self) -> list[Attention]:
        return [part for part in self.modules() if isinstance(part, Attention)]

    def learn_alone(self) -> None:
        """For its first training: the result is all its own, and its windows do not overlap."""
        self.alone = True
        for layer in self.attention():
            layer.margin = 0
        as_parameters(self)

    def _coarse(self, quarter: Tensor, shifts: Tensor) -> Tensor:
        quarter, (height, width) = self.coarse_in(quarter), quarter.shape[-2:]
        margins = 0, width % 2, 0, height % 2
        quarter = F.pad(quarter, margins) if any(margins) else quarter
        eighth = self.middle(add_layer(self.lower, quarter, None) + shifts)
        return self.coarse_out(cropped(add_layer(self.upper, eighth, quarter), (height, width)))
