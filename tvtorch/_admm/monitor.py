"""Monitoring the loop: residuals, stopping, progress and callbacks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from tvtorch._admm.loop import Iterate, Stage, run
from tvtorch._operators.grid import GridBlur
from tvtorch._tensors import check_count, check_range, divide

# The residual below which a picture no longer changes to the eye.
_SETTLED = 3e-3
_MOST_ITERATIONS = 2000

T = TypeVar("T")


@dataclass(frozen=True)
class Info:
    """What a solve did.

    ``gamma``, ``rho`` and ``noise_std`` broadcast to the image, so they can be passed back in. One
    that is the same everywhere has no axes.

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

    def count(self, usual: int) -> int:
        """The most iterations to run."""
        return self.iterations or (usual if self.tol is None else _MOST_ITERATIONS)

    def info(self, residuals: Tensor, **values: Tensor | None) -> Info:
        converged = bool((residuals[-1] <= (_SETTLED if self.tol is None else self.tol)).all())
        known: dict[str, Any] = {
            name: value.detach() for name, value in values.items() if value is not None
        }
        return Info(len(residuals), residuals, converged, **known)

    @contextmanager
    def bar(self, total: int) -> Iterator[Callable[[], object]]:
        """A function to call after each iteration."""
        if not self.progress:
            yield lambda: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=total, unit="iteration") as bar:
            yield bar.update


def shown(items: Sequence[T], unit: str, progress: bool) -> Iterable[T]:
    """The items, under a progress bar if one is asked for."""
    if not progress:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)


def run_monitored(
    stages: Sequence[Stage],
    start: Iterate,
    loop: LoopOptions,
    tick: Callable[[], object],
    batch_ndim: int,
    to_image: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Run the loop, and give its ``x`` and the residuals, if they are measured.

    Each image keeps the ``x`` at which it met ``tol``, however long its neighbours go on.
    """
    result = start.x
    batch = result.shape[:batch_ndim]
    running = torch.ones(batch, dtype=torch.bool, device=result.device)
    # Copies, since the fused steps write over their outputs.
    previous = [rhs.detach().clone() for rhs in start.rhs_parts] if loop.measures else []
    residuals: list[Tensor] = []
    done = 0

    def square(tensor: Tensor) -> Tensor:
        return tensor.detach().square().reshape(*batch, -1).sum(-1)

    def monitor(iterate: Iterate) -> bool:
        nonlocal result, running, done
        if loop.tol is None:
            result = iterate.x
        else:
            result = torch.where(
                running.view(*batch, *[1] * (result.ndim - batch_ndim)), iterate.x, result
            )
        if loop.measures:
            moved = torch.stack(
                [square(a - b) for a, b in zip(iterate.rhs_parts, previous, strict=True)]
            )
            residual = divide(moved.sum(0), square(iterate.x) + 1e-6 * moved.sum(0)).sqrt()
            residuals.append(torch.where(running, residual, residuals[-1]) if done else residual)
            previous[:] = [rhs.detach().clone() for rhs in iterate.rhs_parts]
        done += 1
        tick()
        if loop.callback is not None:
            loop.callback(done, to_image(result.clone()))
        if loop.tol is None:
            return False
        running = residuals[-1] > loop.tol
        return not running.any()

    run(stages, start, monitor)
    return result, torch.stack(residuals) if residuals else result.new_empty(0, *batch)


def worst_residuals(histories: Sequence[Tensor]) -> Tensor:
    """The greatest residual among the tiles, where one that stopped repeats its last."""
    steps = torch.arange(max(len(history) for history in histories), device=histories[0].device)
    return torch.stack([h[steps.clamp_max(len(h) - 1)] for h in histories]).amax(0)
