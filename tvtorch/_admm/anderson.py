"""Solving ``λ = g + J λ`` by Anderson's acceleration, where ``J`` can only be applied."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tvtorch._tensors import readable

# How many earlier steps are combined. Each takes the memory of two iterates.
_MEMORY = 4
# The relative residual at which to stop, by the precision.
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}
# It keeps the least squares sound when the earlier steps are nearly parallel.
_RIDGE = 1e-6


def fixed_point(
    product: Callable[[Sequence[Tensor]], Sequence[Tensor]], constant: Sequence[Tensor], most: int
) -> tuple[Sequence[Tensor], float | None]:
    """The solution after at most so many products, and its relative residual, if readable."""
    sizes, g = [part.numel() for part in constant], _joined(constant)

    def parts(vector: Tensor) -> list[Tensor]:
        return [v.view(like.shape) for v, like in zip(vector.split(sizes), constant, strict=True)]

    # Differences between successive steps' results, and between their residuals.
    moves, changes = g.new_zeros(2, _MEMORY, len(g))
    gram, unit = g.new_zeros(_MEMORY, _MEMORY), g.norm().clamp_min(torch.finfo(g.dtype).tiny)
    g = g / unit
    guess, last, error = g, None, None
    for step in range(most):
        image = _joined(product(parts(guess))).add_(g)
        residual = image - guess
        error = float(residual.norm()) if readable(g) else None
        if step + 1 == most or (error is not None and error <= _TOLERANCES[g.dtype]):
            return parts(image * unit), error
        guess = image
        if last is not None:
            slot = step % _MEMORY
            torch.sub(image, last[0], out=moves[slot])
            torch.sub(residual, last[1], out=changes[slot])
            gram[slot] = gram[:, slot] = changes @ changes[slot]
            ridge = _RIDGE * gram.diagonal() + torch.finfo(g.dtype).tiny ** 0.5
            shares = torch.linalg.solve_ex(gram + ridge.diag(), changes @ residual).result
            guess = image - shares @ moves
        last = image, residual
    return constant, error


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
