"""Solving one large image in overlapping chunks, which share one choice of parameters."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.checks import check_values
from tvtorch._inputs.containers import Container
from tvtorch._inputs.tiles import Span
from tvtorch._tensors import as_tensor
from tvtorch._tv.accept import accept
from tvtorch._tv.build import feasible
from tvtorch._tv.light import amplified
from tvtorch._tv.options import TVOptions
from tvtorch._tv.problem import Given, Problem, Schedule
from tvtorch._tv.selection import Choice, choose, merit
from tvtorch._tv.solver import solve
from tvtorch._types import NDArray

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

    @torch.no_grad()
    def plan(self, windows: Sequence[Block]) -> Plan:
        def worth(block: Block) -> float:
            weights = as_tensor(block["weights"], "weights") if "weights" in block else None
            return merit(as_tensor(block["image"], "image"), weights)

        sample = max(windows, key=worth)
        problem = self._problem(sample, self.values, self.options, check=True)
        choice = choose(problem) if self.options.prior == "auto" else None
        problem = problem._replace(loop=problem.loop._replace(return_info=True))
        _, info = solve(choice.applied(problem) if choice else problem)
        found = {
            name: getattr(info, name)
            for name in ("gamma", "rho", "noise_std", "background", "gain")
        }
        # A background that is a map is local, and each chunk finds its own.
        values = {n: v.cpu().numpy() for n, v in found.items() if v is not None and n not in sample}
        values = {
            n: v
            for n, v in values.items()
            if v.shape[-problem.blur.ndim :] == (1,) * problem.blur.ndim
        }
        gain = values.pop("gain", None)
        return Plan({**self.values, **values}, choice, gain)

    @torch.no_grad()
    def solve(self, block: Block, plan: Plan, own: Sequence[slice]) -> NDArray:
        options = replace(self.options, prior=plan.choice.prior) if plan.choice else self.options
        problem = self._problem(block, plan.values, options, check=False)
        check_values(problem.image, problem.weights, options.noise)
        problem = plan.choice.applied(problem) if plan.choice else problem
        x, _ = solve(problem._replace(keeps_light=False, weighs_margin=plan.gain is not None))
        if plan.gain is not None:
            x = feasible(amplified(x, x.new_tensor(plan.gain), problem.given.background), problem)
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

    def _problem(
        self, block: Block, values: Mapping[str, Any], options: TVOptions, check: bool
    ) -> Problem:
        get = {**values, **block}.get
        gamma, rho, relaxation = (Schedule(get(name)) for name in ("gamma", "rho", "relaxation"))
        given = Given(get("weights"), get("noise_std"), gamma, rho, relaxation, get("background"))
        container = Container(as_tensor(block["image"], "image").to(self.device), None, None)
        return accept(container, self.kernel, replace(options, tile=None), self.loop, given, check)


def read_slices(spans: Sequence[Span]) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in spans)


def own_slices(spans: Sequence[Span]) -> tuple[slice, ...]:
    """Within what is read."""
    return tuple(slice(span.own[0] - span.start, span.own[1] - span.start) for span in spans)
