"""Fitting gamma, rho, the relaxation and the start to the solution."""

import math
from typing import Any

from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._inputs.checks import (
    fit_map,
    fit_per_image,
)
from tvtorch._inputs.containers import Container
from tvtorch._tensors import (
    as_tensor,
    blank,
    check_range,
    like,
    readable,
)
from tvtorch._tv.task import Schedule, Task


def read_start(start: Any, container: Container) -> Any:
    """An image in the solver's layout, or what an earlier call saved."""
    if isinstance(start, Info):
        if not isinstance(start._state, list):
            raise ValueError(
                "start is an Info that cannot go on: that of another solver, of a very large image "
                'in tiles, or of prior="auto". Give that call\'s result instead.'
            )
        return start._state
    return None if start is None else container.laid_out(start)


def with_parameters(task: Task, container: Container, start: Any, check: bool) -> Task:
    """With gamma, rho, the relaxation and the start as tensors that fit the solution."""
    ndim, given, loop = task.blur.ndim, task.given, task.loop
    schedules = {}
    for name in ("gamma", "rho", "relaxation"):
        schedule: Schedule = getattr(given, name)
        if not schedule.values:
            schedules[name] = schedule
            continue
        entries, listed = _entries(name, schedule.values, task, container)
        loop = _with_count(loop, name, len(entries)) if listed else loop
        values = [container.beside(name, entry, task.shape) for entry in entries]
        if check:
            check_signs(name, values)
        schedules[name] = schedule._replace(values=[_fit(name, v, task, listed) for v in values])
    if getattr(task.prior, "each", False):
        loop = _with_count(loop, "prior", task.prior.iterations)
    for gamma in schedules["gamma"].values:
        if task.ndim > ndim and gamma.shape[-ndim - 1] != 1 and _needs_one_gamma(task):
            raise ValueError(
                'gamma differs between channels, which tv="color" and colour filters couple. Give '
                "one for all."
            )
    if isinstance(start, Tensor):
        if start.shape != task.shape:
            raise ValueError(
                f"start has shape {tuple(start.shape)}, and the solution has {task.shape}. Give an "
                "image of that shape, or the Info of an earlier call."
            )
        if check and readable(start) and not start.isfinite().all():
            raise ValueError("start holds NaN or infinity. Replace those values, as with 0.")
        start = like(start, task.image)
    return task._replace(loop=loop, given=given._replace(start=start, **schedules))


def _entries(name: str, values: Any, task: Task, container: Container) -> tuple[list[Any], bool]:
    """The value or each iteration's, and whether it is the latter.

    A list of numbers that is not as long as the iterations stands for an array, if that fits.
    """
    if not values or not isinstance(values[0], (list, tuple)):
        return list(values), False
    (entries,) = values
    if len(entries) != task.loop.iterations and not any(isinstance(v, Tensor) for v in entries):
        try:
            _fit(name, container.beside(name, as_tensor(entries, name), task.shape), task, False)
            return [entries], False
        except ValueError:
            pass
    return list(entries), True


def _with_count(loop: LoopOptions, name: str, count: int) -> LoopOptions:
    if not count or loop.iterations not in (None, count):
        raise ValueError(
            f"{name} has {count} entries, for {loop.iterations or 'some'} iterations. Give one for "
            "each iteration."
        )
    return loop._replace(iterations=count)


def _fit(name: str, value: Any, task: Task, listed: bool) -> Tensor:
    if not value.ndim:
        return like(value, task.image).reshape([1] * len(task.shape))
    x = blank(task.shape, task.image)
    by_sample = listed and x.ndim > task.ndim and value.shape == x.shape[:1]
    if name == "gamma" and not by_sample:
        return fit_map(name, value, x)
    return fit_per_image(name, value, x, task.ndim)


def _needs_one_gamma(task: Task) -> bool:
    return task.options.tv == "color" or task.prior.name == "filters"


def check_signs(name: str, values: list[Tensor | None]) -> None:
    for tensor in values:
        if tensor is not None and tensor.numel() and tensor.dtype.is_signed:
            limit = 2 if name == "relaxation" else math.inf
            check_range(name, tensor, zero=name not in ("rho", "relaxation"), below=limit)
