"""`DeconvNet`'s iterations for any camera: `deconvolve`'s data term, with a learned prior.

Trained weights depend on every constant here, and on the version of the automatic rules.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._admm.loop import Iterate, Stage, State, finish, run
from tvtorch._admm.monitor import LoopOptions
from tvtorch._admm.solves.choice import SplitTerm, choose_solve
from tvtorch._inputs.blur import Camera, read_blur
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Tile, blended
from tvtorch._net.one_kernel import warn_untrained
from tvtorch._net.prior import OFFSET, THRESHOLD
from tvtorch._net.sensors import INPUTS, EachPlane, SensorNet
from tvtorch._net.stages import describe
from tvtorch._operators.color import from_opponent, to_opponent
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import callers_precision, cropped, full_precision, last, like
from tvtorch._tv.accept import Call, accept
from tvtorch._tv.build import build
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import rules_of
from tvtorch._tv.solver import needs_gradients, tiles_of
from tvtorch._tv.task import Given, Task
from tvtorch.priors._norms import NORMS

RULES = 2
# TV iterations fill in the margin and the pixels between samples, at little cost.
_WARM_UP = 16
# After each network, so many solves and data steps bring x near the fit to its output.
_SOLVES, _RELAXATION = 3, 1.6
# The data term's penalty at a noise of 0.01. Unseen pixels follow the prior faster under a low one.
_PENALTY, _PENALTY_IF_SAMPLED = 0.25, 0.1
# The noise that the networks have seen, relative to the contrast of a usual photograph in [0, 1].
_LEAST_NOISE, _MOST_NOISE = 0.0015, 0.2
# The side of the spectrum that describes a blur, and how many pixels far the networks see.
_SPECTRUM, _OVERLAP = 64, 32


def restore_any(
    net: Any, container: Container, camera: Camera, options: TVOptions, given: Given, checking: bool
) -> Tensor:
    y = container.tensor
    if camera.views and camera.views[0].blur is None and camera.operator is None:
        camera = read_blur(like(1.0, y).view(1, 1))
    camera = camera._replace(boundary="unknown") if camera.views else camera
    rules, precision = rules_of(RULES)._replace(keeps_light=False), callers_precision(y)
    call = Call(container, camera, NORMS["tv"], options, LoopOptions(), given, rules, checking)
    with full_precision(y):
        task = accept(call, colors_together=True).task._replace(precision=precision)
        x, sigma = _restore(calibrate(task), net, _first_red(camera))
    if checking and sigma.max() > _MOST_NOISE:
        warn_untrained("The noise is very strong for the image's contrast")
    return x


def _first_red(camera: Camera) -> tuple[int, int]:
    """Seen from that pixel, all four Bayer patterns are one."""
    sampling = camera.views[0].sampling if camera.views else None
    if sampling is None or sampling.pattern is None or sampling.cell != 2:
        return 0, 0
    row, column = divmod(sampling.pattern.index("R"), 2)
    return row * sampling.factors[0], column * sampling.factors[1]


def _restore(task: Task, net: Any, red: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The result, and the noise level relative to the contrast."""
    parameters = task.parameters
    sigma = parameters.reported["noise_std"] / parameters.scale
    sigma = sigma.expand(*task.shape[: -task.ndim], *[1] * task.ndim)
    usable = sigma.clamp(_LEAST_NOISE, _MOST_NOISE)
    usual = _PENALTY_IF_SAMPLED if task.blur.periods else _PENALTY
    penalty = (usual * (usable.detach() / 0.01) ** 0.7).clamp_max(1)
    task = task._replace(calibrated=parameters._replace(penalty=penalty))

    planes = 3 if task.options.tv == "color" else 1
    networks = EachPlane(net, planes) if net.sensors is None else net.sensors.added_to(net)

    def solve(tile: Tile) -> Tensor:
        axes = zip(red, tile.spans[-2:], task.blur.periods or (1, 1), strict=True)
        first = [(place - span.start) % period for place, span, period in axes]
        return _restore_tile(task.cut(tile), tile.cut(usable), networks, first)

    return blended(tiles_of(task, _OVERLAP), solve), sigma


