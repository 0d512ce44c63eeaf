"""The choice of the solve ``x = argmin Σⱼ ρⱼ‖Gⱼx - rhsⱼ‖²``, from what each ``Gⱼ`` says it is.

If every ``GⱼᵀGⱼ`` has a spectrum, the solve is one division by ``Σⱼ ρⱼ|Ĝⱼ|²``. Otherwise it is
conjugate gradients, with that division as the preconditioner.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from tvtorch._admm.loop import Solve
from tvtorch._admm.solves.conjugate import warm_solve
from tvtorch._admm.solves.system import System, right_side
from tvtorch._admm.steps import StepFactory
from tvtorch._operators.base import Linear
from tvtorch._operators.convolution import Circulant, filtered
from tvtorch._operators.differences import Differences
from tvtorch._tensors import like

# It keeps the preconditioner finite at a frequency that no term sees.
_LEAST_POWER = 1e-6


class SplitTerm(NamedTuple):
    """One term ``g(G x)``, with the parameters of one iteration.

    Attributes:
        operator: ``G``, or None for the identity. The split of `Differences` applies them itself.
        split: What does the prox of ``g``. With None, ``g`` is ``½‖· - data‖²``, which the solve
            takes in whole.
        penalty: The term's rho.
        data: For a data term, the measurement. Its split starts from that.
    """

    operator: Differences | Circulant | Linear | None
    split: Any
    penalty: Tensor | float = 1.0
    data: Tensor | None = None

    def first(self, x: Tensor) -> Tensor:
        return self.seen(x) if self.data is None else self.data

    def seen(self, x: Tensor) -> Tensor:
        """What the split takes: ``G x``, or ``x`` if it applies ``G`` itself."""
        return self.operator(x) if isinstance(self.operator, Linear) else x

    def pulled(self, rhs: Tensor) -> Tensor:
        """``Gᵀ`` of what the split gives, unless it has applied that itself."""
        return self.operator.adjoint(rhs) if isinstance(self.operator, Linear) else rhs


Terms = Sequence[SplitTerm]


def choose_solve(terms: Terms, steps: StepFactory) -> Callable[[Terms], Solve]:
    """What gives each iteration's solve, from its terms. Their operators have to be these."""
    kernels = [term for term in terms if isinstance(term.operator, Circulant)]
    if all([term.operator is None for term in terms]):
        return _average
    general = [t for t in terms if isinstance(t.operator, Linear) and not t.operator.diagonal]
    return (_Conjugate if general or kernels[1:] else _Division)(terms, steps)


