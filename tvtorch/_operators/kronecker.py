"""Separable blur that varies across the frame."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._operators.base import Operator
from tvtorch._operators.boundary import BOUNDARIES
from tvtorch._operators.factors import Factor, GaussianFactor, MatrixFactor
from tvtorch._tensors import as_tensor, check_choice, check_count, check_range, like, readable
from tvtorch._types import (
    Array,
    Extension,
    Profile,
    Scalar,
)

PROFILES: dict[str, Callable[[Tensor, float], Tensor]] = {
    "corners": lambda t, strength: strength * t.abs() + 0.5,
    "center": lambda t, strength: 2.5 - strength * t.abs(),
    "diagonal": lambda t, strength: strength * t / 2 + 1.25,
}


class KroneckerBlur(Operator):
    """``A(x) = vertical @ x @ horizontal.T``, for images of shape ``(..., H, W)``.

    Banded factors are applied by their bands, in time proportional to the pixel count.

    Args:
        vertical: ``(H, H)``.
        horizontal: ``(W, W)``.

    Examples:
        >>> blur = tvtorch.KroneckerBlur(torch.eye(2), torch.full((2, 2), 0.5))
        >>> blur(torch.tensor([[0.0, 2.0], [4.0, 8.0]]))
        tensor([[1., 1.],
                [6., 6.]])
    """

    def __init__(self, vertical: Array | Factor, horizontal: Array | Factor) -> None:
        super().__init__()
        self.rows = _factor(vertical, "vertical")
        self.columns = _factor(horizontal, "horizontal")

    @classmethod
    def gaussian(
        cls,
        shape: Sequence[int],
        *,
        profile: Profile = "corners",
        strength: float = 4,
        size: int = 21,
        boundary: Extension = "periodic",
        sigma: Sequence[Scalar] | None = None,
        learn: bool = False,
    ) -> "KroneckerBlur":
        """Gaussian blur whose width changes from row to row and from column to column.

        Args:
            shape: The image's ``(H, W)``.
            profile: With ``t = 0.5 - s/M`` at row ``s = 1..M``, the width is ``strength·|t| + 0.5``
                for ``"corners"``, ``2.5 - strength·|t|`` for ``"center"``, and
                ``strength·t/2 + 1.25`` for ``"diagonal"``.
            strength: How much the width varies.
            size: The number of taps, which are normalised to sum 1.
            boundary: ``"periodic"``, ``"reflect"`` or ``"zero"``.
            sigma: ``(per_row, per_column)`` widths in place of the profile: each is a number or a
                vector. Gradients reach those that require them.
            learn: Make the widths parameters of the module.

        Examples:
            >>> blur = tvtorch.KroneckerBlur.gaussian((48, 64), profile="center", learn=True)
            >>> [tuple(widths.shape) for widths in blur.parameters()]
            [(48,), (64,)]
        """
        check_choice("profile", profile, PROFILES)
        check_choice("boundary", boundary, BOUNDARIES)
        check_count("size", size)
        if len(shape) != 2 or not (
            sigma is None or (hasattr(sigma, "__len__") and len(sigma) == 2)
        ):
            raise ValueError("Give shape as (H, W), and sigma, if any, as (per_row, per_column).")
        factors = []
        for axis, length in enumerate(shape):
            check_count("Each side of shape", length)
            if sigma is None:
                t = 0.5 - torch.arange(1, length + 1, dtype=torch.float64) / length
                widths = PROFILES[profile](t, strength).to(torch.get_default_dtype())
                check_range(
                    f"The width of profile {profile!r} at this strength", widths, zero=False
                )
            else:
                widths = _widths(sigma[axis], length)
            factors.append(GaussianFactor(widths, size, boundary))
            if learn:
                factors[-1].learn()
        return cls(*factors)

    @property
    def shape(self) -> tuple[int, int]:
        """The ``(H, W)`` of the images that it blurs."""
        return len(self.rows.values), len(self.columns.values)

    @property
    def vertical(self) -> Tensor:
        """The ``(H, H)`` factor, in full."""
        return self.rows.matrix(self.rows.values)

    @property
    def horizontal(self) -> Tensor:
        """The ``(W, W)`` factor, in full."""
        return self.columns.matrix(self.columns.values)

    @property
    def sigma(self) -> tuple[Tensor, Tensor] | None:
        """The widths ``(per_row, per_column)`` of a Gaussian blur, or None for other factors."""
        if isinstance(self.rows, GaussianFactor):
            return self.rows.values.abs(), self.columns.values.abs()
        return None

    def _apply_to(self, x: Tensor, transpose: bool = False) -> Tensor:
        if tuple(x.shape[-2:]) != self.shape:
            raise ValueError(
                f"The operator was built for images of size {self.shape}, and this one has shape "
                f"{tuple(x.shape)}. Build one for image.shape[-2:]."
            )
        return self.rows(self.columns(x.mT.contiguous(), transpose).mT.contiguous(), transpose)

    def _transpose(self, y: Tensor) -> Tensor:
        return self._apply_to(y, transpose=True)


def _factor(matrix: Any, name: str) -> Factor:
    if isinstance(matrix, Factor):
        return matrix
    matrix = as_tensor(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.numel() == 0:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}. Give a square matrix.")
    if readable(matrix) and not matrix.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Replace those values, as with 0.")
    return MatrixFactor(matrix)


def _widths(sigma: Any, length: int) -> Tensor:
    widths = (
        torch.tensor(float(sigma)) if isinstance(sigma, (int, float)) else as_tensor(sigma, "sigma")
    )
    if widths.shape not in ((), (1,), (length,)):
        raise ValueError(
            f"sigma has shape {tuple(widths.shape)} for a side of {length}. "
            "Give a number, or one width for each row and then for each column."
        )
    check_range("sigma", like(widths, widths), zero=False)
    return widths if widths.shape == (length,) else widths.expand(length)
