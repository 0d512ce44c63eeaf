"""The x-update of TV problems, whichever way it is solved."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from tvtorch._admm.loop import Solve
from tvtorch._tensors import like

# From (rhs, offset, target, guess), the solution x and, if there is a target, K x.
Inverse = Callable[[Tensor, Tensor | None, Tensor | None, Tensor], tuple[Tensor, Tensor | None]]


class System(Protocol):
    """``(KᵀK + rho DᵀD + shift) x = rho rhs + offset + Kᵀ target``, for one ``K`` and ``D``.

    A system may also have ``anchored``, which is like `inverse` but multiplies the offset by the
    shift, or gives None. That spares a pass over the image.
    """

    def absorb(self, y: Tensor) -> tuple["System", Tensor | None]:
        """A system and an offset that between them put ``Kᵀ y`` on the right side."""

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        """Set up for these coefficients."""


def x_update(
    system: System,
    rho: Tensor,
    *,
    split: bool,
    penalties: Sequence[Tensor] = (),
    data: Tensor | None = None,
    ridge: float = 0.0,
) -> Solve:
    """The solve for the terms on ``D``, then on ``K`` if ``split``, then on ``x`` itself.

    Args:
        system: How to solve.
        rho: The penalty of the term on ``D``, relative to that on ``K``.
        split: Whether there is a term on ``K``.
        penalties: Those of the terms on ``x``, likewise.
        data: A constant on the right side, where the data term is part of the solve.
        ridge: A constant on the diagonal: 1 for such a data term with no blur.
    """
    shift, anchored = sum(penalties, like(ridge, rho)), None
    if len(penalties) == 1 and data is None and not ridge and hasattr(system, "anchored"):
        anchored = system.anchored(rho, shift)
    inverse = anchored or system.inverse(rho, shift)

    def solve(rhs_parts: Sequence[Tensor], guess: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        offset = rhs_parts[-1] if anchored else _offset(data, penalties, rhs_parts[1 + split :])
        x, blurred = inverse(rhs_parts[0], offset, rhs_parts[1] if split else None, guess)
        return x, [x, *([] if blurred is None else [blurred]), *[x] * len(penalties)]

    return solve


def _offset(
    total: Tensor | None, penalties: Sequence[Tensor], parts: Sequence[Tensor]
) -> Tensor | None:
    for penalty, rhs in zip(penalties, parts, strict=True):
        total = right_side(penalty, rhs, total)
    return total


def right_side(rho: Tensor, rhs: Tensor, offset: Tensor | None) -> Tensor:
    return rho * rhs if offset is None else offset.addcmul(rho, rhs)
