"""The way of every TV call: accept, measure, cut, build, iterate, return."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.backward import solution
from tvtorch._admm.monitor import LoopOptions, run_monitored, worst_residuals
from tvtorch._inputs.checks import finite_bounds
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Tile, tiles
from tvtorch._tensors import full_precision, may_need_gradients, transformed, working_dtype
from tvtorch._tv.accept import accept
from tvtorch._tv.build import build
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.options import TVOptions
from tvtorch._tv.problem import Given, Problem


def restore(
    container: Container,
    blur: Any,
    options: TVOptions,
    loop: LoopOptions,
    given: Given,
    *,
    check: bool,
) -> Any:
    """Unless it is to ``check`` them, or the loop measures, no value is read on the host."""
    with container.recording(), full_precision(container.tensor):
        problem = calibrate(accept(container, blur, options, loop, given, check))
        with nullcontext() if _needs_gradients(problem) else torch.no_grad():
            x, residuals = solve(problem)
    info = None if residuals is None else loop.info(residuals, **problem.parameters.reported)
    return container.outcome(x, info)


def solve(problem: Problem) -> tuple[Tensor, Tensor | None]:
    """The result and, if they are asked for, the residuals."""
    image, loop, parts = problem.image, problem.loop, _tiles(problem)
    iterations, histories = loop.count(_usual_iterations(problem)), []
    if len(parts) > 1:
        result = image.new_zeros(image.shape, dtype=working_dtype(image))
    with loop.bar(iterations * len(parts)) as tick:
        for tile in parts:
            part = problem.cut(tile) if len(parts) > 1 else problem
            stages, start, to_image = build(part, iterations)
            if loop.monitored:
                batch_ndim = image.ndim - problem.ndim
                x, history = run_monitored(stages, start, loop, tick, batch_ndim, to_image)
                histories.append(history)
            else:
                x = to_image(solution(stages, start, problem.options.backward))
            if len(parts) > 1:
                tile.add(result, x)
            else:
                result = x
    return result, worst_residuals(histories) if loop.return_info else None


def _needs_gradients(problem: Problem) -> bool:
    if not torch.is_grad_enabled():
        return False
    found, weights = problem.parameters, [] if problem.weights is None else [problem.weights]
    tensors = [problem.image, *problem.blur.tensors, found.data_weight, *weights]
    return may_need_gradients(tensors + found.gamma + found.rho + found.relaxation)


def _usual_iterations(problem: Problem) -> int:
    """Enough for the picture to settle."""
    options, blur = problem.options, problem.blur
    if options.noise != "gaussian" or blur.constrained:
        return 100
    bounded = finite_bounds(options.bounds) != (None, None)
    return 60 if problem.weights is not None or bounded or blur.operator is not None else 40


def _tiles(problem: Problem) -> list[Tile]:
    image, blur, loop, size = problem.image, problem.blur, problem.loop, problem.options.tile
    if size is not None and (blur.operator is not None or blur.boundary == "periodic"):
        raise ValueError(
            "tile needs a kernel and a boundary that is not periodic, since each tile is solved "
            "on its own. Leave tile out, or use the default boundary."
        )
    recorded = torch.is_grad_enabled() or torch.compiler.is_compiling() or transformed()
    cached = image.device.type == "cpu" and blur.operator is None and not recorded
    group = (cached or size is not None) and not loop.measures and loop.callback is None
    return tiles(image.shape, blur.taps, size, problem.ndim, group=group)