def _average(terms: Terms) -> Solve:
    total = sum([term.penalty for term in terms])
    shares = [(term, term.penalty / total) for term in terms]
    fixed = [share * t.data for t, share in shares if t.split is None and t.data is not None]
    shares = [(term, share) for term, share in shares if term.split is not None]

    def solve(rhs_parts: Sequence[Tensor], guess: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        x: Any = fixed[0] if fixed else None
        for (_, share), rhs in zip(shares, rhs_parts, strict=True):
            x = right_side(like(share, guess), rhs, x)
        return x, [x] * len(shares)

    return solve


class _Division:
    """The terms are one on a kernel, those on ``x`` itself, and the rest, which make up ``D``."""

    def __init__(self, terms: Terms, steps: StepFactory) -> None:
        kinds = [term.operator for term in terms]
        self.steps = steps
        self.kernel = [i for i, kind in enumerate(kinds) if isinstance(kind, Circulant)]
        self.plain = [i for i, kind in enumerate(kinds) if kind is None]
        self.shaped = [i for i in range(len(terms)) if i not in self.kernel + self.plain]
        # One term's spectrum serves every iteration. A sum of several depends on their penalties.
        self.shared = None if self.shaped[1:] else self._system(terms, None)

    def __call__(self, terms: Terms) -> Solve:
        unit = terms[self.kernel[0]].penalty if self.kernel else 1.0
        penalties, frame = _relative(terms, unit, self.steps.frame), self.steps.frame
        system, constant = self.shared or self._system(terms, penalties)
        rho = penalties[self.shaped[0]] if len(self.shaped) == 1 else like(1.0, frame)
        rho = rho if self.shaped else like(0.0, frame)
        shifts = [penalties[i] for i in self.plain] or [like(0.0, frame)]
        shift = sum(shifts[1:], shifts[0])
        if len(self.plain) == len(self.shaped) == 1:
            # The backward of a fused solve keeps less if it knows that the two are one.
            shift = rho if terms[self.plain[0]].penalty is terms[self.shaped[0]].penalty else shift
        splits = [i for i, term in enumerate(terms) if term.split is not None]
        on_x, anchored = [i for i in self.plain if i in splits], None
        if len(on_x) == len(self.plain) == 1 and constant is None and hasattr(system, "anchored"):
            anchored = system.anchored(rho, shift)
        inverse = anchored or system.inverse(rho, shift)
        blurred_at = [i for i in self.kernel if i in splits]
        shaped = [i for i in self.shaped if i in splits]

        def solve(rhs_parts: Sequence[Tensor], _: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
            parts, offset, rhs = dict(zip(splits, rhs_parts, strict=True)), constant, None
            for i in on_x:
                offset = parts[i] if anchored else right_side(penalties[i], parts[i], offset)
            for i in shaped:
                part = terms[i].pulled(parts[i])
                rhs = right_side(penalties[i], part, rhs) if self.shaped[1:] else part
            x, blurred = inverse(rhs, offset, parts[blurred_at[0]] if blurred_at else None)
            seen: list[Any] = [blurred if i in blurred_at else terms[i].seen(x) for i in splits]
            return x, seen

        return solve

    def _system(self, terms: Terms, penalties: list[Tensor] | None) -> tuple[System, Tensor | None]:
        """The system, and the constant on its right side."""
        kernel: Any = terms[self.kernel[0]].operator if self.kernel else None
        operators: list[Any] = [terms[i].operator for i in self.shaped]
        shaped: Any = operators[0] if operators else None
        if penalties is not None:
            pairs = zip(self.shaped, operators, strict=True)
            shaped = sum([penalties[i] * _power(operator) for i, operator in pairs])
        elif isinstance(shaped, Linear):
            shaped = shaped.power
        system, constant = self.steps.system(kernel, shaped), None
        for i, term in enumerate(terms):
            if term.split is None and term.data is not None and i in self.kernel:
                system, constant = system.absorb(term.data)
            elif term.split is None and term.data is not None:
                constant = term.pulled(term.data)
        return system, constant


class _Conjugate:
    def __init__(self, terms: Terms, steps: StepFactory) -> None:
        self.steps = steps
        self.operators = [
            t.operator.linear(steps.frame, steps.ndim)
            if isinstance(t.operator, Circulant)
            else t.operator
            for t in terms
        ]
        self.powers = [_power(operator) for operator in self.operators]
        self.constants = [
            term._replace(operator=operator).pulled(term.data)
            for term, operator in zip(terms, self.operators, strict=True)
            if term.split is None and term.data is not None
        ]

    def __call__(self, terms: Terms) -> Solve:
        steps = self.steps
        terms = [t._replace(operator=op) for t, op in zip(terms, self.operators, strict=True)]
        data = [term.penalty for term in terms if term.data is not None]
        penalties = _relative(terms, data[0] if data else 1.0, steps.frame)
        total: Any = sum([rho * power for rho, power in zip(penalties, self.powers, strict=True)])
        gains = 1 / (total + _LEAST_POWER)
        splits = [(t, rho) for t, rho in zip(terms, penalties, strict=True) if t.split is not None]

        def matrix(x: Tensor) -> Tensor:
            result: Any = None
            for rho, operator in zip(penalties, self.operators, strict=True):
                result = right_side(rho, operator.adjoint(operator(x)) if operator else x, result)
            return result

        inverse = warm_solve(
            matrix,
            lambda residual: filtered(residual, gains, steps.ndim),
            steps.conjugate_steps,
            steps.coupled,
            steps.stationary,
        )

        def solve(rhs_parts: Sequence[Tensor], guess: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
            right: Any = self.constants[0] if self.constants else None
            for (term, rho), rhs in zip(splits, rhs_parts, strict=True):
                right = right_side(rho, term.pulled(rhs), right)
            x = inverse(right, guess)
            return x, [term.seen(x) for term, _ in splits]

        return solve


def _relative(terms: Terms, unit: Tensor | float, frame: Tensor) -> list[Tensor]:
    """The penalties over that of the data term. One that the solve takes in whole has 1."""
    is_one = isinstance(unit, float) and unit == 1
    return [like(term.penalty if is_one else term.penalty / unit, frame) for term in terms]


def _power(operator: Any) -> Any:
    if operator is None:
        return 1.0
    return operator.eigenvalues() if isinstance(operator, Differences) else operator.power
