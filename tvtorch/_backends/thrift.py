"""Sparing a small job the wait for the compiler.

Compiling takes ten seconds or more, once on each machine. Until then, a process takes the plain
path for as long as that is the quicker way to its answers. A job that comes again is in a loop, so
it compiles. A tiny one has to come many times.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

# In pixels times iterations, which the plain path takes about two seconds over.
allowance = 8e7
_TINY, _REPEATS_IF_TINY = 1e6, 30
# How often a job of each size has gone without a kernel.
_seen: dict[float, int] = {}
# In a small job, the groups of kernels that it has gone without.
_spared: ContextVar[set[object] | None] = ContextVar("spared", default=None)
_in_job = ContextVar("in_job", default=False)


class NotCompiled(Exception):
    """A kernel is not in the cache."""


def job(work: float) -> AbstractContextManager[None]:
    """Declare so many pixels times iterations. The outermost job counts."""
    return nullcontext() if torch.compiler.is_compiling() or _in_job.get() else _job(work)


def spared() -> set[object] | None:
    """The groups that this job has gone without, or None if it is to compile what it needs."""
    return _spared.get()


def jobs_spared() -> int:
    """How many jobs have gone without a kernel so far."""
    return sum(_seen.values())


@contextmanager
def _job(work: float) -> Iterator[None]:
    global allowance
    repeated = _seen.get(work, 0) >= (1 if work > _TINY else _REPEATS_IF_TINY)
    groups: set[object] | None = set() if work <= allowance and not repeated else None
    tokens = _in_job.set(True), _spared.set(groups)
    try:
        yield
    finally:
        _in_job.reset(tokens[0])
        _spared.reset(tokens[1])
        if groups:
            allowance -= work
            _seen[work] = _seen.get(work, 0) + 1
