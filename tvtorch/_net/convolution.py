"""A network's convolutions, by the fused kernels where they serve.

They are fastest with the channels last in memory.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from tvtorch._backends import choice, ops

KERNELS: choice.Group = "tvtorch._net.cpu.calls", "warm_up"
_GRADIENTS: choice.Group = KERNELS[0], "warm_up_gradients"
_LAYOUT = torch.channels_last
# The strided kernels write this many channels at once.
_PANEL = 16


def convolve(features: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``conv2d`` of 3 × 3 filters, with a padding of 1."""
    if not _serves(features, weight):
        return F.conv2d(features, weight, bias, padding=1)
    bias = weight.new_zeros(len(weight)) if bias is None else bias
    if choice.recorded(features):
        return torch.ops.tvtorch.convolve(features, weight, bias)
    return choice.kernels(KERNELS).filtered(features, weight, bias)


def add_layer(
    layer: nn.Conv2d | nn.ConvTranspose2d, features: Tensor, onto: Tensor | None
) -> Tensor:
    """``layer(features) + onto``, for a stride of 2. Inference writes it over ``onto``."""
    weight, bias = layer.weight, layer.bias
    if (
        _serves(features, weight)
        and not choice.recorded(features)
        and not layer.out_channels % _PANEL
    ):
        onto = None if onto is None else onto.contiguous(memory_format=_LAYOUT)
        if isinstance(layer, nn.ConvTranspose2d):
            return choice.kernels(KERNELS).add_transposed(features, weight, bias, onto)
        return choice.kernels(KERNELS).add_strided(features, weight, bias, layer.padding[0], onto)
    return layer(features) if onto is None else layer(features).add_(onto)


def rectified(layer: nn.Conv2d, features: Tensor, shifts: Tensor) -> Tensor:
    """``relu(layer(relu(features + shifts)))``, for a 3 × 3 layer and ``(N, C)`` shifts."""
    if _serves(features, layer.weight) and not choice.recorded(features):
        return choice.kernels(KERNELS).filtered(features, layer.weight, layer.bias, shifts)
    return layer((features + shifts[..., None, None]).relu_()).relu_()


def _serves(features: Tensor, weight: Tensor) -> bool:
    precise = features.dtype == weight.dtype and weight.dtype in (torch.float32, torch.float64)
    group = _GRADIENTS if torch.is_grad_enabled() else KERNELS
    return precise and not torch.is_autocast_enabled("cpu") and choice.fused(features, group)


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


ops.register("convolve", "(Tensor features, Tensor weight, Tensor bias) -> Tensor", _blank, KERNELS)
ops.register(
    "filter_gradient",
    "(Tensor features, Tensor grad) -> Tensor",
    lambda features, grad: grad.new_empty(grad.shape[1], features.shape[1], 3, 3),
    KERNELS,
)
torch.library.register_autograd("tvtorch::convolve", _backward, setup_context=_keep)
