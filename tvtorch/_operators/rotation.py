"""The kernels of a camera that turns."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._tensors import check_count, check_range, like

# The kernels of neighbouring cells differ by about so many pixels, on a grid of at most this side.
_STEP, _MOST_CELLS = 0.5, 32
# Beyond this many pixels from its centre, a kernel is no shake, and the angles are in degrees.
_FARTHEST = 250


def rotation_kernels(angles: Tensor, shape: Sequence[int], focal_length: Tensor | float) -> Tensor:
    """``(rows, columns, h, w)``, for the centres of equal cells. This reads the host."""
    if angles.ndim != 2 or angles.shape[1] != 3 or not len(angles) or len(shape) != 2:
        raise ValueError(
            f"angles has shape {tuple(angles.shape)}, and shape is {tuple(shape)}. Give (T, 3) "
            "rotation vectors, and the image's (H, W)."
        )
    for side in shape:
        check_count("Each side of shape", side)
    check_range("focal_length", focal_length, zero=False)
    angles = like(angles, angles)
    turns, focal = _matrices(angles), like(focal_length, angles)
    # The shifts are nearly linear across the frame, so a coarse grid shows how much they vary.
    coarse = _shifts(turns.detach(), shape, (4, 4), focal.detach())
    if not coarse.abs().max() < _FARTHEST:
        raise ValueError(
            f"These angles move the picture by more than {_FARTHEST} pixels, or are not finite. "
            "Give radians about the mean pose, and the focal length in pixels."
        )
    changes = (4 * float(coarse.diff(dim=axis).norm(dim=-1).max()) for axis in (0, 1))
    cells = [min(max(math.ceil(change / _STEP), 1), _MOST_CELLS) for change in changes]
    shifts = _shifts(turns, shape, cells, focal)
    tents = []
    for along in shifts.unbind(-1):
        reach = math.ceil(float(along.detach().abs().max()))
        taps = torch.arange(-reach, reach + 1).to(along)
        # A convolution's tap at d reads the pixel at -d.
        tents.append((1 - (along[..., None] + taps).abs()).clamp_min(0))
    return tents[0].mT @ tents[1] / len(angles)


def _matrices(angles: Tensor) -> Tensor:
    x, y, z = angles.unbind(1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], 1).view(-1, 3, 3).matrix_exp()


def _shifts(turns: Tensor, shape: Sequence[int], cells: Sequence[int], focal: Tensor) -> Tensor:
    """``(rows, columns, T, 2)``: how far down and across of itself each cell's centre looks."""
    pairs = zip(shape, cells, strict=True)
    y, x = torch.meshgrid(
        [((torch.arange(count).to(turns) + 0.5) / count - 0.5) * side for side, count in pairs],
        indexing="ij",
    )
    rays = torch.einsum("tij,rcj->rcti", turns, torch.stack([x, y, focal.expand(x.shape)], -1))
    return focal * rays[..., [1, 0]] / rays[..., 2:] - torch.stack([y, x], -1)[:, :, None]
