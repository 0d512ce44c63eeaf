"""The way of every TV call: accept, measure, cut, build, iterate, return."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.backward import solution
from tvtorch._admm.monitor import Info, LoopOptions, run_monitored, worst_residuals
from tvtorch._backends import thrift
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Tile, each_image, tiles
from tvtorch._tensors import (
    full_precision,
    may_need_gradients,
    readable,
    transformed,
    working_dtype,
)
from tvtorch._tv.accept import accept
from tvtorch._tv.build import build, feasible, usual_iterations
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.light import amplified, gain_of, light_sums
from tvtorch._tv.options import TVOptions
from tvtorch._tv.problem import Given, Problem
from tvtorch._tv.selection import choose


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
        problem = accept(container, blur, options, loop, given, check)
        chooses = options.prior == "auto"
        iterations = loop.count(usual_iterations(problem)) * (20 if chooses else 1)
        with thrift.job(problem.image.numel() * iterations):
            x, info = _each_by_choice(problem) if chooses else solve(problem)
    return container.outcome(x, info)


def solve(problem: Problem) -> tuple[Tensor, Info | None]:
    problem = calibrate(problem)
    with nullcontext() if _needs_gradients(problem) else torch.no_grad():
        x, residuals, gain = _iterate(problem)
        if gain is not None:
            x = feasible(amplified(x, gain, problem.given.background), problem)
    if residuals is None:
        return x, None
    reported = {**problem.parameters.reported, "background": problem.given.background, "gain": gain}
    return x, replace(problem.loop.info(residuals, **reported), prior=problem.options.prior)


def _iterate(problem: Problem) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The minimum, the residuals if they are asked for, and the gain if light is to be kept."""
    image, loop, parts = problem.image, problem.loop, _tiles(problem)
    iterations, histories = loop.count(usual_iterations(problem)), []
    batch = image.shape[: -problem.ndim]
    if len(parts) > 1:
        result = image.new_zeros(image.shape, dtype=working_dtype(image))
    if problem.keeps_light:
        ndim = problem.blur.ndim
        sums = image.new_zeros(3, *image.shape[:-ndim], *[1] * ndim, dtype=working_dtype(image))
    with loop.bar(iterations * len(parts)) as tick:
        for tile in parts:
            part = problem.cut(tile) if len(parts) > 1 else problem
            stages, start, to_image, to_blurred = build(part, iterations)
            if loop.monitored:
                x, history = run_monitored(stages, start, loop, tick, len(batch), to_image)
                histories.append((tuple(slice(*s.own) for s in tile.spans[: len(batch)]), history))
            else:
                x = solution(stages, start, problem.options.backward)
            restored = to_image(x)
            if problem.keeps_light:
                own = (slice(None), *(slice(*span.own) for span in tile.spans[:-ndim]))
                sums[own] += light_sums(part, to_blurred(x), restored)
            if len(parts) > 1:
                tile.add(result, restored)
            else:
                result = restored
    residuals = worst_residuals(histories, batch) if loop.return_info else None
    return result, residuals, gain_of(sums) if problem.keeps_light else None


def _each_by_choice(problem: Problem) -> tuple[Tensor, Info | None]:
    """Each image has a prior of its own."""
    image, blur = problem.image, problem.blur
    if problem.given.gamma.value is not None:
        raise ValueError('prior="auto" chooses gamma too. Leave gamma out, or name the prior.')
    if not readable(image):
        raise ValueError('prior="auto" reads the image, so it cannot be traced. Name the prior.')
    batch = image.shape[: -problem.ndim]
    if blur.conjugate:
        problem = problem._replace(
            blur=blur._replace(
                responses=[r.reshape(-1, *r.shape[-problem.ndim :])[0] for r in blur.responses]
            )
        )
    parts = [problem.cut(tile) for tile in each_image(image.shape, problem.ndim)]
    results, infos = zip(*(solve(choose(part).applied(part)) for part in parts), strict=True)
    x = torch.stack(results).view(image.shape)
    return x, None if infos[0] is None else _joined(infos, batch)


def _joined(infos: Sequence[Any], batch: torch.Size) -> Info:
    def stacked(name: str) -> Any:
        if getattr(infos[0], name) is None:
            return None
        values = torch.stack(torch.broadcast_tensors(*(getattr(info, name) for info in infos)))
        return values.view(*batch, *values.shape[1 + len(batch) :])

    steps = torch.arange(max(info.iterations for info in infos))
    residuals = [info.residuals.flatten()[steps.clamp_max(info.iterations - 1)] for info in infos]
    priors = tuple(info.prior for info in infos)
    return Info(
        len(steps),
        torch.stack(residuals, 1).view(-1, *batch),
        all(info.converged for info in infos),
        prior=priors[0] if len(set(priors)) == 1 else priors,
        **{name: stacked(name) for name in ("gamma", "rho", "noise_std", "background", "gain")},
    )


def _needs_gradients(problem: Problem) -> bool:
    if not torch.is_grad_enabled():
        return False
    found, weights = problem.parameters, [] if problem.weights is None else [problem.weights]
    tensors = [problem.image, *problem.blur.tensors, found.data_weight, found.offset, *weights]
    return may_need_gradients(tensors + found.gamma + found.rho + found.relaxation)


def _tiles(problem: Problem) -> list[Tile]:
    image, blur, loop, size = problem.image, problem.blur, problem.loop, problem.options.tile
    if size is not None and not blur.local:
        raise ValueError(
            "tile needs a GridBlur, a banded KroneckerBlur, or a kernel and a boundary that is not "
            "periodic, since each tile is solved on its own. Leave tile out, or give one of those."
        )
    recorded = torch.is_grad_enabled() or torch.compiler.is_compiling() or transformed()
    cached = image.device.type == "cpu" and blur.operator is None and not recorded
    group = (cached or size is not None) and loop.callback is None
    taps, wrap = (blur.variant.taps, blur.variant.wraps) if blur.variant else (blur.taps, False)
    return tiles(image.shape, taps, size, problem.ndim, group=group, wrap=wrap)
