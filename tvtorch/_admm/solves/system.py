"""The linear system of an iteration, where one transform makes it diagonal."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

# From (rhs, offset, target), the solution x and, if there is a target, K x. Any may be absent.
Inverse = Callable[[Tensor | None, Tensor | None, Tensor | None], tuple[Tensor, Tensor | None]]


class System(Protocol):
    """``(KᵀK + rho DᵀD + shift) x = rho rhs + offset + Kᵀ target``.

    ``K`` may stack several kernels, and the target then has as many frames on its first axis.

    A system may also have ``anchored``, which is like `inverse` but multiplies the offset by the
    shift, or gives None. That spares a pass over the image.
    """

    def absorb(self, y: Tensor) -> tuple["System", Tensor | None]:
        """A system and an offset that between them put ``Kᵀ y`` on the right side."""

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        """Set up for these coefficients."""


def right_side(rho: Tensor, rhs: Tensor | None, offset: Tensor | None) -> Tensor | None:
    if rhs is None:
        return offset
    return rho * rhs if offset is None else offset.addcmul(rho, rhs)
