"""Kernels from images, text tables and short descriptions."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch import kernels
from tvtorch._files import PathLike, atomic
from tvtorch._operators.kernel import check_kernel
from tvtorch.io._arrays import KERNEL_NAMES
from tvtorch.io._formats import SUFFIXES, format_for, reader_for
from tvtorch.io._images import MAX_PIXELS, all_pictures, located, write_image
from tvtorch.io._picture import Picture
from tvtorch.io._table import parse_table

_NAMED: dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]] = {
    "gaussian": (lambda *sigma: kernels.gaussian(sigma if sigma[1:] else sigma[0]), (1, 2, 3)),
    "disk": (kernels.disk, (1,)),
    "motion": (kernels.motion, (1, 2)),
    "moffat": (kernels.moffat, (1, 2)),
    "airy": (lambda fwhm, share=0.0: kernels.airy(fwhm, obscuration=share), (1, 2)),
}
_WIDEST = 500
TABLES = {".txt": " ", ".csv": ","}


def read_kernel(source: PathLike, *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """A float32 kernel, as it is stored: the solvers normalise it.

    Args:
        source: An image file, or ``FILE:NAME`` for one of its arrays; a text table; or
            ``gaussian:SIGMA``, ``gaussian:SZ,SY,SX``, ``disk:RADIUS``, ``motion:LENGTH,ANGLE``,
            ``moffat:FWHM,BETA`` or ``airy:FWHM,OBSCURATION``.
        max_pixels: As in `read_image`.

    Returns:
        ``(h, w)``; ``(1, C, h, w)`` for channels that differ; or ``(1, C, d, h, w)`` for a stack.
        NPY and FITS files have no named axes, and keep their shape.

    Examples:
        >>> tvtorch.io.read_kernel("disk:4").shape
        torch.Size([9, 9])
    """
    return read_described(source, max_pixels)[0]


def read_described(source: PathLike, max_pixels: int) -> tuple[Tensor, Picture | None]:
    """The kernel and, if it is in an image file, the picture that says what its pixels are."""
    path, picture = located(source)[0], None
    if not path.exists() and (match := re.fullmatch(r"([A-Za-z]{2,}):([^/\\]*)", str(source))):
        return _named(*match.groups()), None
    if reader_for(path) is not None or path.name.lower().endswith(SUFFIXES):
        picture = _kernel_among(all_pictures(source, max_pixels), path)
        values = _from_picture(picture)
    else:
        try:
            values = parse_table(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"Cannot read the kernel {path}: {error}") from None
    kernel = torch.from_numpy(np.array(values, np.float32))
    check_kernel(kernel, kernel.ndim)
    return kernel, picture


def write_kernel(path: Path, kernel: Tensor) -> None:
    """As a table, as floats where the format has them, or else scaled to white."""
    values, suffix = kernel.numpy(force=True), path.suffix.lower()
    if suffix in TABLES:
        with atomic(path) as file:
            np.savetxt(file, values, "%.6e", TABLES[suffix])
    elif types := format_for(path).types:
        values = values * (np.iinfo(types[-1]).max / values.max())
        write_image(path, values, dtype=types[-1], overwrite=True)
    else:
        write_image(path, values, overwrite=True)


def _kernel_among(pictures: list[Picture], path: Path) -> Picture:
    names = [str(picture.extra.get("name")) for picture in pictures]
    named = [p for p, name in zip(pictures, names, strict=True) if name.lower() in KERNEL_NAMES]
    images = [picture for picture in pictures if not picture.extra.get("companion")]
    # A FITS file has its main image first.
    found = named or images[: 1 if "fits" in pictures[0].extra else None] or pictures
    if found[1:]:
        raise ValueError(
            f"{path} holds {', '.join(names)}. Name the kernel, as in {path}:{names[0]}."
        )
    return found[0]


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
