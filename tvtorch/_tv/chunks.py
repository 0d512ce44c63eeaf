"""Solving one large image in overlapping chunks, which share one choice of parameters."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.blur import read_blur
from tvtorch._inputs.checks import check_values
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Span
from tvtorch._tensors import as_tensor, like
from tvtorch._tv.accept import Call, accept, ignoring_spikes
from tvtorch._tv.build import feasible
from tvtorch._tv.gain import amplified
from tvtorch._tv.options import TVOptions
from tvtorch._tv.selection import Choice, choose, merit
from tvtorch._tv.solver import solve
from tvtorch._tv.task import Given, Schedule, Task
from tvtorch._types import NDArray
from tvtorch.priors._base import Prior
from tvtorch.priors._reading import read_prior

# By the number of blurred axes.
USUAL_SIDES = {1: 2**20, 2: 1024, 3: 128}
_MARGIN = 12

# A part of the image, with those of the arguments that are maps: "image", "weights" and so on.
Block = Mapping[str, NDArray]


class Plan(NamedTuple):
    """What was settled on a sample: arguments in the image's units, and what follows a solve."""

    values: dict[str, Any]
    choice: Choice | None
    gain: Any


class ChunkSolver(NamedTuple):
    """``values`` has the arguments that are the same everywhere, such as ``gamma``."""

    kernel: NDArray | None
    options: TVOptions
    loop: LoopOptions
    values: Mapping[str, Any]
    device: str = "cpu"
    prior: Prior | None = None  # If it is not the one that the options name.

    @torch.no_grad()
    def plan(self, windows: Sequence[Block]) -> Plan:
        windows = [_unmasked(block) for block in windows]

        def worth(block: Block) -> float:
            weights = as_tensor(block["weights"], "weights") if "weights" in block else None
            return merit(as_tensor(block["image"], "image"), weights)

        sample = max(windows, key=worth)
        task = self._task(sample, self.values, self.options, check=True)
        choice = choose(task) if self.options.prior == "auto" else None
        task = task._replace(loop=task.loop._replace(return_info=True))
        _, info = solve(choice.applied(task) if choice else task)
        found = {
            name: getattr(info, name)
            for name in ("gamma", "rho", "noise_std", "background", "gain")
        }
        # A background that is a map is local, and each chunk finds its own.
        values = {n: v.cpu().numpy() for n, v in found.items() if v is not None and n not in sample}
        values = {
            n: v for n, v in values.items() if v.shape[-task.blur.ndim :] == (1,) * task.blur.ndim
        }
        gain = values.pop("gain", None)
        return Plan({**self.values, **values}, choice, gain)

    @torch.no_grad()
    def solve(self, block: Block, plan: Plan, own: Sequence[slice]) -> NDArray:
        options = replace(self.options, prior=plan.choice.prior) if plan.choice else self.options
        block = _unmasked(block)
        task = self._task(block, plan.values, options, check=False)
        check_values(task.image, task.weights)
        untouched = None
        if self.values.get("gamma") is None and "gamma" not in block:
            task, untouched = ignoring_spikes(task)
        task = plan.choice.applied(task) if plan.choice else task
        x, _ = solve(task._replace(keeps_light=False, weighs_margin=plan.gain is not None))
        if plan.gain is not None:
            x = feasible(amplified(x, x.new_tensor(plan.gain), task.given.background), task)
        if untouched is not None:
            x = like(task.image, x).where(untouched, x)
        return Container(block["image"], None, None).wrap(x)[(..., *own)].copy()

    def spans(self, shape: Sequence[int], sides: Sequence[int]) -> list[tuple[Span, ...]]:
        """Chunks on a regular grid. Under the unknown boundary, half a kernel is overlap enough."""
        taps = [1] * len(shape) if self.kernel is None else self.kernel.shape[-len(shape) :]
        axes = []
        for length, side, size in zip(shape, sides, taps, strict=True):
            reach = min(size, size // 2 + 8) + _MARGIN
            owns = [(at, min(at + side, length)) for at in range(0, length, side)]
            axes.append([Span(max(a - reach, 0), min(b + reach, length), (a, b)) for a, b in owns])
        return list(itertools.product(*axes))

    def _task(
        self, block: Block, values: Mapping[str, Any], options: TVOptions, check: bool
    ) -> Task:
        get = {**values, **block}.get
        gamma, rho, relaxation = (Schedule.of(get(name)) for name in ("gamma", "rho", "relaxation"))
        given = Given(get("weights"), get("noise_std"), gamma, rho, relaxation, get("background"))
        container = Container(as_tensor(block["image"], "image").to(self.device), None, None)
        camera = read_blur(self.kernel, options.ndim, options.boundary)
        prior = (
            self.prior if self.prior and self.options.prior != "auto" else read_prior(options.prior)
        )
        options = replace(options, tile=None)
        return accept(Call(container, camera, prior, options, self.loop, given, check=check)).task


def _unmasked(block: Block) -> Block:
    """With the image's mask as weights."""
    image = block["image"]
    if not isinstance(image, np.ma.MaskedArray):
        return block
    weights = ~np.ma.getmaskarray(image) * block.get("weights", True)
    return {**block, "image": image.filled(0), "weights": weights}


def read_slices(spans: Sequence[Span]) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in spans)


def own_slices(spans: Sequence[Span]) -> tuple[slice, ...]:
    """Within what is read."""
    return tuple(slice(span.own[0] - span.start, span.own[1] - span.start) for span in spans)
