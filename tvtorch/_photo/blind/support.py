"""The window that holds an estimate. Kernels are ``(B, 1, h, w)``, with odd sides and sum 1."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import like
from tvtorch.kernels import gaussian

# The share of the light that may lie beyond each side of the support.
_TAIL = 0.002
# By how many pixels a kernel may move to meet another.
_SLACK = 5
# By how many pixels a step may widen a kernel, on each side.
MARGIN = 4


def normalized(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum((-2, -1), keepdim=True)


def centred(kernel: Tensor, margin: int, most: int) -> Tensor:
    """Each kernel about its centre of mass, in a window that has a margin round every support.

    No side is greater than ``most``. This reads the host.
    """
    for axis, other in ((-2, -1), (-1, -2)):
        profiles, side = kernel.sum(other)[:, 0], kernel.shape[axis]
        centres = (profiles * torch.arange(side, device=kernel.device)).sum(1).round().long()
        first, last = ((profiles.cumsum(1) < share).sum(1) for share in (_TAIL, 1 - _TAIL))
        reach = int(torch.maximum(centres - first, last - centres).max()) + margin
        reach = min(reach, (most - 1) // 2)
        padded = F.pad(kernel, [reach] * 2 if axis == -1 else [0, 0, reach, reach])
        windows = zip(padded, centres.tolist(), strict=True)
        kernel = torch.stack([one.narrow(axis, at, 2 * reach + 1) for one, at in windows])
    return normalized(kernel + 1e-12)


def support_of(kernel: Tensor) -> tuple[int, ...]:
    """The sides of a step's window without its margin, where there is next to no light."""
    return tuple(max(side - 2 * MARGIN, min(side, 2 * MARGIN + 1)) for side in kernel.shape[-2:])


def zoomed(kernel: Tensor, factor: float) -> Tensor:
    """The same blur on pixels that are this many times as fine."""
    down, across = (zoom_matrix(side, factor, kernel) for side in kernel.shape[-2:])
    return normalized(down @ kernel @ across.T)


def zoom_matrix(side: int, factor: float, kernel: Tensor) -> Tensor:
    """Linear interpolation from so many taps, to compute with beside the kernel."""
    reach = math.ceil(side // 2 * factor)
    old, new = (offsets_along(2 * n + 1, kernel) for n in (side // 2, reach))
    return (1 - (new[:, None] - factor * old).abs() / max(factor, 1)).clamp_min(0)


def likeness(first: Tensor, second: Tensor) -> float:
    """About the cosine between two kernels, a little smoothed, at the best shift."""
    pair = F.conv2d(
        in_one_window([first, second]), like(gaussian(1.0, 5), first)[None, None], padding=2
    )
    own, other = (pair / pair.square().sum((-2, -1), keepdim=True).sqrt()).split(1)
    scores = F.conv2d(own, other, padding=_SLACK)
    return float(F.interpolate(scores, 8 * _SLACK + 1, mode="bicubic", align_corners=True).max())


def unlikeness(first: Tensor, second: Tensor) -> float:
    """1 less the mean cosine between kernels as they lie. One may stand for a whole batch."""
    own, other = in_one_window([first, second]).flatten(1).split([len(first), len(second)])
    return 1 - float(F.cosine_similarity(own, other).mean())


def in_one_window(kernels: list[Tensor]) -> Tensor:
    height, width = (max(k.shape[axis] for k in kernels) for axis in (-2, -1))
    pads = ([(width - k.shape[-1]) // 2] * 2 + [(height - k.shape[-2]) // 2] * 2 for k in kernels)
    return torch.cat([F.pad(k, pad) for k, pad in zip(kernels, pads, strict=True)])


def covariance(kernel: Tensor) -> Tensor:
    """Of the first kernel, in square pixels, on the host."""
    return covariances(kernel[:1].cpu())[0]


def covariances(kernels: Tensor) -> Tensor:
    """``(B, 2, 2)``, in square pixels."""
    weights, places = normalized(kernels).flatten(1), offsets(kernels.shape[-2:], kernels)
    apart = places - (weights @ places)[:, None]
    return (apart * weights[..., None]).mT @ apart


def offsets(sides: Sequence[int], beside: Tensor) -> Tensor:
    """Each place of a window from its middle, row by row, as ``(places, 2)``."""
    return torch.cartesian_prod(*(offsets_along(side, beside) for side in sides))


def offsets_along(side: int, beside: Tensor) -> Tensor:
    return torch.arange(side, device=beside.device, dtype=beside.dtype) - (side - 1) / 2


def log_power(kernel: Tensor) -> Tensor:
    return kernel.square().sum((1, 2, 3)).log()
