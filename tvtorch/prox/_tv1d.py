"""The exact prox of 1-D total variation, as a differentiable function of tensors."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import as_result, check_range, like, working_dtype
from tvtorch.prox._taut_string import denoise_rows, room_for


def tv1d(signal: Tensor, weight: Tensor | float) -> Tensor:
    """Minimise ``½‖z - signal‖² + weight · Σ|z[i+1] - z[i]|`` exactly, along the last axis.

    On the CPU it is the taut string, in linear time. On any other device it is a parallel
    bisection, which reads nothing on the host.

    Args:
        signal: ``(..., N)``.
        weight: A number, or one for each signal, of shape ``(...)`` or ``(..., 1)``.

    Examples:
        >>> tvtorch.prox.tv1d(torch.tensor([0.0, 0.0, 4.0, 4.0]), 1.0)
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """
    if signal.ndim == 0:
        raise ValueError("signal is a single number. Give a tensor of shape (..., N).")
    if not isinstance(weight, Tensor):
        check_range("weight", weight, zero=True)
    y, weight = signal.to(working_dtype(signal)), like(weight, signal)
    weight = weight[..., None] if weight.ndim < y.ndim else weight
    if weight.shape[-1] != 1:
        raise ValueError(f"weight has shape {tuple(weight.shape)}. Give one for each signal.")
    weight = weight.expand(*y.shape[:-1], 1)
    z = torch.ops.tvtorch.tv1d(y.detach(), weight.detach())
    if torch.is_grad_enabled() and y.numel():
        # The formula repeats z only up to rounding, so it lends its derivative and not its value.
        formula = _from_runs(y, weight, z.diff().sign())
        z = z + (formula - formula.detach())
    return as_result(z, signal)


def _from_runs(y: Tensor, weight: Tensor, jumps: Tensor) -> Tensor:
    """Each constant run is the mean of its samples, drawn towards its neighbours by the weight."""
    run = F.pad(((jumps != 0) | (weight == 0)).cumsum(-1), (1, 0))
    totals = torch.zeros_like(y).scatter_add(-1, run, y + weight * F.pad(jumps, (1, 1)).diff())
    lengths = torch.zeros_like(y).scatter_add(-1, run, torch.ones_like(y))
    return (totals / lengths.clamp_min(1)).gather(-1, run)


def on_host(signal: Tensor, weight: Tensor, solve: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The operator's work, given what solves ``(rows, N)`` signals on the CPU."""
    weights = weight.flatten().contiguous()
    if bool((weights < 0).any()):
        raise ValueError("weight has a negative value. Give values of 0 or more.")
    rows = signal.reshape(len(weights), signal.shape[-1]).contiguous()
    return solve(rows, weights).view(signal.shape)


def interpreted(rows: Tensor, weights: Tensor) -> Tensor:
    """The taut string as Python runs it, where it cannot be compiled."""
    results = torch.empty(rows.shape, dtype=torch.float64)
    arrays = rows.double().numpy(), weights.double().numpy(), results.numpy()
    denoise_rows(0, len(rows), *arrays, room_for(arrays[0]), 1, None)
    return results.to(rows.dtype)


def _batched(info: Any, dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
    stacked = (
        x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(inputs, dims, strict=True)
    )
    return torch.ops.tvtorch.tv1d(*stacked), 0


# The backends give this operator its kernel, since they know whether it can be compiled.
torch.library.define("tvtorch::tv1d", "(Tensor signal, Tensor weight) -> Tensor")
torch.library.register_fake("tvtorch::tv1d", lambda signal, _: signal.new_empty(signal.shape))
torch.library.register_vmap("tvtorch::tv1d", _batched)
