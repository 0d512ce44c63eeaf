"""One step from a kernel to a better one.

TV restores the shot with the present kernel ``k``. From that, a small CNN predicts the sharp image
``s``, which of its edges ``g`` to rely on, and which pixels to trust. The new kernel is then::

    argmin ½‖g∗(k' - k) - ∇(y - k∗s)‖²_W + ½ μ‖k' - k‖² + τ‖k'‖₁    over k' ≥ 0

where ``W`` whitens the residual. A second CNN, which knows what kernels look like, cleans it.
Trained weights depend on every constant here, and on those of the solve in light.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.loop import Stage, begin, run
from tvtorch._admm.terms.plain import Proximal
from tvtorch._layers import storage
from tvtorch._net.unet import CONDITION, PriorNetwork
from tvtorch._operators.convolution import filtered
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import around_origin, fast_length, laplacian, power, transfer
from tvtorch._photo.blind.support import normalized
from tvtorch._photo.light import solve_light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import along, like

_ROUNDS = (8, 8)
# The error of a kernel that is still wrong counts as this much noise, relative to the contrast.
_MODEL_ERROR = 0.008
_FIT_ITERATIONS = 8
# More pixels than any level had in training earn no more confidence.
_MOST_PIXELS = 60_000
_DESCRIPTORS, _STATISTICS, _CLEANER = 9, 7, 16


class Step(NamedTuple):
    """A regret is the logarithm of a restoration's squared error, over the true kernel's."""

    kernel: Tensor
    regret: Tensor  # That expected of the kernel which was given.
    idle_regret: Tensor  # That expected of leaving the shot as it is.
    sharp: Tensor  # In units of the contrast, about the mean level.


class _View(NamedTuple):
    """What the present kernel makes of a shot, on a frame, in units of the contrast."""

    frame: Frame
    inputs: Tensor  # The TV solution, the detail that it left, the shot, and the trust.
    residual: Tensor
    seen: Tensor
    otf: Tensor
    descriptors: Tensor


class KernelNet(storage.Storable):
    def __init__(self, *, width: int = 32) -> None:
        super().__init__()
        self.width = width
        self.embedding = _two_layers(_DESCRIPTORS, CONDITION)
        self.edges = PriorNetwork(width)
        self.whitening = nn.Linear(CONDITION, 2)
        self.penalties = _two_layers(CONDITION + _STATISTICS, 3 + _CLEANER)
        self.judge = _two_layers(CONDITION + _STATISTICS + 3 * width, 2)
        dilated = (nn.Conv2d(_CLEANER, _CLEANER, 3, padding=d, dilation=d) for d in (2, 4, 1))
        self.cleaner = nn.ModuleDict(
            {
                "enter": nn.Conv2d(5, _CLEANER, 3, padding=1),
                "inner": nn.ModuleList(dilated),
                "head": nn.Conv2d(_CLEANER, 2, 3, padding=1),
            }
        )
        for layer in (self.whitening, self.penalties[-1], self.cleaner["head"]):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, shot: Shot, kernel: Tensor, scale: float) -> Step:
        """For grey shots, reduced to this scale. Each has its own kernel, or all share one."""
        view = _view(shot, kernel, scale)

        def pooled(values: Tensor) -> Tensor:
            return values if len(kernel) == len(values) else values.mean(0, keepdim=True)

        conditions = self.embedding(view.descriptors)
        outputs, features = self.edges(view.inputs, conditions, ())
        change, gate, trust = outputs.split(1, 1)
        sharp = view.inputs[:, :1] + change * view.seen
        residual = view.residual - filtered(change * view.seen, view.otf, 2)
        edges = _gradient(sharp) * (2 * gate - 1).sigmoid() * view.seen
        inside = view.seen * view.seen.roll(-1, -1) * view.seen.roll(-1, -2)
        misfit = _gradient(residual) * (2 * trust + 1).sigmoid() * inside

        # The edges that are left out are blurred by the kernel, and the noise is not.
        condition = pooled(conditions)
        floor, slope = self.whitening(condition).exp()[..., None, None].split(1, 1)
        fineness = laplacian(kernel, view.frame.shape, (1, 1))
        weights = 1 / (power(view.otf) + 0.1 * floor + 0.02 * slope * fineness)
        of_edges, of_misfit = torch.fft.rfft2(edges), torch.fft.rfft2(misfit)
        curvature, gradient = (
            torch.fft.irfft2(pooled(v.sum(1, keepdim=True)) * weights, view.frame.shape)
            for v in (power(of_edges), of_edges.conj() * of_misfit)
        )
        unit = curvature[..., :1, :1] + 1e-8
        gradient = around_origin(gradient, kernel.shape[-2:]) / unit

        pixels = min(math.prod(view.frame.image) * len(sharp) // len(kernel), _MOST_PIXELS)
        slopes = _gradient(view.inputs[:, :1]).square().sum(1, keepdim=True) * inside
        means = [edges.square(), misfit.square(), view.residual.square(), (slopes + 1e-8) ** 0.25]
        logs = [pooled(v.mean((1, 2, 3))).add(1e-8).log() for v in means]
        logs += [gradient.square().sum((1, 2, 3)).add(1e-8).log(), _log_power(kernel)]
        logs += [torch.full_like(logs[0], math.log(pixels) - 14)]
        statistics = torch.cat([condition, torch.stack(logs, 1).detach() / 2 + 2], 1)
        penalties, shifts = self.penalties(statistics).split([3, _CLEANER], 1)
        fit = _fitted(kernel, curvature / unit, gradient, penalties)
        summary = [pooled(level.relu().mean((-2, -1))) for level in features]
        regret, idle = self.judge(torch.cat([statistics, *summary], 1)).unbind(1)
        better = self._cleaned(fit, kernel, gradient, shifts)
        return Step(better, regret, idle, view.frame.crop(sharp))

    def _cleaned(self, fit: Tensor, kernel: Tensor, gradient: Tensor, shifts: Tensor) -> Tensor:
        peak = fit.detach().amax((-2, -1), keepdim=True).clamp_min(1e-4)
        fit = fit / peak
        inputs = [2 * fit, (10 * fit).asinh(), 2 * kernel / peak, (5 * gradient / peak).asinh()]
        inputs.append(torch.ones_like(fit))
        features = self.cleaner["enter"](torch.cat(inputs, 1)) + shifts[..., None, None]
        for layer in self.cleaner["inner"].children():
            features = features + layer(features.relu())
        gain, offset = self.cleaner["head"](features.relu()).split(1, 1)
        values = fit * (1 + 0.5 * gain) + 0.1 * offset - 0.04
        return normalized(F.softplus(values.clamp_min(-0.3), 100))

    def _config(self) -> dict[str, Any]:
        return {"width": self.width}


@torch.no_grad()
def _view(shot: Shot, kernel: Tensor, scale: float) -> _View:
    noise = shot.noise / shot.contrast
    doubted = shot._replace(noise=shot.contrast * (noise.square() + _MODEL_ERROR**2).sqrt())
    light = solve_light(doubted, kernel, _ROUNDS)
    frame, curve, unit = light.frame, shot.curve, shot.contrast
    y, seen = frame.embed(shot.values()), frame.place(torch.ones_like(unit))
    x = curve.encode(light.x.clamp(0, 1.5))
    counted = frame.place(like(~shot.clipped, y) * (1 if shot.valid is None else shot.valid))
    residual = (y - curve.encode(light.blurred)) * counted * light.trust.sqrt().sqrt() / unit

    otf, fineness = transfer(kernel, frame.shape), laplacian(y, frame.shape, (1, 1))
    gain = power(otf)
    total = gain + (0.002 + 0.3 * noise) * fineness
    detail = filtered(residual, otf.conj() / total, 2)
    x, y = (x - shot.level) / unit, (y - shot.level) / unit
    inputs = torch.cat([x, 4 * detail, y, counted * (light.trust + 1) / 4], 1)

    def each(value: Tensor | float) -> Tensor:
        return like(value, y).flatten().expand(len(y))

    passed = gain / total
    descriptors: list[Tensor | float] = [
        (noise / 0.005).log(),
        math.log(scale) + 0.5,
        float(scale == 1),
        float(curve.linear),
        _log_power(kernel) / 2 + 1,
        4 * passed.mean((1, 2, 3)) - 2,
        2 * (passed * fineness).mean((1, 2, 3)).sqrt() - 2,
        unit.log(),
        (shot.level / unit).clamp(0, 3),
    ]
    inputs = inputs.contiguous(memory_format=torch.channels_last)
    return _View(frame, inputs, residual, seen, otf, torch.stack([each(d) for d in descriptors], 1))


def _fitted(kernel: Tensor, curvature: Tensor, gradient: Tensor, penalties: Tensor) -> Tensor:
    """The least squares by ADMM, before its last projection.

    A tapered curvature is diagonal by a small FFT. It sets the step and not the fixed point.
    """
    sides = tuple(kernel.shape[-2:])
    shape = tuple(
        min(fast_length(2 * n), m) for n, m in zip(sides, curvature.shape[-2:], strict=True)
    )
    curvature = around_origin(curvature, shape)
    for axis, side in zip((-2, -1), shape, strict=True):
        lags = like(torch.arange(side, device=kernel.device), kernel) - side // 2
        curvature = curvature * along(1 - lags.abs() / (side // 2), axis)
    damping, rho, sparsity = penalties.exp()[..., None, None].split(1, 1)
    rho, peak = 0.3 * rho, kernel.amax((-2, -1), keepdim=True)
    inverse = 1 / (transfer(curvature, shape).real.clamp_min(0) + 0.05 * damping + rho)
    step = torch.fft.rfft2(gradient - 0.01 * sparsity * peak, shape) * inverse

    def solve(parts: Any, _: Tensor) -> tuple[Tensor, list[Tensor]]:
        spectrum = step + torch.fft.rfft2(parts[0] - kernel, shape) * (rho * inverse)
        x = kernel + torch.fft.irfft2(spectrum, shape)[..., : sides[0], : sides[1]]
        return x, [x]

    terms = [Proximal(torch.relu)]
    stages = [Stage(solve, terms, like(1.5, kernel))] * _FIT_ITERATIONS
    return run(stages, begin(kernel, terms, [kernel])).states[0][0]


def _gradient(x: Tensor) -> Tensor:
    return torch.cat([x.roll(-1, -1) - x, x.roll(-1, -2) - x], 1)


def _log_power(kernel: Tensor) -> Tensor:
    return kernel.square().sum((1, 2, 3)).log()


def _two_layers(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 48), nn.SiLU(), nn.Linear(48, outputs))
