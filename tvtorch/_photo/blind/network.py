"""One step from a kernel to a better one.

TV restores the shot with the present kernel ``k``. From that, a small CNN predicts the sharp image
``s``, which of its edges ``g`` to rely on, and which pixels to trust. A better kernel ``k'`` lowers
``‖g∗(k' - k) - ∇(y - k∗s)‖²``, whitened, and raises the likelihood. Edges tell the kernel's outline
and its phase, and the likelihood tells its fine structure. So each is a quadratic in ``k' - k``,
and a second network weighs the two at each frequency. Their sum is minimised over ``k' ≥ 0``, and
two more, which know what kernels look like, clean the minimum.

Trained weights depend on every constant of this step, and on those of the solve in light.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._layers import storage
from tvtorch._net.unet import CONDITION, zero
from tvtorch._operators.spectra import power, transfer
from tvtorch._photo.blind.edges import EdgeNet
from tvtorch._photo.blind.fit import Balance, Quadratic, fitted
from tvtorch._photo.blind.lags import Lags
from tvtorch._photo.blind.likelihood import Scene, likelihood, scene_of
from tvtorch._photo.blind.support import log_power, normalized
from tvtorch._photo.blind.view import DESCRIPTORS, View, viewed
from tvtorch._photo.shot import Shot
from tvtorch._tensors import asinh, channels_last

# More pixels than any level had in training earn no more confidence.
_MOST_PIXELS = 60_000
_STATISTICS, _SUMMARY, _CLEANER, _FINISHER = 7, 24, 16, 32


class Step(NamedTuple):
    """A regret is the logarithm of a restoration's squared error, over the true kernel's.

    Where the blur varies across the shot, its mean counts as the true kernel.
    """

    kernel: Tensor
    regret: Tensor  # That expected of the kernel which was given.
    idle_regret: Tensor  # That expected of leaving the shot as it is.
    sharp: Tensor  # In units of the contrast, about the mean level.
    information: Tensor  # The likelihood's curvature, by the lag between two taps.
    unevenness: Tensor  # The regret expected of the mean kernel, against each place's own.


class KernelNet(storage.Storable):
    def __init__(self, *, width: int = 32) -> None:
        super().__init__()
        self.width = width
        statistics = CONDITION + _STATISTICS + _SUMMARY
        self.embedding = _two_layers(DESCRIPTORS, CONDITION)
        self.edges = EdgeNet(width)
        self.summary = _two_layers(self.edges.widths[-1], _SUMMARY)
        self.whitening = nn.Linear(CONDITION, 2)
        self.balance = Balance(statistics)
        self.penalties = _two_layers(statistics + Balance.WIDTH, 3 + _CLEANER + _FINISHER)
        self.cleaner = _Cleaner(4, _CLEANER, (2, 4, 1))
        self.finisher = _Cleaner(8, _FINISHER, (1, 2, 4, 2, 1))
        self.judge = _two_layers(statistics + Balance.WIDTH + _FINISHER, 3)
        zero(self.whitening, self.penalties[-1])

    def forward(self, shot: Shot, kernel: Tensor, scale: float) -> Step:
        """For grey shots, reduced to this scale. Each has its own kernel, or all share one."""
        view = viewed(shot, kernel, scale)
        lags = Lags.around(kernel, view.frame.shape)
        scene = scene_of(view)
        sharp, of_edges, statistics = self._by_edges(view, scene, lags)
        likely = likelihood(view, scene, lags)
        both, of_likelihood, balance = self.balance(of_edges, likely, lags, statistics)
        penalties, first, second = self.penalties(torch.cat([statistics, balance], 1)).split(
            [3, _CLEANER, _FINISHER], 1
        )
        fit = fitted(both, lags, penalties)
        peak = fit.detach().maximum(0.05 * kernel).amax((-2, -1), keepdim=True)

        def squashed(values: Tensor) -> Tensor:
            return asinh(5 * values / peak)

        maps = [2 * fit / peak, squashed(2 * fit), 2 * kernel / peak]
        slope = squashed(lags.taps(both.slope))
        values, _ = self.cleaner(fit / peak, [*maps, slope], first)
        draft = _positive(values - 0.04)
        moved = transfer(draft - kernel, lags.shape)
        maps += [2 * draft / peak, squashed(2 * draft)]
        maps += [squashed(lags.taps(q.step(moved))) for q in (of_edges, of_likelihood, both)]
        values, features = self.finisher(values, maps, second)

        # The features of the path itself, however wide its window is.
        near = F.avg_pool2d(draft.detach() + kernel, 5, 1, 2).sqrt()
        features = (features * normalized(near)).sum((-2, -1))
        regret, idle, uneven = self.judge(torch.cat([statistics, balance, features], 1)).unbind(1)
        information = lags.taps(likely.curvature)
        return Step(_positive(values - 0.04), regret, idle, sharp, information, uneven)

    def _by_edges(self, view: View, scene: Scene, lags: Lags) -> tuple[Tensor, Quadratic, Tensor]:
        """The sharp image, its edges' quadratic, and some statistics."""
        kernel, pooled, frame = lags.kernel, lags.pooled, view.frame
        conditions = self.embedding(view.descriptors)
        outputs, summary = self.edges(_inputs(view, scene), conditions)
        change, gate, trust = outputs.split(1, 1)
        x, left = frame.crop(view.x), frame.crop(view.residual)
        sharp, residual = x + change, left - frame.crop(view.blur(frame.place(change)))
        edges = _slopes(sharp) * (2 * gate[..., :-1, :-1] - 1).sigmoid()
        misfit = _slopes(residual) * (2 * trust[..., :-1, :-1] + 1).sigmoid()

        # The edges that are left out are blurred by the kernel, and the noise is not.
        condition = pooled(conditions)
        floor, rise = self.whitening(condition).exp()[..., None, None].split(1, 1)
        weights = 1 / (view.gain + 0.1 * floor + 0.02 * rise * view.fineness)
        of_edges, of_misfit = (torch.fft.rfft2(v, frame.shape) for v in (edges, misfit))
        curvature, slope = (
            pooled(v.sum(1, keepdim=True)) * weights
            for v in (power(of_edges), of_edges.conj() * of_misfit)
        )
        quadratic = Quadratic(lags.window(slope), lags.tapered(curvature)).normalized()

        pixels = min(math.prod(frame.image) * len(sharp) // len(kernel), _MOST_PIXELS)
        roughness = (_slopes(x).square().sum(1, keepdim=True) + 1e-8).sqrt().sqrt()
        means = edges.square(), misfit.square(), left.square(), roughness
        logs = [pooled(v.detach().mean((1, 2, 3))).add(1e-8).log() for v in means]
        logs += [log_power(lags.taps(quadratic.slope.detach()) + 1e-6), log_power(kernel)]
        logs += [torch.full_like(logs[0], math.log(pixels) - 14)]
        parts = [condition, torch.stack(logs, 1) / 2 + 2, self.summary(pooled(summary))]
        return sharp, quadratic, torch.cat(parts, 1)

    def _config(self) -> dict[str, Any]:
        return {"width": self.width}


class _Cleaner(nn.Module):
    """Dilated residual layers on the kernel's window, which give each tap a gain and an offset."""

    def __init__(self, maps: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.enter = nn.Conv2d(maps + 1, width, 3, padding=1)
        self.inner = nn.ModuleList(nn.Conv2d(width, width, 3, 1, d, d) for d in dilations)
        self.head = nn.Conv2d(width, 2, 3, padding=1)
        zero(self.head)

    def forward(self, values: Tensor, maps: list[Tensor], shifts: Tensor) -> tuple[Tensor, Tensor]:
        """The new values, and the last features."""
        inputs = torch.cat([*maps, torch.ones_like(values)], 1)
        features = self.enter(channels_last(inputs))
        features = features + shifts[..., None, None]
        for layer in self.inner:
            features = features + layer(features.relu())
        features = features.relu()
        gain, offset = self.head(features).split(1, 1)
        return values * (1 + 0.5 * gain) + 0.1 * offset, features


def _inputs(view: View, scene: Scene) -> Tensor:
    """Without the margin, where there is little to see."""
    crop = view.frame.crop
    x, detail, likely, residual, y, trust = map(
        crop, (view.x, view.detail, scene.x, scene.residual, view.y, view.trust)
    )
    maps = [x, 4 * detail, 4 * (likely - x), 16 * residual * trust, y, trust / 2]
    return torch.stack(maps, -1)[:, 0].permute(0, 3, 1, 2)


def _slopes(image: Tensor) -> Tensor:
    """Across and down, with one pixel less each way."""
    own = image[..., :-1, :-1]
    return torch.cat([image[..., :-1, 1:] - own, image[..., 1:, :-1] - own], 1)


def _positive(values: Tensor) -> Tensor:
    return normalized(F.softplus(values.clamp_min(-0.3), 100))


def _two_layers(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 48), nn.SiLU(), nn.Linear(48, outputs))
