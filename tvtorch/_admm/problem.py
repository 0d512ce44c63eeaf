"""A problem ``minimise Σⱼ gⱼ(Gⱼx)``, as a list of terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.loop import Iterate, Stage
from tvtorch._admm.solves.choice import SplitTerm, choose_solve
from tvtorch._admm.steps import StepFactory

# All that a later call needs to go on: x, each term's saved state, and each term's rhs.
Saved = tuple[Tensor, list[tuple[Tensor, ...]], list[Tensor]]


class Problem(NamedTuple):
    """The terms of each iteration. They differ only in their proxes and penalties.

    The last list of terms and the last relaxation serve all further iterations.
    """

    steps: StepFactory  # It knows the frame on which x lies.
    terms: Sequence[Sequence[SplitTerm]]
    relaxations: Sequence[Tensor]

    def stages(self, count: int) -> list[Stage]:
        solve_for = choose_solve(self.terms[0], self.steps)
        solves = [solve_for(terms) for terms in self.terms[:count]]
        distinct = min(max(len(self.terms), len(self.relaxations)), count)
        stages = [
            Stage(at(solves, i), self._splits(i), at(self.relaxations, i)) for i in range(distinct)
        ]
        return stages + stages[-1:] * (count - distinct)

    def begin(self, x: Tensor, warm: bool = False) -> Iterate:
        """The first iterate. With ``warm``, even a prior starts from ``x``, and not from 0."""
        starts = [
            (term.split.warm if warm else term.split.start)(term.first(x))
            for term in self.terms[0]
            if term.split is not None
        ]
        return Iterate(x, [state for state, _ in starts], [rhs for _, rhs in starts])

    def saved(self, iterate: Iterate, done: int) -> Saved:
        pairs = zip(self._splits(done - 1), iterate.states, strict=True)
        states = [tuple(v.detach() for v in split.saved(state)) for split, state in pairs]
        return iterate.x.detach(), states, [rhs.detach() for rhs in iterate.rhs_parts]

    def resumed(self, saved: Saved) -> Iterate:
        fresh, frame = self.saved(self.begin(self.steps.frame), 1), self.steps.frame
        if _outline(saved) != _outline(fresh):
            raise ValueError(
                f"start comes from a solve of shape {tuple(saved[0].shape)} or with other terms, "
                f"and this one has shape {tuple(frame.shape)} with its margin. Give the Info of a "
                "call with the same sizes and options, or give that call's result."
            )

        def usable(value: Tensor) -> Tensor:
            return value.to(frame, copy=not torch.compiler.is_compiling() and value.is_inference())

        starts = [
            split.resumed(tuple(map(usable, state)), usable(rhs))
            for split, state, rhs in zip(self._splits(0), *saved[1:], strict=True)
        ]
        return Iterate(usable(saved[0]), [s for s, _ in starts], [rhs for _, rhs in starts])

    def _splits(self, iteration: int) -> list[Any]:
        return [term.split for term in at(self.terms, iteration) if term.split is not None]


def at(schedule: Sequence[Any], iteration: int) -> Any:
    """An iteration's entry. The last one serves all further iterations."""
    return schedule[min(iteration, len(schedule) - 1)]


def _outline(saved: Saved) -> list[Any]:
    return [saved[0].shape, *((len(state), state[0].shape) for state in saved[1])]
