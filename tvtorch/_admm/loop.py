"""The one ADMM loop, for ``minimise Σⱼ gⱼ(Gⱼ x)``.

With ``q = z + u`` and relaxation ``α``, an iteration is::

    x  = argmin Σⱼ ρⱼ‖Gⱼx - (zⱼ - uⱼ)‖²      the solve
    qⱼ = qⱼ + α (Gⱼx - zⱼ)                    each term
    zⱼ = prox(qⱼ),  uⱼ = qⱼ - zⱼ

The solve gives each term ``gx = Gⱼx``, and the term answers with ``rhs = zⱼ - uⱼ``, its part of the
next right-hand side. A term that applies ``Gⱼ`` itself takes ``x``, and gives ``Gⱼᵀ(zⱼ - uⱼ)``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

State = tuple[Tensor, ...]


class Split(Protocol):
    """One term ``gⱼ(Gⱼx)``, with the parameters of one iteration."""

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        """The first state and rhs."""

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        """The next state and rhs."""


class Resumable(Split, Protocol):
    """A term whose iterations can go on in a later call, in its fused or its plain form."""

    def warm(self, gx: Tensor) -> tuple[State, Tensor]:
        """A first state and rhs with ``z = gx``, for a start that is already good."""

    def saved(self, state: State) -> State:
        """The state, in a form that is the same for every form of the term."""

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        """The state and rhs again. Neither argument is written to."""


# From each term's rhs and the previous x: the next x, and each term's gx.
Solve = Callable[[Sequence[Tensor], Tensor], tuple[Tensor, Sequence[Tensor]]]


class Stage(NamedTuple):
    """What one iteration does."""

    solve: Solve
    terms: Sequence[Split]
    relaxation: Tensor


class Iterate(NamedTuple):
    """All that one iteration hands to the next."""

    x: Tensor
    states: Sequence[State]
    rhs_parts: Sequence[Tensor]


# Sees each iterate, and says whether to stop.
Monitor = Callable[[Iterate], bool]


def begin(x: Tensor, terms: Sequence[Split], gxs: Sequence[Tensor]) -> Iterate:
    starts = [term.start(gx) for term, gx in zip(terms, gxs, strict=True)]
    return Iterate(x, [state for state, _ in starts], [rhs for _, rhs in starts])


def run(stages: Sequence[Stage], iterate: Iterate, monitor: Monitor | None = None) -> Iterate:
    """Take one iteration for each stage."""
    for solve, terms, relaxation in stages:
        x, gxs = solve(iterate.rhs_parts, iterate.x)
        updates = [
            term.update(gx, state, relaxation)
            for term, gx, state in zip(terms, gxs, iterate.states, strict=True)
        ]
        iterate = Iterate(x, [state for state, _ in updates], [rhs for _, rhs in updates])
        if monitor is not None and monitor(iterate):
            break
    return iterate


def finish(stage: Stage, iterate: Iterate) -> Tensor:
    """The ``x`` of a last iteration, whose terms would be updated for nothing."""
    return stage.solve(iterate.rhs_parts, iterate.x)[0]
