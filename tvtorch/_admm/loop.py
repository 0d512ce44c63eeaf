"""The one ADMM loop, for ``minimise Σⱼ gⱼ(Gⱼ x)``.

With ``q = z + u`` and relaxation ``α``, an iteration is::

    x  = argmin Σⱼ ρⱼ‖Gⱼx - (zⱼ - uⱼ)‖²      the solve
    qⱼ = qⱼ + α (Gⱼx - zⱼ)                    each term
    zⱼ = prox(qⱼ),  uⱼ = qⱼ - zⱼ

The solve shows each term a *view* of ``x``, and the term answers with a *pull*. These are ``Gⱼx``
and ``zⱼ - uⱼ``, unless the term applies ``Gⱼ`` itself: then they are ``x`` and ``Gⱼᵀ(zⱼ - uⱼ)``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

State = tuple[Tensor, ...]


class Split(Protocol):
    """One term ``gⱼ(Gⱼx)``, with the parameters of one iteration."""

    def start(self, view: Tensor) -> tuple[State, Tensor]:
        """The first state and pull."""

    def update(self, view: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        """The next state and pull."""


# From the pulls and the previous x, the next x and its views.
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
    pulls: Sequence[Tensor]


# Sees each iterate, and says whether to stop.
Watcher = Callable[[Iterate], bool]


def begin(x: Tensor, terms: Sequence[Split], views: Sequence[Tensor]) -> Iterate:
    starts = [term.start(view) for term, view in zip(terms, views, strict=True)]
    return Iterate(x, [state for state, _ in starts], [pull for _, pull in starts])


def run(stages: Sequence[Stage], iterate: Iterate, watcher: Watcher | None = None) -> Iterate:
    """Take one iteration for each stage."""
    for solve, terms, relaxation in stages:
        x, views = solve(iterate.pulls, iterate.x)
        updates = [
            term.update(view, state, relaxation)
            for term, view, state in zip(terms, views, iterate.states, strict=True)
        ]
        iterate = Iterate(x, [state for state, _ in updates], [pull for _, pull in updates])
        if watcher is not None and watcher(iterate):
            break
    return iterate


def finish(stage: Stage, iterate: Iterate) -> Tensor:
    """The ``x`` of a last iteration, whose terms would be updated for nothing."""
    return stage.solve(iterate.pulls, iterate.x)[0]