def _restore_tile(
    task: Task, sigma: Tensor, networks: SensorNet | EachPlane, first: list[int]
) -> Tensor:
    """``first`` is the place of the tile's first sample."""
    # Unless the data need gradients, the warm-up takes the faster steps that have no backward.
    tracked = needs_gradients(task) or not torch.is_grad_enabled()
    with nullcontext() if tracked else torch.no_grad():
        problem, _, to_image, _ = build(task)
        warm = run(problem.stages(_WARM_UP), problem.begin(problem.steps.frame))
        dual = problem.terms[0][0].split.dual(warm.states[0])
    if not tracked:
        saved, (problem, _, to_image, _) = problem.saved(warm, _WARM_UP), build(task)
        warm = problem.resumed(saved)

    steps, (variation, data) = problem.steps, problem.terms[0]
    x, samples = warm.x, task.blur.samples
    planes = 3 if task.options.tv == "color" else 1
    sigma = sigma.expand(*x.shape[:-2], 1, 1).reshape(-1, planes, 1, 1)[:, :1]
    pooled = sigma / math.sqrt(samples)  # The noise of one sample a pixel that would tell as much.
    rho = 0.02 * (pooled / 0.01) ** 1.45
    with task.precision():
        condition = networks.condition(_descriptors(task, x, pooled, rho, planes))
        factors = like(networks.log_rho(condition), x).exp()[..., None, None, None].unbind(1)

    def per_image(value: Tensor) -> Tensor:
        return value.expand(-1, planes, 1, 1).reshape(*x.shape[:-2], 1, 1)

    flat = x.reshape(-1, planes, *x.shape[-2:])
    differences = Differences(flat, (1, 1), tuple(x.shape[-2:]))
    unit = 0.1 * (sigma / 0.01) ** 0.4
    origin = task.blur.frame().origin
    lead = (-(origin[0] + first[0]) % 4, -(origin[1] + first[1]) % 4)
    view = _View(differences, unit, *_masks(task, x, planes), lead)
    prior = partial(_Prior, networks, view, condition, task.precision)
    splits = [] if data.split is None else [data.split]
    solve_for = choose_solve([variation, data], steps)
    solve, stages = solve_for([variation, data]), []
    for stage, factor in enumerate(factors):
        stages.append(Stage(solve, [prior(stage), *splits], like(_RELAXATION, x)))
        penalty = per_image(2 * samples * rho * factor)
        solve = solve_for([SplitTerm(variation.operator, variation.split, penalty), data])
        stages += [Stage(solve, [_Held(), *splits], like(_RELAXATION, x))] * (_SOLVES - 1)
    state = warm.rhs_parts[0], _rotated(dual.reshape(2, *flat.shape)) / 2
    end = run(stages, Iterate(x, [state, *warm.states[1:]], warm.rhs_parts))
    x = finish(stages[-1], end)
    if isinstance(networks, SensorNet):
        # A solve takes the lowest frequencies from the data, noise and all. This network need not.
        inputs, _ = view.inputs(x, end.states[0])
        with task.precision():
            change, _ = networks.last(inputs, condition, end.states[0][2:])
        x = x + _unrotated(view.cropped(change, 1) * (OFFSET * unit)).reshape(x.shape)
    return to_image(x)


def _descriptors(task: Task, x: Tensor, sigma: Tensor, rho: Tensor, planes: int) -> Tensor:
    blur, shape = task.blur, (_SPECTRUM, _SPECTRUM)
    point = x.new_ones(1, 1) if blur.middle is None else blur.middle
    gain = power(transfer(point, shape))
    gain = gain.mean(0) if gain.ndim > x.ndim else gain
    gain = gain.expand(*x.shape[:-2], -1, -1).reshape(-1, planes, *gain.shape[-2:]).mean(1, True)
    frames = len(task.image) if blur.stacked else 1
    mosaic = bool(blur.periods) and blur.samples * math.prod(blur.periods) != frames
    values = [math.log(blur.samples / frames), math.log(frames), mosaic, planes == 3]
    values.append(task.options.noise == "poisson")
    sensor = torch.stack([like(float(value), x) for value in values]).expand(len(gain), -1)
    return torch.cat([describe(gain, sigma, rho), sensor], 1)


