"""The network's kernels as functions of tensors. Importing this loads Numba."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends.cpu.runtime import Array, empty
from tvtorch._net.cpu import prior, strided, winograd


def convolve(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A 3 × 3 convolution of ``(N, C, H, W)`` features. The result has its channels last."""
    return filtered(features, weight, bias).contiguous(memory_format=torch.channels_last)


def filtered(
    features: Tensor, weight: Tensor, bias: Tensor, shifts: Tensor | None = None
) -> Tensor:
    """Likewise, but the rest of a panel may lie unused between one pixel and the next."""
    taps = _in_panels(_in_panels(weight, 0), 1).unflatten(0, (-1, winograd.PANEL))
    taps = taps.permute(0, 3, 4, 2, 1).reshape(len(taps), 9, -1)
    filters = (_taps_to_modes(weight.dtype) @ taps).unflatten(2, (-1, winograd.PANEL))
    shifts = bias.new_empty(0, 0) if shifts is None else _in_panels(shifts, 1)
    result = winograd.convolve(
        _pixels(features), *map(_array, (filters, _in_panels(bias, 0), shifts))
    )
    return torch.from_numpy(result[..., : len(bias)].transpose(0, 3, 1, 2))


def filter_gradient(features: Tensor, grad: Tensor) -> Tensor:
    patches, tiles = (
        torch.from_numpy(winograd.modes(_pixels(x), gradient))[..., : x.shape[1]]
        for x, gradient in ((features, False), (grad, True))
    )
    taps = _taps_to_modes(grad.dtype).T @ (tiles.mT @ patches).flatten(1)
    return taps.T.reshape(grad.shape[1], features.shape[1], 3, 3)


def add_strided(
    features: Tensor, weight: Tensor, bias: Tensor, padding: int, onto: Tensor | None
) -> Tensor:
    """Add a convolution of stride 2 to ``onto``, or to zeros."""
    image = features.permute(0, 2, 3, 1)
    image = F.pad(image, [0, 0, *[padding] * 4]) if padding else image
    sides = [(side - weight.shape[-1]) // 2 + 1 for side in image.shape[1:3]]
    if onto is None:
        onto = _channels_last(features, (len(image), len(weight), *sides)).zero_()
    result = onto.permute(0, 2, 3, 1).numpy(force=True)[:, :, None]
    filters = _runs(weight.permute(2, 3, 1, 0).flatten(1, 2)[None])
    strided.add(_array(image), filters, _array(bias), 2, result)
    return onto


def add_transposed(features: Tensor, weight: Tensor, bias: Tensor, onto: Tensor | None) -> Tensor:
    """Likewise, for a transposed convolution of side 2."""
    image = _array(features.permute(0, 2, 3, 1))
    count, height, width, _ = image.shape
    if onto is None:
        onto = _channels_last(features, (count, len(bias), 2 * height, 2 * width)).zero_()
    result = onto.permute(0, 2, 3, 1).numpy(force=True).reshape(count, height, 2, width, -1)
    filters = _runs(weight.permute(2, 0, 3, 1).flatten(2)[:, None])
    strided.add(image, filters, _array(bias.repeat(2)), 1, result)
    return onto


def observe(x: Tensor, u: Tensor, unit: Tensor, seen: Tensor) -> Tensor:
    """`prior.observe`, for ``(N, 1, H, W)`` images."""
    arguments = x[:, 0], u[:, :, 0], unit.flatten(), seen[0, 0]
    return torch.from_numpy(prior.observe(*map(_array, arguments)))


def shrink(
    x: Tensor, u: Tensor, gate: Tensor, offsets: Tensor, step: Tensor, threshold: float
) -> tuple[Tensor, ...]:
    """Likewise, `prior.shrink`."""
    planes, field, gates = (_array(image.squeeze(-3)) for image in (x, u, gate))
    fields = prior.shrink(planes, field, gates, _array(offsets), _array(step.flatten()), threshold)
    return tuple(torch.from_numpy(field)[:, :, None] for field in fields)


def warm_up(dtype: torch.dtype) -> None:
    features = torch.ones(2, winograd.PANEL, 8, 8, dtype=dtype, device="cpu")
    weight, x = features.new_ones(winograd.PANEL, winograd.PANEL, 3, 3), features[:, :1]
    bias, unit = weight[:, 0, 0, 0], x[..., :1, :1]
    filtered(features, weight, bias)
    add_strided(features, weight[..., :2, :2], bias, 0, None)
    observe(x, torch.stack([x, x]), unit, x)
    shrink(x, torch.stack([x, x]), x, features[:, :2], unit, 1.0)


def warm_up_gradients(dtype: torch.dtype) -> None:
    features = torch.ones(2, winograd.PANEL, 8, 8, dtype=dtype, device="cpu")
    filtered(features, filter_gradient(features, features), features[0, :, 0, 0])


def _channels_last(beside: Tensor, shape: Sequence[int]) -> Tensor:
    """An ``(N, C, H, W)`` tensor with its channels last, in memory that was used lately."""
    array = empty((shape[0], *shape[2:], shape[1]), _array(beside[:0]).dtype)
    return torch.from_numpy(array).permute(0, 3, 1, 2)


def _runs(filters: Tensor) -> Array:
    """From ``(phases, rows, run, outputs)`` to the panels that `strided` takes."""
    return _array(filters.unflatten(3, (-1, winograd.PANEL)).movedim(3, 1))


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
