"""One level of a shot's pyramid: stepping kernels on it, and comparing them."""

from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind.lags import Lags
from tvtorch._photo.blind.likelihood import improbability
from tvtorch._photo.blind.network import KernelNet, Step
from tvtorch._photo.blind.support import MARGIN, centred, in_one_window
from tvtorch._photo.blind.view import viewed
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.weights import packaged

# The network does not treat mirror images alike, so its steps take them in turn.
_MIRRORS = ((), (-2, -1), (-2,), (-1,))
# The network learnt in windows with some room to spare, and of nearly square shape. In a tighter
# one it trims the kernel.
_SPARE, _SQUARENESS = 2, 0.8


class Level(NamedTuple):
    """A reduced shot, or several regions of it, which share one kernel or have one each."""

    shot: Shot
    scale: float
    widest: int  # At the full scale.

    def advanced(self, kernels: Tensor, count: int, taken: int = 0) -> Step:
        """The last of so many steps, after those ``taken``. Each kernel goes its own way."""
        for axes in islice(cycle(_MIRRORS), taken, taken + count):
            step = self._step(self._windowed(kernels), axes)
            kernels = step.kernel
        return step

    def settled(self, kernel: Tensor, count: int) -> Step:
        """The mean of so many steps, which has less of the network's noise."""
        kernel, steps = self._windowed(kernel), []
        for axes in islice(cycle(_MIRRORS), count):
            steps.append(self._step(kernel, axes))
            kernel = steps[-1].kernel
        return Step._make(torch.stack(part).mean(0) for part in zip(*steps, strict=True))

    def improbabilities(self, rivals: list[Tensor]) -> Tensor:
        """Of each region under each rival, where all are trusted. A row sums to that of a pixel."""
        parts, counts = [], [len(rival) for rival in rivals]
        for kernel in self._windowed(in_one_window(rivals)).split(counts):
            view = viewed(self.shot, kernel, self.scale)
            parts.append(improbability(view, Lags.around(kernel, view.frame.shape)))
        values, trusts = (torch.stack(part) for part in zip(*parts, strict=True))
        weights = trusts.amin(0) + 1e-6
        return (values * weights).sum(2) / weights.sum()

    def _windowed(self, kernels: Tensor) -> Tensor:
        most = min(round(self.scale * self.widest), min(self.shot.image.shape[-2:]) // 2)
        kernels = centred(kernels, MARGIN + _SPARE, most + 2)
        least = int(_SQUARENESS * max(kernels.shape[-2:]))
        down, across = (max(least - side + 1, 0) // 2 for side in kernels.shape[-2:])
        return F.pad(kernels, [across, across, down, down], value=1e-12)

    def _step(self, kernels: Tensor, axes: tuple[int, ...]) -> Step:
        copies = len(kernels) if len(self.shot.image) == 1 else 1
        shots = stacked([self.shot.map(partial(torch.flip, dims=axes))] * copies)
        step = packaged(KernelNet, kernels)(shots, kernels.flip(axes), self.scale)
        return Step._make(part.flip(axes) if part.ndim > 1 else part for part in step)
