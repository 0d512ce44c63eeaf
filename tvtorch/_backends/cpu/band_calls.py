"""Banded factors on the CPU. Each result is a new tensor."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends.cpu import variant
from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.runtime import empty
from tvtorch._backends.cpu.simd import LANES
from tvtorch._backends.cpu.threads import parallel
from tvtorch._operators.bands import Bands


class BandProduct:
    def __init__(self, bands: Bands) -> None:
        down, across, group = bands.down, bands.across, variant.ROWS
        down = F.pad(down, (0, group, 0, -len(down) % group)).view(
            -1, group * (down.shape[1] + group)
        )
        # Read back one place shorter, each row slides one place to the right.
        down = down[:, :-group].unflatten(1, (group, -1)).mT
        across = torch.cat([across[: (len(across) - 1) // LANES * LANES], across[-LANES:]])
        self.down, self.across = arrays(down, across.view(-1, LANES, across.shape[1]).mT)

    def __call__(self, x: Tensor) -> Tensor:
        (planes,), (height, width) = arrays(x.reshape(-1, *x.shape[-2:])), x.shape[-2:]
        out = empty((len(planes), len(self.down) * variant.ROWS, width), planes.dtype)
        arguments = planes, self.down, self.across, out
        room = variant.ROWS * (width + self.across.shape[1])
        parallel(variant.banded, len(planes) * len(self.down), out.size, *arguments, scratch=room)
        return torch.from_numpy(out)[:, :height].reshape(x.shape)


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(16, 16, dtype=dtype, device="cpu")
    BandProduct(Bands(image[:, :3], image[:, :3]))(image)