def _masks(task: Task, x: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    """Where the image lies on the frame, and how each pixel's weight differs from the mean."""
    frame, weights = task.blur.frame(), task.weights
    seen = frame.place(x.new_ones(1, 1, 1, 1))
    if weights is None or task.blur.reshapes:
        return seen, torch.zeros_like(seen)
    weights = like(weights > 0, x)
    weights = weights.mean(0) if weights.ndim > x.ndim else weights
    pattern = frame.place(weights - weights.mean(last(2), keepdim=True))
    return seen, pattern.expand(x.shape).reshape(-1, planes, *x.shape[-2:])


@dataclass
class _View:
    """How the networks see an iterate: in opponent planes, on a grid that begins at a sample."""

    differences: Differences
    unit: Tensor  # The size of the gradients that the noise can hide.
    seen: Tensor
    pattern: Tensor
    lead: tuple[int, int]  # The rows and columns that their grid has before the frame.

    def inputs(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """The `INPUTS`, and ``D x``."""
        D, (rhs, u) = self.differences, state[:2]
        x, rhs = (_rotated(image.reshape(D.frame.shape)) for image in (x, rhs))
        slopes, (count, _, height, width) = D(x), x.shape
        own = torch.stack([*D.counted(slopes).unbind(), D.adjoint(u)], 2) / self.unit[..., None]
        # The mean colour tells which channels hold the detail. The mean brightness tells nothing.
        mean = x.mean(last(2), keepdim=True)
        level = x - (mean - F.pad(mean[:, 1:].tanh(), (0, 0, 0, 0, 1, 0)))
        pull = (D.adjoint(slopes) - rhs) / self.unit
        parts = own.flatten(1, 2), self.seen, level, self.pattern, pull
        filled = [_with_channels(p, size, count) for p, size in zip(parts, INPUTS, strict=True)]
        (top, left), inputs = self.lead, torch.cat(filled, 1)
        margins = left, -(left + width) % 4, top, -(top + height) % 4
        inputs = F.pad(inputs, margins) if any(margins) else inputs
        return inputs.contiguous(memory_format=torch.channels_last), slopes

    def cropped(self, outputs: Tensor, each: int) -> Tensor:
        """A network's outputs on the frame, which are so many for each plane."""
        frame = self.differences.frame
        outputs = cropped(outputs[:, : each * frame.shape[1]], frame.shape[-2:], self.lead)
        return like(outputs, frame).contiguous()


@dataclass
class _Prior:
    """A term on ``D x``: soft shrinkage of the opponent planes, gated and corrected by a network.

    Its state is its rhs, the dual ``u``, and the features that one network hands to the next.
    """

    networks: SensorNet | EachPlane
    view: _View
    condition: Tensor
    precision: Callable[[], AbstractContextManager[Any]]
    stage: int

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        zeros, frame = torch.zeros_like(gx), self.view.differences.frame
        return (zeros, frame.new_zeros(2, *frame.shape)), zeros

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        view, D, u = self.view, self.view.differences, state[1]
        inputs, slopes = view.inputs(gx, state)
        with self.precision():
            outputs, features = self.networks.step(self.stage, inputs, self.condition, state[2:])
        gate, offsets = view.cropped(outputs, 3).unflatten(1, (-1, 3)).movedim(2, 0).split([1, 2])
        q = D.counted(slopes) + u
        share = THRESHOLD * (q.square().sum(0) + THRESHOLD**2).rsqrt() * gate.sigmoid()
        after = D.counted((share * q).addcmul(offsets, OFFSET * view.unit))
        rhs = _unrotated(D.adjoint((slopes + u).sub(after, alpha=2))).reshape(gx.shape)
        return (rhs, after, *features), rhs


class _Held:
    """The same term, in the iterations that leave it as it is."""

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx,), gx

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        return state, state[0]


def _rotated(values: Tensor) -> Tensor:
    return to_opponent(values) if values.shape[-3] == 3 else values


def _unrotated(values: Tensor) -> Tensor:
    return from_opponent(values) if values.shape[-3] == 3 else values


def _with_channels(part: Tensor, channels: int, count: int) -> Tensor:
    missing = channels - part.shape[1]
    return (F.pad(part, (0, 0, 0, 0, 0, missing)) if missing else part).expand(count, -1, -1, -1)
