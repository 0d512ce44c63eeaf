"""1-D total variation by parallel steps, which never leave the device.

Which samples of the result lie above a level is a binary problem on a chain. Its messages are sums
and clamps, which compose, so one scan solves it. Each sample halves its own range in each round,
and a neighbour in another range is known to be above or below (Hochbaum, 2001).
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def by_levels(signal: Tensor, weight: Tensor) -> Tensor:
    """For ``(..., N)`` and ``(..., 1)``, to the type's precision, in a fixed number of steps."""
    if signal.numel() == 0:
        return signal.clone()
    least, most = signal.amin(-1, keepdim=True), signal.amax(-1, keepdim=True)
    span = (most - least).where(most > least, 1)
    y, weight, low = (signal - least) / span, weight / span, torch.zeros_like(signal)
    rounds = round(-math.log2(torch.finfo(signal.dtype).eps))
    for depth in range(1, rounds + 1):
        jumps = low.diff().sign()
        cost = low + 0.5**depth - y - weight * F.pad(jumps, (1, 1)).diff()
        ties = weight * (jumps == 0)
        ahead, behind = _messages(
            torch.stack([cost, cost.flip(-1)]), torch.stack([ties, ties.flip(-1)])
        )
        low = low.add(cost + ahead + behind.flip(-1) < 0, alpha=0.5**depth)
    return least + (most - least) * (low + 0.5 ** (rounds + 1))


def _messages(cost: Tensor, ties: Tensor) -> Tensor:
    """``m[i + 1] = clamp(m[i] + cost[i], ±ties[i])``, from ``m[0] = 0``."""
    shift, limits = F.pad(cost[..., :-1], (1, 0)), F.pad(torch.stack([-ties, ties]), (1, 0))
    step = 1
    while step < cost.shape[-1]:
        late, early = (..., slice(step, None)), (..., slice(-step))
        limits[late] = (limits[early] + shift[late]).clamp(*limits[late])
        shift[late] = shift[early] + shift[late]
        step *= 2
    return limits[0]
