"""The square factors of a Kronecker product, which multiply along one axis of an image."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._operators.bands import BLOCK, band_columns, band_product, band_transpose
from tvtorch._operators.boundary import source
from tvtorch._operators.kernel import hold
from tvtorch._tensors import is_capturing, like, may_probe, readable


class Factor(nn.Module):
    """A matrix that is defined by one tensor, ``values``."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        hold(self, "values", values)
        self._spectral: tuple[Tensor, tuple[Tensor, Tensor]] | None = None

    def forward(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Multiply the second-last axis by the matrix or its transpose."""
        band = self.band(x)
        if band is not None:
            return band_product(band_transpose(band) if transpose else band, x)
        matrix = like(self.values, x)
        return (matrix.T if transpose else matrix) @ x

    def band(self, x: Tensor) -> Tensor | None:
        """Entry ``[i, j]`` multiplies sample ``i + j - reach``, cyclically. None if dense."""
        raise NotImplementedError

    def learn(self) -> None:
        if not isinstance(self.values, nn.Parameter):
            self.values = nn.Parameter(self.values.detach().clone())

    def matrix(self, x: Tensor) -> Tensor:
        return self(like(torch.eye(len(self.values), device=x.device), x))

    def eigen(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of ``MᵀM``, without gradients.

        Finding them waits for a GPU, so those of a fixed matrix are kept until it changes. A write
        through ``.data`` leaves no trace, so only the values themselves can tell that.
        """
        values = self.values
        keep = readable(x) and not values.requires_grad and not is_capturing(x)
        if keep and self._spectral is not None:
            source, kept = self._spectral
            same_kind = kept[0].dtype == x.dtype and kept[0].device == x.device
            if same_kind and source.device == values.device and torch.equal(source, values):
                return kept
        with torch.inference_mode(False), torch.no_grad():
            matrix = self.matrix(x).detach()
            normal = matrix.T @ matrix
            found = torch.linalg.eigh(normal.cpu() if x.is_mps else normal)  # Apple's has no eigh.
            eigenvalues, vectors = (part.to(x.device) for part in found)
        if keep:
            self._spectral = values.detach().clone(), (eigenvalues, vectors)
        return eigenvalues, vectors

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spectral": None}


class MatrixFactor(Factor):
    """A matrix given in full. One that is fixed and banded is applied by its band."""

    _count = 0  # How many entries were not 0 when the band was measured.

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        self._measure()

    def band(self, x: Tensor) -> Tensor | None:
        length, values = len(self.values), self.values
        if values.requires_grad:
            return None
        # A write through .data may have changed the band, which a CPU can check at no wait.
        count = int(values.count_nonzero()) if may_probe(values, False) else None
        if count is not None and (count != self._count or count > self._band().count_nonzero()):
            self._measure()
        return None if 2 * self.reach + BLOCK >= length else like(self._band(), x)

    def _band(self) -> Tensor:
        length = len(self.values)
        if 2 * self.reach >= length:
            return self.values
        return self.values.gather(1, band_columns(length, self.reach, self.values.device) % length)

    def extra_repr(self) -> str:
        return f"side={len(self.values)}"

    def _measure(self) -> None:
        self.reach = length = len(self.values)
        if readable(self.values) and not self.values.requires_grad and self.values.any():
            rows, columns = self.values.nonzero(as_tuple=True)
            distance, self._count = (rows - columns).abs(), len(rows)
            self.reach = int(torch.minimum(distance, length - distance).max())

    def learn(self) -> None:
        super().learn()
        self._measure()

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._measure()


class GaussianFactor(Factor):
    """Each row is a Gaussian on the diagonal. ``values`` are the widths, whose sign is ignored."""

    def __init__(self, sigma: Tensor, size: int, boundary: str) -> None:
        super().__init__(sigma)
        self.size, self.boundary = size, boundary

    def band(self, x: Tensor) -> Tensor:
        length, reach = len(self.values), self.size // 2
        columns = band_columns(length, reach, x.device)
        rows = columns[:, reach, None]
        variance = like(self.values, x)[:, None].square().clamp_min(1e-6)
        exponent = -0.5 * (columns - rows)[:, : self.size].square() / variance
        # Tails that no sum can see would only make slow denormal numbers.
        taps = torch.where(exponent > -50, exponent.softmax(1), 0)
        taps = F.pad(taps, (0, 1 - self.size % 2))
        if self.boundary == "periodic":
            return taps
        copied = source(columns, length, self.boundary)
        if self.boundary == "zero":
            return taps * (copied == columns)
        return torch.zeros_like(taps).scatter_add(1, copied - rows + reach, taps)

    def extra_repr(self) -> str:
        return f"side={len(self.values)}, size={self.size}, boundary={self.boundary!r}"
