"""The way of every TV call: accept, measure, cut, build, iterate, return."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.monitor import Info, iterate, worst_residuals
from tvtorch._backends import thrift
from tvtorch._inputs.tiles import Span, Tile, blended, each_image, tiles
from tvtorch._tensors import (
    blank,
    callers_precision,
    full_precision,
    like,
    may_need_gradients,
    readable,
    transformed,
)
from tvtorch._tv.accept import Call, accept
from tvtorch._tv.build import build, feasible
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.gain import amplified, gain_of, light_sums
from tvtorch._tv.pilot import with_piloted_noise
from tvtorch._tv.repeats import Wording, is_repeatable, repeated
from tvtorch._tv.selection import choose
from tvtorch._tv.task import Task

# Choosing a prior takes about so many solves.
_TRIALS = 20
# An image in tiles that is larger keeps no state to go on from, which would undo their saving.
_MOST_SAVED = 2**23


def restore(call: Call, wording: Wording | None = None) -> Any:
    """Unless the call checks its values, or the loop measures, none is read from a device."""
    container, y = call.container, call.container.tensor
    precision = callers_precision(y)
    with container.recording(), full_precision(y):
        if is_repeatable(call):
            return container.wrap(repeated(call, lambda c: _restored(c, precision)[0], wording))
        x, info = _restored(call, precision)
    return container.outcome(x, info)


def _restored(call: Call, precision: Any) -> tuple[Tensor, Info | None]:
    task, noise_std, untouched = accept(call)
    task, chooses = task._replace(precision=precision), call.options.prior == "auto"
    with thrift.job(task.image.numel() * task.iterations * (_TRIALS if chooses else 1)):
        x, info = _each_by_choice(task) if chooses else solve(task)
    if untouched is not None:
        x = feasible(like(call.container.tensor, x).where(untouched, x), task)
    if info is not None and noise_std is not None:
        info = replace(info, noise_std=noise_std.detach())
    return x, info


def solve(task: Task) -> tuple[Tensor, Info | None]:
    task = calibrate(with_piloted_noise(task))
    loop, parts, count = task.loop, tiles_of(task), task.iterations
    batch, ndim, start = task.shape[: -task.ndim], task.blur.ndim, task.given.start
    saves = loop.return_info and (task.options.tile is None or task.image.numel() <= _MOST_SAVED)
    histories: list[Any] = []
    saved: list[Any] = []
    # The light of each image: as it was seen, and in two forms of the solution.
    sums = (
        blank((3, *task.shape[:-ndim], *[1] * ndim), task.image).clone()
        if task.keeps_light
        else None
    )

    def solve_tile(tile: Tile) -> Tensor:
        part = task.cut(tile) if len(parts) > 1 else task
        problem, readout, to_image, to_blurred = build(part)
        if isinstance(start, list):
            first = problem.resumed(start[len(histories)][2])
        else:
            first = problem.begin(problem.steps.frame, warm=start is not None)
        stages, backward = problem.stages(count), task.options.backward
        outcome = iterate(stages, first, loop, tick, len(batch), to_image, backward, readout)
        own, restored = [slice(*span.own) for span in tile.spans], to_image(outcome.x)
        histories.append((tuple(own[: len(batch)]), outcome.residuals))
        if saves and outcome.last is not None:
            spans = [tuple(span) for span in tile.spans]
            saved.append((task.shape, spans, problem.saved(outcome.last, outcome.done)))
        if sums is not None:
            sums[(slice(None), *own[:-ndim])] += light_sums(part, to_blurred(outcome.x), restored)
        return restored

    idle = torch.is_grad_enabled() and not needs_gradients(task)
    recording = torch.no_grad() if idle else nullcontext()
    with recording, loop.bar(count * len(parts)) as tick:
        x, gain = blended(parts, solve_tile), None
        if sums is not None:
            gain = gain_of(sums)
            x = feasible(amplified(x, gain, task.given.background), task)
    if not loop.return_info:
        return x, None
    reported = {**task.parameters.reported, "background": task.given.background, "gain": gain}
    info = loop.info(worst_residuals(histories, torch.Size(batch)), **reported)
    return x, replace(info, prior=task.prior.name, _state=saved or None)


def _each_by_choice(task: Task) -> tuple[Tensor, Info | None]:
    """Each image has a prior of its own."""
    if task.given.gamma.values:
        raise ValueError('prior="auto" chooses gamma too. Leave gamma out, or name the prior.')
    if isinstance(task.given.start, list):
        raise ValueError(
            'prior="auto" cannot go on from an Info. Name the prior, or give an image.'
        )
    if not readable(task.image):
        raise ValueError('prior="auto" reads the image, so it cannot be traced. Name the prior.')
    parts = [task.cut(tile) for tile in each_image(task.shape, task.ndim)]
    results, infos = zip(*(solve(choose(part).applied(part)) for part in parts), strict=True)
    x = torch.stack(results).view(task.shape)
    return x, None if infos[0] is None else _joined(infos, torch.Size(task.shape[: -task.ndim]))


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


def needs_gradients(task: Task) -> bool:
    if not torch.is_grad_enabled():
        return False
    found, given = task.parameters, [task.weights, task.given.start]
    tensors = [task.image, *task.blur.tensors, found.data_weight, found.offset]
    tensors += [value for value in given if isinstance(value, Tensor)]
    learned = task.prior.may_learn()
    return learned or may_need_gradients(tensors + found.gamma + found.rho + found.relaxation)


def tiles_of(task: Task, margin: int = 16) -> list[Tile]:
    blur, size, start = task.blur, task.options.tile, task.given.start
    if size is not None and not blur.local:
        raise ValueError(
            "tile needs a GridBlur, a banded KroneckerBlur, or a kernel and a boundary that is not "
            "periodic, since each tile is solved on its own. Leave tile out, or give one of those."
        )
    if isinstance(start, list):
        if start[0][0] != task.shape:
            raise ValueError(
                f"start comes from a solution of shape {start[0][0]}, and this one has "
                f"{task.shape}. Give the Info of a call with the same sizes and options."
            )
        return [Tile(tuple(map(Span._make, spans)), task.shape) for _, spans, _ in start]
    if size is None and len(task.shape) == task.ndim:
        return [Tile(tuple([Span(0, side, (0, side)) for side in task.shape]), task.shape)]
    recorded = torch.is_grad_enabled() or torch.compiler.is_compiling() or transformed()
    cached = task.image.device.type == "cpu" and not (blur.is_operator or recorded)
    # A user's prior gets the whole batch, which it may have a condition for.
    group = (
        (cached or size is not None) and task.loop.callback is None and task.prior.name != "custom"
    )
    taps, wrap = blur.taps, any([variant.wraps for variant in blur.variants])
    if blur.variants:
        taps = tuple(max([variant.taps[axis] for variant in blur.variants]) for axis in (0, 1))
    return tiles(task.shape, taps, size, task.ndim, group=group, margin=margin, wrap=wrap)
