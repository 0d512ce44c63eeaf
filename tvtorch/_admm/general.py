"""Generalised ADMM over a user's own terms."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal, TypedDict, Unpack, overload

import torch
from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions, iterate
from tvtorch._admm.problem import Problem
from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.steps import StepFactory
from tvtorch._admm.terms.plain import Proximal
from tvtorch._operators.base import Linear, Map, adjoint_of
from tvtorch._operators.composite import Function, is_physics
from tvtorch._operators.probing import with_spectrum
from tvtorch._tensors import as_result, check_range, full_precision, like, readable
from tvtorch._types import Backward

# A user's operators may be far from any convolution, so they get more than a blur does.
CONJUGATE_STEPS = 8


@dataclass(frozen=True)
class Term:
    """One term ``g(G x)`` of the sum that `admm` minimises, or of the ``prior=`` of `deconvolve`.

    Attributes:
        prox: ``prox(v, step)`` gives ``argmin_z step · g(z) + ½‖z - v‖²``. The step is ``1 / rho``,
            and ``gamma / rho`` in a prior.
        operator: The linear map ``G``, or None for the identity. It keeps the batch axes in front,
            and may change the rest of the shape. Without an ``adjoint`` method, autograd gives one.
        rho: This term's penalty, in place of that of the call.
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
    backward: Backward
    progress: bool
    callback: Callable[[int, Tensor], object] | None


@overload
def admm(
    terms: Sequence[Term],
    start: Tensor | Info,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Keywords],
) -> Tensor: ...
@overload
def admm(
    terms: Sequence[Term],
    start: Tensor | Info,
    *,
    return_info: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[Tensor, Info]: ...
@overload
def admm(
    terms: Sequence[Term], start: Tensor | Info, *, return_info: bool, **options: Unpack[_Keywords]
) -> Tensor | tuple[Tensor, Info]: ...
def admm(
    terms: Sequence[Term],
    start: Tensor | Info,
    *,
    rho: Tensor | float = 1.0,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float = 1.0,
    ndim: int | None = None,
    backward: Backward = "unroll",
    progress: bool = False,
    callback: Callable[[int, Tensor], object] | None = None,
    return_info: bool = False,
) -> Tensor | tuple[Tensor, Info]:
    """Minimise ``Σⱼ gⱼ(Gⱼ x)``, from ``zⱼ = Gⱼ start`` and ``uⱼ = 0``, by repeating::

        x  = argmin Σⱼ ρⱼ‖Gⱼx - zⱼ + uⱼ‖²
        zⱼ = proxⱼ(Gⱼx + uⱼ, 1/ρⱼ)
        uⱼ = uⱼ + Gⱼx - zⱼ

    The first line is an average if no term has an operator. It is one division by FFT if each
    operator is a periodic convolution, which is found by trying it. Otherwise it is warm-started
    conjugate gradients.

    Args:
        terms: The `Term`s.
        start: The first ``x``, or the `Info` of an earlier call, whose iterations then go on.
        rho: The penalty of each term that has none of its own.
        iterations: How many to run: by default 200, or at most 2,000 with ``tol``.
        tol: Each problem stops once its residual is this small.
        relaxation: Over-relaxation, between 0 and 2.
        ndim: The number of axes in one problem, by default 2 or all that ``start`` has. Axes
            before those hold independent problems.
        backward: ``"unroll"``, ``"checkpoint"`` or ``"implicit"``, as in `ADMM`.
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
    loop.check_backward(backward)
    check_range("relaxation", relaxation, zero=False, below=2)
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise ValueError("terms is empty or holds something else. Give a list of tvtorch.Term.")
    saved = start._state if isinstance(start, Info) else None
    if isinstance(start, Info) and not isinstance(saved, tuple):
        raise ValueError("start is the Info of another solver. Give one of admm, or an image.")
    first: Any = start if saved is None else saved[0]
    ndim = _checked_ndim(first, ndim)

    x, count = like(first, first), loop.count(200)
    with full_precision(x), loop.bar(count) as tick:
        parts = []
        for term in terms:
            penalty = like(rho if term.rho is None else term.rho, x)
            check_range("rho", penalty, zero=False)
            split = Proximal(partial(_with_step, term.prox, 1 / penalty))
            # A penalty that varies within a problem is a part of the operator, for the solve.
            varies = penalty.shape[-ndim:].numel() > 1 or penalty.ndim > x.ndim
            operator = probed(term, x, ndim, readable(x), penalty if varies else None)
            parts.append(SplitTerm(operator, split, 1.0 if varies else penalty))
        steps = StepFactory(x, ndim, backward == "implicit", conjugate_steps=CONJUGATE_STEPS)
        problem = Problem(steps, [parts], [like(relaxation, x)])
        begun = problem.begin(x) if saved is None else problem.resumed(saved)
        to_image = partial(as_result, image=first)
        outcome = iterate(
            problem.stages(count), begun, loop, tick, x.ndim - ndim, to_image, backward
        )
    if not return_info or outcome.residuals is None or outcome.last is None:
        return to_image(outcome.x)
    info = loop.info(outcome.residuals, rho=like(rho, x))
    return to_image(outcome.x), replace(info, _state=problem.saved(outcome.last, outcome.done))


def probed(
    term: Term, example: Tensor, ndim: int, may_read: bool, weights: Tensor | None = None
) -> Linear | None:
    """A term's operator with its adjoint and its spectrum, or None for the identity."""
    if term.operator is None and weights is None:
        return None
    operator: Any = Function(term.operator) if is_physics(term.operator) else term.operator
    operator = torch.nn.Identity() if operator is None else operator
    adjoint = adjoint_of(operator, example)
    weighted = adjoint if weights is None else lambda y: adjoint(weights * y)
    return with_spectrum(Linear(operator, weighted), example, ndim, may_read)


def _with_step(prox: Callable[[Tensor, Tensor], Tensor], step: Tensor, q: Tensor) -> Tensor:
    return prox(q, step)


def _checked_ndim(start: Tensor, ndim: int | None) -> int:
    ndim = min(start.ndim, 2) if ndim is None else ndim
    if start.numel() == 0 or not 1 <= ndim <= start.ndim:
        raise ValueError(
            f"start has shape {tuple(start.shape)}. Give {ndim or 1} or more full axes."
        )
    if readable(start) and not start.isfinite().all():
        raise ValueError("start holds NaN or infinity. Replace those values, as with 0.")
    return ndim
