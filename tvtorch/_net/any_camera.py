"""`DeconvNet`'s iterations for any camera: `deconvolve`'s data term, with a learned prior.

Trained weights depend on every constant here, and on the version of the automatic rules.
"""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.loop import Iterate, Solve, run
from tvtorch._admm.monitor import LoopOptions
from tvtorch._admm.solves.choice import SplitTerm, choose_solve
from tvtorch._inputs.blur import Camera, read_blur
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Tile, blended
from tvtorch._net.color_prior import View, rotated
from tvtorch._net.fading import faded
from tvtorch._net.one_kernel import warn_untrained
from tvtorch._net.refiner import Refiner
from tvtorch._net.sensors import EachPlane, SensorNet
from tvtorch._net.stages import describe
from tvtorch._net.unrolled import Unrolled
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import callers_precision, full_precision, last, like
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
# The data term's penalty at a noise of 0.01. Unseen pixels follow the prior faster under a low one.
_PENALTY, _PENALTY_IF_SAMPLED = 0.25, 0.1
# The noise that the networks have seen, relative to the contrast of a usual photograph in [0, 1].
_LEAST_NOISE, _MOST_NOISE = 0.0015, 0.2
# The side of the spectrum that describes a blur, and how many pixels far the networks see.
_SPECTRUM, _OVERLAP = 64, 32


def restore_any(
    net: Any,
    refiner: Refiner | None,
    container: Container,
    camera: Camera,
    options: TVOptions,
    given: Given,
    checking: bool,
) -> Tensor:
    y, rules = container.tensor, rules_of(RULES)
    plain = Call(container, camera, NORMS["tv"], options, LoopOptions(), given, rules, False)
    if camera.views and camera.views[0].blur is None and camera.operator is None:
        camera = read_blur(like(1.0, y).view(1, 1))
    camera = camera._replace(boundary="unknown") if camera.views else camera
    rules, precision = rules._replace(keeps_light=False), callers_precision(y)
    call = plain._replace(camera=camera, rules=rules, check=checking)
    with full_precision(y):
        task = calibrate(accept(call, colors_together=True).task._replace(precision=precision))
        x, sigma = _restore(task, net, refiner, _first_red(camera))
        x = faded(x, sigma, task, plain, refiner is not None and not refiner.alone)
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


def _restore(
    task: Task, net: Any, refiner: Refiner | None, red: tuple[int, int]
) -> tuple[Tensor, Tensor]:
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
        return _restore_tile(task.cut(tile), tile.cut(usable), networks, refiner, first)

    return blended(tiles_of(task, _OVERLAP), solve), sigma


def _restore_tile(
    task: Task,
    sigma: Tensor,
    networks: SensorNet | EachPlane,
    refiner: Refiner | None,
    first: list[int],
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

    flat = x.reshape(-1, planes, *x.shape[-2:])
    differences = Differences(flat, (1, 1), tuple(x.shape[-2:]))
    unit = 0.1 * (sigma / 0.01) ** 0.4
    origin = task.blur.frame().origin
    lead = (-(origin[0] + first[0]) % 4, -(origin[1] + first[1]) % 4)
    view = View(differences, unit, *_masks(task, x, planes), lead, condition, task.precision)
    solve_for = choose_solve([variation, data], steps)

    def solve_with(factor: Tensor) -> Solve:
        penalty = (2 * samples * rho * factor).expand(-1, planes, 1, 1).reshape(*x.shape[:-2], 1, 1)
        return solve_for([SplitTerm(variation.operator, variation.split, penalty), data])

    unrolled = Unrolled(view, solve_with, [] if data.split is None else [data.split])
    state = warm.rhs_parts[0], rotated(dual.reshape(2, *flat.shape)) / 2
    start = Iterate(x, [state, *warm.states[1:]], warm.rhs_parts)
    return to_image(unrolled.restored(networks, refiner, start, solve_for([variation, data])))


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
