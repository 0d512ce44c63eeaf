"""Reading and writing images, whatever their format."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import numpy.typing as npt
from torch import Tensor

from tvtorch._files import PathLike, atomic
from tvtorch._inputs.containers import quantized
from tvtorch.io import _arrays, _photo, _tiff
from tvtorch.io._picture import Picture, RefusedError, unlabelled

MAX_PIXELS = 2_000_000_000
"""The default limit on the values in one file, counting every channel and slice."""

Reader = Callable[[Path, int], Picture]
Writer = Callable[[BinaryIO, Picture], None]

_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"\x89PNG",): _photo.read_png,
    (b"\xff\xd8\xff",): _photo.read_jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff.read,
    (b"\x93NUMPY",): _arrays.read_npy,
    (b"SIMPLE  =",): _arrays.read_fits,
}
WRITERS: dict[tuple[str, ...], Writer] = {
    (".png",): _photo.write_png,
    (".jpg", ".jpeg"): _photo.write_jpeg,
    (".ome.tif", ".ome.tiff"): _tiff.write_ome,
    (".tif", ".tiff"): _tiff.write,
    (".npy",): _arrays.write_npy,
    (".fits", ".fit", ".fts"): _arrays.write_fits,
}
SUFFIXES = tuple(suffix for suffixes in WRITERS for suffix in suffixes)


def read_image(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a PNG, JPEG, TIFF, NPY or FITS file. The content decides, not the name.

    The pixels keep their type and units. Palettes are looked up, and EXIF rotation is applied.

    Args:
        path: The file.
        max_pixels: A file whose header lists more values is refused before any is decoded.
    """
    path = Path(path)
    reader = reader_for(path)
    if reader is None:
        raise ValueError(f"{path} is not a PNG, JPEG, TIFF, NPY or FITS file. Convert it to one.")
    try:
        picture = reader(path, max_pixels)
    except RefusedError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    except Exception as error:  # Each decoder has failures of its own for a damaged file.
        raise ValueError(f"{path} is damaged ({error}). Copy or export it again.") from error
    pixels = picture.pixels
    if pixels.dtype.kind not in "biuf" or pixels.size == 0:
        raise ValueError(f"{path} holds {pixels.dtype} of shape {pixels.shape}. Give a real image.")
    native = np.dtype(np.uint8) if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
    return replace(picture, pixels=pixels.astype(native, copy=False))


def write_image(
    path: PathLike,
    pixels: Any,
    *,
    like: Picture | None = None,
    dtype: npt.DTypeLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image in the format that its suffix names. The file is whole or untouched.

    Values are never rescaled. For an integer type they are rounded and clipped.

    Args:
        path: The file.
        pixels: An array or tensor. Without ``like``, ``(H, W, 3)`` and ``(H, W, 4)`` are colour.
        like: The picture that these pixels stand in for. Its axes, type, alpha, colour profile and
            pixel size are kept, as far as the format can hold them.
        dtype: The type to store, if not that of ``like`` or else of ``pixels``.
        overwrite: Whether to replace a file that exists.
    """
    path = Path(path)
    writer = writer_for(path)
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass overwrite=True.")
    values = np.asarray(pixels.numpy(force=True) if isinstance(pixels, Tensor) else pixels)
    if like is None:
        color = values.ndim == 3 and values.shape[-1] in (3, 4)
        like = Picture(values, "YXS") if color else unlabelled(values)
    if values.shape != like.pixels.shape:
        raise ValueError(
            f"pixels has shape {values.shape}, and like has {like.pixels.shape}. Give the same."
        )
    stored = like.pixels.dtype if dtype is None else np.dtype(dtype)
    if stored.kind in "iu" and np.isnan(values.min()):
        raise ValueError(f"pixels holds NaN, which {stored} cannot. Replace it, or write floats.")
    alpha = None if like.alpha is None else quantized(like.alpha, stored)
    with atomic(path) as file:
        writer(file, replace(like, pixels=quantized(values, stored), alpha=alpha))


def reader_for(path: Path) -> Reader | None:
    try:
        with open(path, "rb") as file:
            start = file.read(16)
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    return next((read for marks, read in _READERS.items() if start.startswith(marks)), None)


def writer_for(path: Path) -> Writer:
    for suffixes, writer in WRITERS.items():
        if path.name.lower().endswith(suffixes):
            return writer
    raise ValueError(f"{path} names no known format. End it with one of {', '.join(SUFFIXES)}.")
