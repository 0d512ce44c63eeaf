"""Generalised ADMM over a user's own terms."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypedDict, Unpack, overload

import torch
from torch import Tensor

from tvtorch._admm.loop import Solve, Stage, begin
from tvtorch._admm.monitor import Info, LoopOptions, run_monitored
from tvtorch._admm.solves.conjugate import conjugate_gradients
from tvtorch._admm.terms.plain import Proximal
from tvtorch._operators.base import Map, adjoint_of
from tvtorch._tensors import as_result, check_range, full_precision, like, readable

_STEPS = 8


@dataclass(frozen=True)
class Term:
    """One term ``g(G x)`` of the sum that `admm` minimises.

    Attributes:
        prox: ``prox(v, step)`` gives ``argmin_z step · g(z) + ½‖z - v‖²``. The step is ``1 / rho``.
        operator: The linear map ``G``, or None for the identity. It keeps the batch axes in front,
            and may change the rest of the shape. Without an ``adjoint`` method, autograd gives one.
        rho: This term's penalty, in place of the one given to `admm`.
    """

    prox: Callable[[Tensor, Tensor], Tensor]
    operator: Map | None = None
    _: KW_ONLY
    rho: Tensor | float | None = None


class _Keywords(TypedDict, total=False):
    rho: Tensor | float
    iterations: int | None
    tol: float | None
    relaxation: Tensor | float
    ndim: int | None
    progress: bool
    callback: Callable[[int, Tensor], object] | None


@overload
def admm(
    terms: Sequence[Term],
    start: Tensor,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Keywords],
) -> Tensor: ...
@overload
def admm(
    terms: Sequence[Term],
    start: Tensor,
    *,
    return_info: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[Tensor, Info]: ...
@overload
def admm(
    terms: Sequence[Term], start: Tensor, *, return_info: bool, **options: Unpack[_Keywords]
) -> Tensor | tuple[Tensor, Info]: ...
def admm(
    terms: Sequence[Term],
    start: Tensor,
    *,
    rho: Tensor | float = 1.0,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float = 1.0,
    ndim: int | None = None,
    progress: bool = False,
    callback: Callable[[int, Tensor], object] | None = None,
    return_info: bool = False,
) -> Tensor | tuple[Tensor, Info]:
    """Minimise ``Σⱼ gⱼ(Gⱼ x)``, from ``zⱼ = Gⱼ start`` and ``uⱼ = 0``, by repeating::

        x  = argmin Σⱼ ρⱼ‖Gⱼx - zⱼ + uⱼ‖²
        zⱼ = proxⱼ(Gⱼx + uⱼ, 1/ρⱼ)
        uⱼ = uⱼ + Gⱼx - zⱼ

    The first line is an average if no term has an operator, and warm-started conjugate gradients
    otherwise. Gradients flow through every iteration.

    Args:
        terms: The `Term`s.
        start: The first ``x``.
        rho: The penalty of each term that has none of its own.
        iterations: How many to run: by default 200, or at most 2,000 with ``tol``.
        tol: Each problem stops once its residual is this small.
        relaxation: Over-relaxation, between 0 and 2.
        ndim: The number of axes in one problem, by default 2 or all that ``start`` has. Axes
            before those hold independent problems.
        progress: Show a progress bar.
        callback: Called as ``callback(iteration, x)``, counting from 1.
        return_info: Return ``(x, info)``, with an `Info`.

    Examples:
        The lasso ``½‖x - y‖² + ‖x‖₁``:

        >>> y = torch.tensor([3.0, -0.5, -2.0])
        >>> fit = tvtorch.Term(lambda v, step: (v + step * y) / (1 + step))
        >>> sparse = tvtorch.Term(tvtorch.prox.soft_threshold)
        >>> tvtorch.admm([fit, sparse], y).round(decimals=3).abs()
        tensor([2., 0., 1.])
    """
    loop = LoopOptions(iterations, tol, callback, progress, return_info)
    loop.check()
    check_range("relaxation", relaxation, zero=False, below=2)
    ndim = min(start.ndim, 2) if ndim is None else ndim
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise ValueError("terms is empty or holds something else. Give a list of tvtorch.Term.")
    if start.numel() == 0 or not 1 <= ndim <= start.ndim:
        raise ValueError(
            f"start has shape {tuple(start.shape)}. Give {ndim or 1} or more full axes."
        )
    if readable(start) and not start.isfinite().all():
        raise ValueError("start holds NaN or infinity. Replace those values, as with 0.")

    x = like(start, start)
    penalties = [like(rho if term.rho is None else term.rho, x) for term in terms]
    for penalty in penalties:
        check_range("rho", penalty, zero=False)
    splits = [_split(term, 1 / penalty) for term, penalty in zip(terms, penalties, strict=True)]
    count = loop.count(200)
    with full_precision(x), loop.bar(count) as tick:
        stage = Stage(_solve(terms, penalties, x, ndim), splits, like(relaxation, x))
        first = begin(x, splits, _applied(terms, x))
        x, residuals = run_monitored(
            [stage] * count, first, loop, tick, x.ndim - ndim, lambda x: as_result(x, start)
        )
    x = as_result(x, start)
    return (x, loop.info(residuals, rho=like(rho, x))) if return_info else x


def _split(term: Term, step: Tensor) -> Proximal:
    return Proximal(lambda q: term.prox(q, step))


def _applied(terms: Sequence[Term], x: Tensor) -> list[Tensor]:
    return [x if term.operator is None else term.operator(x) for term in terms]


def _solve(terms: Sequence[Term], penalties: list[Tensor], example: Tensor, ndim: int) -> Solve:
    adjoints = [
        torch.nn.Identity() if term.operator is None else adjoint_of(term.operator, example)
        for term in terms
    ]

    def gather(parts: Sequence[Tensor]) -> Tensor:
        each = zip(adjoints, penalties, parts, strict=True)
        return torch.stack([adjoint(penalty * part) for adjoint, penalty, part in each]).sum(0)

    def solve(rhs_parts: Sequence[Tensor], x: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        if all(term.operator is None for term in terms):
            x = gather(rhs_parts) / sum(penalties)
        else:
            x = conjugate_gradients(
                lambda x: gather(_applied(terms, x)),
                gather(rhs_parts),
                x,
                _STEPS,
                ndim,
                lambda r: r,
            )
        return x, _applied(terms, x)

    return solve
