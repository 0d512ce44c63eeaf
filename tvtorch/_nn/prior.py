"""The network in one stage of `DeconvNet`."""

import torch.nn.functional as F
from torch import Tensor, nn

CONDITION = 32


class PriorNetwork(nn.Module):
    """A small U-Net at half and quarter resolution, whose features go on to the next stage."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = nn.Conv2d(4, width, 4, stride=2, padding=1)
        self.fine = nn.Conv2d(width, width, 3, padding=1)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.coarse = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.coarser = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.head = nn.Conv2d(width, 3 * 4, 3, padding=1)
        self.shifts = nn.Linear(CONDITION, 3 * width)
        # So an untrained stage is close to a TV iteration.
        for parameter in (*self.head.parameters(), *self.shifts.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, inputs: Tensor, condition: Tensor, features: tuple[Tensor, ...]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        shifts = self.shifts(condition)[..., None, None]
        width = self.fine.in_channels
        half = self.enter(inputs.to(self.enter.weight.dtype))
        half = half.add_(features[0]) if features else half
        detail = self.fine((half + shifts[:, :width]).relu_()).relu_()
        quarter = self.down(detail)
        quarter = quarter.add_(features[1]) if features else quarter
        context = self.coarse((quarter + shifts[:, width:]).relu_()).relu_()
        quarter = self.coarser(context).add_(quarter)
        half = self.up(quarter).add_(detail).add_(half)
        return F.pixel_shuffle(self.head(half).contiguous(), 2), (half, quarter)
