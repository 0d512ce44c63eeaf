"""What a step of `KernelNet` is scored by. Nothing here reads the host, so a graph can hold it."""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.support import zoomed
from tvtorch._photo.shot import Shot
from tvtorch._training.alignment import aligned, peaks

FIGURES = "regret", "distance", "picture", "judged"
# The noise, against the scene's gradients, of the Wiener filter that judges a kernel.
_NOISE = 0.002


class Examples(NamedTuple):
    """The arguments of a step, and the truth."""

    shot: Shot
    given: Tensor
    scale: float
    sharp: Tensor  # As `Step` has it.
    kernels: Tensor  # (B, places, h, w), at the full scale.

    @property
    def key(self) -> Hashable:
        return self.scale, self.shot.image.shape, self.given.shape

    def to(self, device: torch.device) -> "Examples":
        """A copy, which a graph may write over."""
        shot, given, scale, sharp, kernels = self
        copied = partial(Tensor.to, device=device, copy=True)
        return Examples(shot.map(copied), copied(given), scale, copied(sharp), copied(kernels))


def loss_of(step: Step, examples: Examples) -> tuple[Tensor, Tensor]:
    """Also the `FIGURES`."""
    _, given, scale, sharp, kernels = examples
    side = fast_length(max(given.shape[-2:]) + 8)
    truth = _Truth(kernels, scale, side)
    regret, distance = truth.errors(transfer(step.kernel, (side, side)))
    with torch.no_grad():
        old = transfer(given, (side, side))
        before, idle = (truth.errors(otf)[0] for otf in (old, torch.ones_like(old)))
        sharp = aligned(sharp, given, zoomed(kernels.mean(1, keepdim=True), scale))
    error = (step.sharp - sharp)[..., 3:-3, 3:-3]
    picture = sum(error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (-2, -1))
    picture = (picture + 0.3 * error.square().mean((1, 2, 3)) + 1e-4).log()
    judged = F.smooth_l1_loss(step.regret, before, beta=0.2)
    for predicted, true in ((step.idle_regret, idle), (step.unevenness, truth.unevenness)):
        judged = judged + 0.5 * F.smooth_l1_loss(predicted, true, beta=0.2)
    loss = (0.7 * regret + 0.5 * (distance + 0.01).log() + 0.7 * picture).mean() + 0.8 * judged
    return loss, torch.stack([regret.mean(), distance.mean(), picture.mean(), judged]).detach()


class _Truth:
    """The exact spectra of each shot's kernels on coarser pixels, on a frame of this side."""

    def __init__(self, kernels: Tensor, scale: float, side: int) -> None:
        device, (height, width) = kernels.device, kernels.shape[-2:]
        self.down = 2 * math.pi * torch.fft.fftfreq(side, device=device)[:, None]
        self.across = 2 * math.pi * torch.fft.rfftfreq(side, device=device)
        self.counts = torch.full_like(self.across, 2)
        self.counts[:: side // 2].fill_(1)
        self.fineness = laplacian(kernels, (side, side), (1, 1))
        self.scene = 1 / (self.fineness + 0.02)

        def waves(angles: Tensor, taps: int) -> Tensor:
            return _turned(-scale * angles * (torch.arange(taps, device=device) - taps // 2))

        rows, columns = waves(self.down, height), waves(self.across[:, None], width)
        each = rows @ kernels.to(rows.dtype) @ columns.T
        self.mean, self.gain = each.mean(1, keepdim=True), power(each).mean(1, keepdim=True)
        self.least = self._error(self.mean, self.mean, self.gain)
        self.unevenness = (self.least / self._error(each, each, power(each))).log()

    def errors(self, otf: Tensor) -> tuple[Tensor, Tensor]:
        """At the best shift: the regret of a Wiener filter, and the kernels' squared distance."""
        cross = (otf * self.mean.conj()).detach() * (-0.25 * self.fineness).exp()
        down, across = peaks(cross)[..., None, None].split(1, 1)
        true = self.mean * _turned(-down * self.down - across * self.across)
        coarse = (-0.15 * self.fineness).exp()
        distance = self._total(coarse * power(otf - true)) / self._total(coarse * power(true))
        return (self._error(otf, true, self.gain) / self.least).log(), distance

    def _error(self, used: Tensor, true: Tensor, gain: Tensor) -> Tensor:
        """For true spectra of this mean and this mean power."""
        wiener = used.conj() / (power(used) + _NOISE / self.scene)
        missed = 1 - 2 * (wiener * true).real + power(wiener) * gain
        return self._total(self.scene * missed + _NOISE * power(wiener) + 0.01)

    def _total(self, values: Tensor) -> Tensor:
        return (values * self.counts).sum((2, 3)).mean(1)


def _turned(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())
