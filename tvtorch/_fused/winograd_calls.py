"""The convolution kernels as functions of tensors. Importing this loads Numba."""

from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._fused import winograd
from tvtorch._runtime import Array


def convolve(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A 3 × 3 convolution of ``(N, C, H, W)`` features. The result has its channels last."""
    taps = _in_panels(_in_panels(weight, 0), 1).unflatten(0, (-1, winograd.PANEL))
    taps = taps.permute(0, 3, 4, 2, 1).reshape(len(taps), 9, -1)
    filters = (_taps_to_modes(weight.dtype) @ taps).unflatten(2, (-1, winograd.PANEL))
    result = winograd.convolve(_pixels(features), _array(filters), _array(_in_panels(bias, 0)))
    return torch.from_numpy(np.ascontiguousarray(result[..., : len(bias)]).transpose(0, 3, 1, 2))


def filter_gradient(features: Tensor, grad: Tensor) -> Tensor:
    patches, tiles = (
        torch.from_numpy(winograd.modes(_pixels(x), gradient))[..., : x.shape[1]]
        for x, gradient in ((features, False), (grad, True))
    )
    taps = _taps_to_modes(grad.dtype).T @ (tiles.mT @ patches).flatten(1)
    return taps.T.reshape(grad.shape[1], features.shape[1], 3, 3)


def _pixels(features: Tensor) -> Array:
    return _array(_in_panels(features.permute(0, 2, 3, 1), 3))


def _array(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy(force=True)


@cache
def _taps_to_modes(dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(np.kron(*[winograd.FILTER_TO_MODES] * 2)).to(dtype)


def _in_panels(tensor: Tensor, axis: int) -> Tensor:
    """With zeros up to a whole number of panels along this axis."""
    missing = -tensor.shape[axis] % winograd.PANEL
    return F.pad(tensor, [0, 0] * (tensor.ndim - 1 - axis) + [0, missing]) if missing else tensor
