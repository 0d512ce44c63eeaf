"""The parts of a large shot that tell most about its kernel."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import box_mean, dilated
from tvtorch._photo.shot import Shot, stacked
from tvtorch._tensors import like

_BLOCK = 16
# An area is blown out where this share of the pixels within this reach is clipped, which takes more
# than a lamp's trail. Its rim is so wide.
_BLOWN, _REACH, _RIM = 0.08, 24, 4
# Such areas mislead a search only if they take up this share of the frame.
_LEAST_BLOWN = 0.05


Window = tuple[range, range]


def telling_regions(shot: Shot, side: int, pixels: int) -> Shot:
    return stacked([cropped(shot, window) for window in telling_windows(shot, side, pixels)])


def telling_windows(shot: Shot, side: int, pixels: int) -> list[Window]:
    """Squares of this side, with about so many pixels in all. A small shot is kept whole.

    They have strong edges in every direction, and overlap little.
    """
    height, width = shot.image.shape[-2:]
    if height * width <= pixels or min(height, width) < 2 * _BLOCK:
        return [(range(height), range(width))]
    rows, columns = (min(side, n - 2) // _BLOCK for n in (height, width))
    xx, xy, yy = F.avg_pool2d(_structure(shot), (rows, columns), 1)[0]
    merit = (xx + yy) / 2 - 0.8 * torch.hypot((xx - yy) / 2, xy)
    down, across = (torch.arange(n, device=merit.device) for n in merit.shape)
    windows = []
    for _ in range(max(pixels // (rows * columns * _BLOCK**2), 1)):
        i, j = divmod(int(merit.argmax()), merit.shape[1])
        windows.append(
            (range(i * _BLOCK, (i + rows) * _BLOCK), range(j * _BLOCK, (j + columns) * _BLOCK))
        )
        tall, wide = (
            (1 - d.abs() / n).clamp_min(0) for d, n in ((down - i, rows), (across - j, columns))
        )
        merit = merit * (1 - tall[:, None] * wide).square()
    return windows


def without_blown_areas(shot: Shot) -> Shot | None:
    """None if they are small. Clipping cuts a blurred edge short, so their rims look sharp."""
    if not shot.clipped.any():
        return None
    clipped = like(shot.clipped, shot.image)
    valid = (box_mean(clipped, _REACH) < _BLOWN) | (dilated(clipped, [_RIM] * 2) == 0)
    if (~valid).sum() < _LEAST_BLOWN * valid.numel():
        return None
    return shot.only(valid)


def cropped(shot: Shot, window: Window) -> Shot:
    part: Any = (..., *(slice(span.start, span.stop) for span in window))
    return shot.map(lambda value: value[part] if value.shape[-2:].numel() > 1 else value)


def _structure(shot: Shot) -> Tensor:
    """Each block's structure tensor, in which neither noise nor a lamp counts for much."""
    image, unusable = F.avg_pool2d(shot.image, 2), shot.clipped
    unusable = unusable if shot.valid is None else unusable | ~shot.valid
    unusable = F.max_pool2d(unusable.to(image.dtype), 4, 2, 1)[..., 1:, 1:]
    across, down = image.diff(dim=-1)[..., 1:, :], image.diff(dim=-2)[..., 1:]
    squares = across.square() + down.square()
    weights = (1 - unusable) * squares / (squares + 9 * shot.noise.square())
    weights = weights / (squares.sqrt() + 0.1 * shot.contrast)
    products = torch.cat([across.square(), across * down, down.square()], 1)
    return F.avg_pool2d(products * weights, _BLOCK // 2)
