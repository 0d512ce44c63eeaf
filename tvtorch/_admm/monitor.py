"""Monitoring the loop: residuals, stopping, progress and callbacks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from tvtorch._admm.backward import BACKWARDS, Readout, solution
from tvtorch._admm.loop import Iterate, Stage, run
from tvtorch._admm.movement import Movement
from tvtorch._operators.grid import GridBlur
from tvtorch._tensors import check_choice, check_count, check_range

# The residual below which a picture no longer changes to the eye.
_SETTLED = 3e-3
_MOST_ITERATIONS = 2000

T = TypeVar("T")


@dataclass(frozen=True)
class Info:
    """What a solve did.

    ``gamma``, ``rho`` and ``noise_std`` broadcast to the image, so they can be passed back in. One
    that is the same everywhere has no axes. Given as ``start=``, it lets the iterations go on.

    Attributes:
        iterations: The most that any image took.
        residuals: ``(iterations, ...)``. How far ``z - u`` moved, relative to the size of ``x``.
            An image that has stopped repeats its last value.
        converged: Whether every last residual is within ``tol``, or 0.003 if there is none.
        gamma: The weight of the prior, where there is one.
        rho: The ADMM penalty.
        noise_std: The noise level, given or estimated, where there is one.
        feasible: For `kadmm`, whether the subspace of each image reaches the noise ball.
        prior: The one that served or, where ``prior="auto"`` chose several, one for each image.
        background: That which was given or found.
        gain: The factor that gave back the light which the prior took, where there is one.
        kernel: For `deblur`, the kernel that was given or found.
        confidence: Where `deblur` found the kernel, how sure it is that each image gains by it,
            from 0 to 1. An image below 0.5 comes back as it was.
        grids: There too, for each image, the `GridBlur` that beat one kernel, or None.
        blur: There too, the estimate as an operator, or one for each image of a batch. Passed back
            to `deblur`, it gives the same picture.
    """

    iterations: int
    residuals: Tensor
    converged: bool
    gamma: Tensor | None = None
    rho: Tensor | None = None
    noise_std: Tensor | None = None
    feasible: Tensor | None = None
    prior: str | tuple[str, ...] | None = None
    background: Tensor | None = None
    gain: Tensor | None = None
    kernel: Tensor | None = None
    confidence: Tensor | None = None
    grids: tuple[GridBlur | None, ...] | None = None
    _state: Any = field(default=None, repr=False, compare=False)  # What `start=` goes on from.
    blur: GridBlur | tuple[GridBlur, ...] | None = None


class LoopOptions(NamedTuple):
    """How long the loop runs, and what it reports."""

    iterations: int | None = None
    tol: float | None = None
    callback: Callable[[int, Any], object] | None = None
    progress: bool = False
    return_info: bool = False

    @property
    def measures(self) -> bool:
        return self.tol is not None or self.return_info

    @property
    def monitored(self) -> bool:
        """Whether anything has to see each iterate."""
        return self.measures or self.callback is not None or self.progress

    def check(self) -> None:
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        check_range("tol", self.tol, zero=True)

    def check_backward(self, backward: str) -> None:
        check_choice("backward", backward, BACKWARDS)
        if self._replace(return_info=False).monitored and backward != "unroll":
            raise ValueError(
                f"backward={backward!r} runs iterations unseen, so tol, callback and progress "
                'cannot follow them. Leave those out, or use backward="unroll".'
            )

    def count(self, usual: int) -> int:
        """The most iterations to run."""
        return self.iterations or (usual if self.tol is None else _MOST_ITERATIONS)

    def info(self, residuals: Tensor, **values: Tensor | None) -> Info:
        converged = bool((residuals[-1] <= (_SETTLED if self.tol is None else self.tol)).all())
        known: dict[str, Any] = {
            name: value.detach() for name, value in values.items() if value is not None
        }
        return Info(len(residuals), residuals, converged, **known)

    def bar(self, total: int) -> AbstractContextManager[Callable[[], object]]:
        """A function to call after each iteration."""
        return _bar(total) if self.progress else nullcontext(lambda: None)


@contextmanager
def _bar(total: int) -> Iterator[Callable[[], object]]:
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="iteration") as bar:
        yield bar.update


def shown(items: Sequence[T], unit: str, progress: bool) -> Iterable[T]:
    """The items, under a progress bar if one is asked for."""
    if not progress:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)


class Outcome(NamedTuple):
    x: Tensor
    residuals: Tensor | None = None  # (iterations, ...), where they were measured.
    last: Iterate | None = None  # With the count of iterations, where the loop was monitored.
    done: int = 0


def iterate(
    stages: Sequence[Stage],
    start: Iterate,
    loop: LoopOptions,
    tick: Callable[[], object],
    batch_ndim: int,
    to_image: Callable[[Tensor], Tensor],
    backward: str = "unroll",
    readout: Readout = None,
) -> Outcome:
    """Run the loop, and monitor it if anything has to see each iterate.

    Each image keeps the result at which it met ``tol``, however long its neighbours go on.
    """
    if not loop.monitored:
        return Outcome(solution(stages, start, backward, readout))
    batch, done = start.x.shape[:batch_ndim], 0
    residuals: list[Tensor] = []
    movement = Movement(start, batch) if loop.measures else None
    # Once some images have stopped: their x, and which ones go on.
    kept: tuple[Tensor, Tensor] | None = None

    def latest(iterate: Iterate) -> Tensor:
        x = iterate.x if readout is None else readout(iterate)
        if kept is None:
            return x
        return torch.where(kept[1].view(*batch, *[1] * (x.ndim - batch_ndim)), x, kept[0])

    def monitor(iterate: Iterate) -> bool:
        nonlocal kept, done
        if movement is not None:
            residual = movement(iterate)
            residuals.append(residual if kept is None else residual.where(kept[1], residuals[-1]))
        done += 1
        tick()
        if loop.callback is not None:
            loop.callback(done, to_image(latest(iterate).clone()))
        if loop.tol is None:
            return False
        running = residuals[-1] > loop.tol
        count = int(running.sum())
        if 0 < count < (batch.numel() if kept is None else kept[1].sum()):
            kept = latest(iterate).clone(), running
        return not count

    last = run(stages, start, monitor)
    return Outcome(latest(last), torch.stack(residuals) if residuals else None, last, done)


def worst_residuals(
    histories: Sequence[tuple[tuple[slice, ...], Tensor]], batch: torch.Size
) -> Tensor:
    """From each tile's place in the batch and its residuals. One that stopped repeats its last."""
    first = histories[0][1]
    steps = torch.arange(max(len(history) for _, history in histories), device=first.device)
    worst = first.new_zeros(len(steps), *batch)
    for place, history in histories:
        own = (slice(None), *place)
        worst[own] = worst[own].maximum(history[steps.clamp_max(len(history) - 1)])
    return worst
