"""The solve in a Krylov subspace, ``x = Q a``: a small least squares, factored once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._krylov.arnoldi import Krylov
from tvtorch._operators.differences import Differences


class SubspaceSolve:
    """For terms on ``A x``, on ``x`` or ``D x``, and on ``x``, with equal penalties.

    Since ``A Q a = Q₊ H a`` and ``Q₊`` is orthonormal, the first term sees only ``H a``, a short
    column. A vector that broke down is 0, and its coefficient stays 0.
    """

    def __init__(self, krylov: Krylov, differences: Differences | None) -> None:
        vectors, self.hessenberg = krylov.basis[..., :-1, :, :], krylov.hessenberg
        self.basis, self.shape = vectors.flatten(-2), vectors.shape[-2:]
        self.identity = torch.eye(vectors.shape[-3], dtype=vectors.dtype, device=vectors.device)
        prior = self.identity
        if differences is not None:
            rough = [differences.adjoint(differences(q)) for q in vectors.unbind(-3)]
            prior = self.basis @ torch.stack(rough, -3).flatten(-2).mT
        normal = self.hessenberg.mT @ self.hessenberg + prior + self.identity
        self.inverse = torch.linalg.inv_ex(normal).inverse

    def __call__(self, rhs_parts: Sequence[Tensor], _: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        fit, prior, box = rhs_parts
        projected = ((prior + box).flatten(-2)[..., None, :] @ self.basis.mT).mT
        a = self.inverse @ (self.hessenberg.mT @ fit + projected)
        x = (a.mT @ self.basis).squeeze(-2).unflatten(-1, self.shape)
        return x, [self.hessenberg @ a, x, x]

    def distance(self, data: Tensor) -> Tensor:
        """The least ``‖H a - data‖``. It has no gradient."""
        wide = data.dtype if data.device.type == "mps" else torch.float64
        H, target = self.hessenberg.detach().to(wide), data.detach().to(wide)
        normal = H.mT @ H
        ridge = 100 * torch.finfo(wide).eps * normal.amax((-2, -1), keepdim=True) + 1e-30
        a = torch.linalg.solve_ex(normal + ridge * self.identity, H.mT @ target).result
        return (H @ a - target).norm(dim=-2, keepdim=True).to(data.dtype)
