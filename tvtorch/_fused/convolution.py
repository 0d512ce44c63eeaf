"""A network's 3 × 3 convolution, by the fused kernels where they serve."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from tvtorch._fused import ops

_LAYOUT, _CALLS = torch.channels_last, "winograd_calls"


def convolve(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """``conv2d`` with a padding of 1. It is fastest with the channels last in memory."""
    precise = features.dtype == weight.dtype and weight.dtype in (torch.float32, torch.float64)
    if not (precise and ops.usable(features)) or torch.is_autocast_enabled("cpu"):
        return F.conv2d(features, weight, bias, padding=1)
    return torch.ops.tvtorch.convolve(features, weight, bias)


def _keep(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])


def _backward(ctx: Any, grad: Tensor) -> ops.Gradients:
    features, weight = ctx.saved_tensors
    grad, transposed = grad.contiguous(memory_format=_LAYOUT), weight.transpose(0, 1).flip(2, 3)
    grad_features = torch.ops.tvtorch.convolve(grad, transposed, weight.new_zeros(len(transposed)))
    if not ctx.needs_input_grad[1]:
        grad_weight = None
    elif torch.is_grad_enabled():
        grad_weight = conv2d_weight(features, weight.shape, grad, padding=1)
    else:
        grad_weight = torch.ops.tvtorch.filter_gradient(features, grad)
    return grad_features, grad_weight, grad.sum((0, 2, 3))


def _blank(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    shape = features.shape[0], weight.shape[0], *features.shape[2:]
    return torch.empty(shape, dtype=features.dtype, device=features.device, memory_format=_LAYOUT)


ops.register("convolve", "(Tensor features, Tensor weight, Tensor bias) -> Tensor", _blank, _CALLS)
ops.register(
    "filter_gradient",
    "(Tensor features, Tensor grad) -> Tensor",
    lambda features, grad: grad.new_empty(grad.shape[1], features.shape[1], 3, 3),
    _CALLS,
)
torch.library.register_autograd("tvtorch::convolve", _backward, setup_context=_keep)
