"""Kernels from images, text tables and short descriptions."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch import kernels
from tvtorch._files import PathLike
from tvtorch._operators.kernel import check_kernel
from tvtorch.io._images import MAX_PIXELS, SUFFIXES, read_image, reader_for
from tvtorch.io._picture import Picture
from tvtorch.io._table import parse_table

_NAMED: dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]] = {
    "gaussian": (lambda *sigma: kernels.gaussian(sigma if sigma[1:] else sigma[0]), (1, 2, 3)),
    "disk": (kernels.disk, (1,)),
    "motion": (kernels.motion, (1, 2)),
}
_WIDEST = 500


def read_kernel(source: PathLike, *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """A float32 kernel, as it is stored: the solvers normalise it.

    Args:
        source: An image file; a text table; or ``gaussian:SIGMA``, ``gaussian:SZ,SY,SX``,
            ``disk:RADIUS`` or ``motion:LENGTH,ANGLE``.
        max_pixels: As in `read_image`.

    Returns:
        ``(h, w)``; ``(1, C, h, w)`` for channels that differ; or ``(1, C, d, h, w)`` for a stack.
        NPY and FITS files have no named axes, and keep their shape.

    Examples:
        >>> tvtorch.io.read_kernel("disk:4").shape
        torch.Size([9, 9])
    """
    path = Path(source)
    if not path.exists() and (match := re.fullmatch(r"([A-Za-z]{2,}):([^/\\]*)", str(source))):
        return _named(*match.groups())
    if reader_for(path) is not None or path.name.lower().endswith(SUFFIXES):
        values = _from_picture(read_image(path, max_pixels=max_pixels))
    else:
        try:
            values = parse_table(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"Cannot read the kernel {path}: {error}") from None
    kernel = torch.from_numpy(np.array(values, np.float32))
    check_kernel(kernel, kernel.ndim)
    return kernel


def _named(name: str, text: str) -> Tensor:
    try:
        make, counts = _NAMED[name.lower()]
        numbers = [float(part) for part in text.split(",")]
    except (KeyError, ValueError):
        numbers, counts = [], ()
    if len(numbers) not in counts or max(numbers[: 1 if name.lower() == "motion" else 3]) > _WIDEST:
        raise ValueError(
            f"{name}:{text} is no file and no known kernel. Give one like gaussian:2, disk:4 or "
            f"motion:15,30, of at most {_WIDEST} pixels."
        )
    kernel = make(*numbers)
    return kernel[None, None] if kernel.ndim == 3 else kernel


def _from_picture(picture: Picture) -> np.ndarray[Any, Any]:
    values, axes = picture.pixels.astype(float), picture.axes
    if picture.alpha is not None:
        values = values * picture.alpha / max(picture.alpha.max(), 1)
    if picture.extra.get("unlabelled"):
        return values
    channels = [i for i, axis in enumerate(axes) if axis in "CS"]
    values = np.moveaxis(values, channels[-1], 0) if channels else values[None]
    values = values[:1] if (values == values[:1]).all() else values
    return values[0] if values.shape[:-2] == (1,) else values[None]
