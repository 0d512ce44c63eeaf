"""Weighing the edges against the likelihood, and the kernel that suits both."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import Stage, begin, run
from tvtorch._admm.terms.plain import Proximal
from tvtorch._net.unet import zero
from tvtorch._operators.spectra import laplacian, power
from tvtorch._photo.blind.lags import Lags
from tvtorch._photo.blind.likelihood import Likelihood
from tvtorch._tensors import asinh, constant, like

_ITERATIONS = 8
# The lags, in pixels, within which a scene's own spectrum is thought to differ from the model's.
_SCENE_REACH = 1.5


class Quadratic(NamedTuple):
    """``½ curvature·|Δ|² - slope·Δ`` in a change to the kernel, as half spectra on the lags' frame.

    The curvature is tapered to be diagonal there. It sets the step and not the fixed point.
    """

    slope: Tensor
    curvature: Tensor

    def normalized(self) -> "Quadratic":
        unit = self.curvature.mean((-2, -1), keepdim=True) + 1e-8
        return Quadratic(self.slope / unit, self.curvature / unit)

    def step(self, moved: Tensor) -> Tensor:
        """The damped step that is left after this change."""
        return (self.slope - self.curvature * moved) / (self.curvature + 0.3)


class Balance(nn.Module):
    """One small network, which looks at each frequency on its own."""

    WIDTH = 24

    def __init__(self, statistics: int) -> None:
        super().__init__()
        self.shifts = nn.Linear(statistics, self.WIDTH)
        self.enter = nn.Linear(10, self.WIDTH)
        self.inner = nn.Linear(self.WIDTH, self.WIDTH)
        self.head = nn.Linear(self.WIDTH, 6)
        zero(self.head)

    def forward(
        self, edges: Quadratic, likely: Likelihood, lags: Lags, statistics: Tensor
    ) -> tuple[Quadratic, Quadratic, Tensor]:
        """The weighted sum, the likelihood's own quadratic, and the mean features."""
        fineness, gain = laplacian(lags.kernel, lags.shape, (1, 1)), power(lags.otf)
        expected, passed = likely.variance * lags.otf, likely.variance * gain
        slope = likely.observed - expected
        near = _smooth(passed, lags)
        surplus = _smooth((slope * lags.otf.conj()).real, lags) / (near + 0.01)
        unit = likely.curvature.mean((-2, -1), keepdim=True)
        surprise = _smooth(power(slope - surplus * expected) / likely.curvature, lags)
        with torch.no_grad():
            logs = [fineness + 0.01, gain + 1e-4, edges.curvature + 0.01, likely.curvature / unit]
            logs += [unit / 100, 30 * surprise.abs() + 1e-3]
            inputs = [v.log() / 2 for v in logs] + [fineness / 4 - 1, 2 * passed - 1]
            inputs += [asinh(2 * surplus), 2 * near - 1]
            stack = torch.stack(torch.broadcast_tensors(*inputs), -1)
        features = F.silu(self.enter(stack) + self.shifts(statistics)[:, None, None, None])
        features = features + F.silu(self.inner(features))
        first, second, pace, other_pace, scene, bias = self.head(features).unbind(-1)

        slope = slope - ((0.5 + scene) * surplus + 0.3 * bias) * expected
        own = Quadratic(slope / unit, likely.curvature / unit)
        first, second = 2 * first.sigmoid(), 3 * (second - 2).sigmoid()
        both = Quadratic(
            first * edges.slope + second * own.slope,
            2 * (first * pace.sigmoid() * edges.curvature)
            + 2 * (second * other_pace.sigmoid() * own.curvature),
        )
        return both, own, features.mean((1, 2, 3))


def fitted(quadratic: Quadratic, lags: Lags, penalties: Tensor) -> Tensor:
    """The non-negative minimum, with damping and sparsity, by ADMM before its last projection."""
    kernel, shape = lags.kernel, lags.shape
    damping, rho, sparsity = penalties.exp()[..., None, None].split(1, 1)
    rho, peak = 0.3 * rho, kernel.amax((-2, -1), keepdim=True)
    inverse = 1 / (quadratic.curvature + 0.05 * damping + rho)
    step = torch.fft.rfft2(lags.taps(quadratic.slope) - 0.01 * sparsity * peak, shape) * inverse

    def solve(parts: Any, _: Tensor) -> tuple[Tensor, list[Tensor]]:
        spectrum = step + torch.fft.rfft2(parts[0] - kernel, shape) * (rho * inverse)
        x = kernel + torch.fft.irfft2(spectrum, shape)[..., : kernel.shape[-2], : kernel.shape[-1]]
        return x, [x]

    terms = [Proximal(torch.relu)]
    stages = [Stage(solve, terms, like(1.5, kernel))] * _ITERATIONS
    return run(stages, begin(kernel, terms, [kernel])).states[0][0]


def _smooth(values: Tensor, lags: Lags) -> Tensor:
    """A real spectrum's local mean, from its shortest lags."""
    window = constant(_shortest_lags, values, *lags.shape)
    return torch.fft.rfft2(torch.fft.irfft2(values, lags.shape) * window).real


def _shortest_lags(height: int, width: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    down, across = (
        torch.fft.fftfreq(n, 1 / n, device=device, dtype=dtype) for n in (height, width)
    )
    # The cap keeps out denormal numbers, which are slow.
    return (
        (-0.5 * (down[:, None].square() + across.square()) / _SCENE_REACH**2).clamp_min(-30).exp()
    )
