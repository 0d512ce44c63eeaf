"""`DeconvNet` under one kernel and Gaussian noise: its units, its tiles and its warnings."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from tvtorch._inputs.checks import fit_per_image
from tvtorch._inputs.statistics import measure
from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._inputs.views import with_spectral_noise
from tvtorch._net.graphics import is_mostly_flat
from tvtorch._net.stages import restore_planes
from tvtorch._operators.color import from_opponent, to_opponent
from tvtorch._operators.field import KernelField
from tvtorch._operators.kernel import fitted
from tvtorch._tensors import (
    full_precision,
    like,
)
from tvtorch._types import (
    TileSize,
)
from tvtorch._warnings import warn

# The noise that the network has seen, relative to the contrast of a usual photograph in [0, 1].
_LEAST_NOISE, _MOST_NOISE = 0.0015, 0.15
_LOW_NOISE = 0.006
_WIDEST_KERNEL = 55


def restore_tiles(
    net: Any,
    y: Tensor,
    kernel: Tensor,
    noise: Tensor | None,
    tile: TileSize | None,
    correct: bool,
    checking: bool = False,
    varying: KernelField | None = None,
) -> tuple[Tensor, Tensor]:
    """The result, and the noise level relative to the contrast.

    A ``varying`` blur takes the place of the kernel, which then only describes it. That is for one
    plane, with no tiles.
    """
    with full_precision(y):
        kernel = fitted(kernel, y, 2)
        color = y.ndim > 2 and y.shape[-3] == 3 and kernel.shape[-3] == 1
        mean, scale, sigma = _units(y, noise, color, None if net.sensors is None else kernel)
    if checking:
        _warn_if_untrained(sigma, kernel)
    # Noise above the trained range is read as low contrast, and that below it as the least.
    scale = scale * (sigma / _MOST_NOISE).clamp_min(1)
    sigma = sigma.clamp(_LEAST_NOISE, _MOST_NOISE)

    stages = partial(_restore_planes, net, correct and varying is None, varying)

    def solve(part: Tile) -> Tensor:
        offset, unit = part.cut(mean), part.cut(scale)
        image = (like(part.cut(y), y) - offset) / unit
        x = _restore(image, part.cut(kernel, y.ndim - 2), part.cut(sigma), color, stages)
        return offset.addcmul(x, unit)

    group = tile is not None or (y.device.type == "cpu" and not torch.is_grad_enabled())
    parts = tiles(y.shape, kernel.shape[-2:], tile, 2 + color, group=group, margin=32)
    result = blended(parts, solve)
    if checking and (is_mostly_flat(result.detach()) & (sigma < _LOW_NOISE)).any():
        warn(
            "The image is mostly flat, with hard edges and little noise, where DeconvNet can "
            "leave ripples. tvtorch.deconvolve may do better."
        )
    return result, sigma


def _restore(
    y: Tensor, kernel: Tensor, sigma: Tensor, color: bool, stages: Callable[..., Tensor]
) -> Tensor:
    """Channels that are restored apart grow colour fringes, so their differences are."""
    y = to_opponent(y) if color else y
    planes = [
        value.expand(*y.shape[:-2], -1, -1).reshape(-1, 1, *value.shape[-2:])
        for value in (y, kernel, sigma)
    ]
    step = len(planes[0])
    if y.device.type == "cpu" and not torch.is_grad_enabled():
        step = max(100_000 // y.shape[-2:].numel(), 1)
    groups = zip(*(value.split(step) for value in planes), strict=True)
    parts = [stages(*group) for group in groups]
    x = torch.cat(parts).view(y.shape)
    return from_opponent(x) if color else x


def _restore_planes(
    net: Any, correct: bool, varying: KernelField | None, y: Tensor, kernel: Tensor, sigma: Tensor
) -> Tensor:
    def embed(descriptors: Tensor) -> Tensor:
        weight = cast(Tensor, net.embedding[0].weight)
        return net.embedding(descriptors[:, : weight.shape[1]].to(weight.dtype))

    correctors = {int(index): part for index, part in net.correctors.items() if correct}
    return restore_planes(
        y, kernel, sigma, embed, list(net.priors), net.log_rho, correctors, varying
    )


def _units(
    y: Tensor, noise_std: Tensor | None, color: bool, kernel: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each plane's level and contrast, and its noise relative to that contrast.

    The kernel helps to estimate the noise. Networks for one kernel only were stored without that.
    """
    found = measure(y, 2, bands=noise_std is None)
    if noise_std is None and kernel is not None:
        found = with_spectral_noise(found, y, None, kernel, (1, 1))
    scale = found.scale
    noise = found.noise if noise_std is None else fit_per_image("noise_std", noise_std, y, 2)
    if color:
        scale, noise = scale.mean(-3, keepdim=True), noise.mean(-3, keepdim=True)
    return found.mean, scale, noise / scale


def _warn_if_untrained(sigma: Tensor, kernel: Tensor) -> None:
    if max(kernel.shape[-2:]) > _WIDEST_KERNEL:
        cause = f"The kernel is wider than {_WIDEST_KERNEL} pixels"
    elif sigma.max() > _MOST_NOISE:
        cause = "The noise is very strong for the image's contrast"
    elif sigma.min() < 0.75 * _LEAST_NOISE:
        cause = "The image has almost no noise"
    else:
        return
    warn_untrained(cause)


def warn_untrained(cause: str) -> None:
    warn(f"{cause}, which is outside DeconvNet's training. tvtorch.deconvolve may do better.")
