"""The small periodic frame on which a step gathers its evidence and fits its kernel."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.spectra import around_origin, fast_length, transfer
from tvtorch._photo.blind.support import support_of
from tvtorch._tensors import along, like


class Lags(NamedTuple):
    """It holds the lag between any tap of the window and any of the kernel's support."""

    kernel: Tensor
    otf: Tensor
    shape: tuple[int, ...]
    image: tuple[int, ...]  # The sides of the shot's frame.

    @classmethod
    def around(cls, kernel: Tensor, image: tuple[int, ...]) -> "Lags":
        sides = zip(kernel.shape[-2:], support_of(kernel), image, strict=True)
        shape = tuple(min(fast_length(taps + inner), side) for taps, inner, side in sides)
        return cls(kernel, transfer(kernel, shape), shape, image)

    def frequencies(self) -> tuple[Tensor, Tensor]:
        """Down and across, in cycles to a pixel."""
        down = torch.fft.fftfreq(self.shape[0], device=self.kernel.device)
        across = torch.fft.rfftfreq(self.shape[1], device=self.kernel.device)
        return like(down, self.kernel)[:, None], like(across, self.kernel)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over the shots, if they share one kernel."""
        return values if len(self.kernel) == len(values) else values.mean(0, keepdim=True)

    def window(self, spectrum: Tensor) -> Tensor:
        """A correlation's half spectrum, from the shot's frame to this one."""
        return transfer(self._near(spectrum), self.shape)

    def tapered(self, spectrum: Tensor) -> Tensor:
        """Likewise for a power spectrum, which a taper keeps positive."""
        near = self._near(spectrum)
        for axis, side in zip((-2, -1), self.shape, strict=True):
            lags = like(torch.arange(side, device=near.device), near) - side // 2
            near = near * along(1 - lags.abs() / (side // 2), axis)
        return transfer(near, self.shape).real.clamp_min(0)

    def taps(self, spectrum: Tensor) -> Tensor:
        """A half spectrum on this frame, as values in the kernel's window."""
        return around_origin(torch.fft.irfft2(spectrum, self.shape), self.kernel.shape[-2:])

    def _near(self, spectrum: Tensor) -> Tensor:
        return around_origin(torch.fft.irfft2(spectrum, self.image), self.shape)
