"""Reading and writing images, whatever their format."""

import io
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from torch import Tensor

from tvtorch._files import PathLike, atomic
from tvtorch._warnings import warn
from tvtorch.io import _zarr
from tvtorch.io._fitting import fitted, losses, spoilage
from tvtorch.io._formats import NAMES, Format, format_for, reader_for
from tvtorch.io._picture import Picture, RefusedError, noting, unlabelled

MAX_PIXELS = 2_000_000_000
"""The default limit on the values in one image, counting every channel and slice."""

_NO_MEMORY = re.compile("out of memory|allocat|insufficient memory", re.IGNORECASE)
_UNSUPPORTED = re.compile("not supported|unsupported|cannot handle|requires the", re.IGNORECASE)


def read_images(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Read each image in a file, such as FITS extensions, OME positions or MATLAB variables.

    What only accompanies them, such as an error map, a mask or a table, is in their ``extra``.
    The arguments are those of `read_image`.
    """
    pictures = all_pictures(path, max_pixels)
    images = [p for p in pictures if not p.extra.get("companion")] or pictures[:1]
    return [noting(picture, images=[p.extra.get("name") for p in images]) for picture in images]


def read_image(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a PNG, JPEG, WebP, BMP, HEIC, raw, TIFF, Zarr, NPY, NPZ, MATLAB or FITS file.

    The pixels keep their type and units. Palettes are looked up, white-is-zero is inverted, and
    EXIF rotation is applied. OME images of one size are stacked on an axis ``I``. Of any other
    several images it gives the first, with a warning.

    Args:
        path: The file, whose content decides its format. ``FILE:NAME`` picks one of its images.
        max_pixels: An image whose header lists more values is refused before any is decoded.
    """
    first, *others = pictures = read_images(path, max_pixels=max_pixels)
    alike = len({(p.pixels.shape, p.pixels.dtype, p.alpha is None) for p in pictures}) == 1
    if others and alike and "ome" in first.extra:
        pixels = np.stack([picture.pixels for picture in pictures])
        alpha = None if first.alpha is None else np.stack([np.asarray(p.alpha) for p in pictures])
        parts = [replace(picture, pixels=pixels[i]) for i, picture in enumerate(pictures)]
        return noting(
            replace(first, pixels=pixels, alpha=alpha, axes="I" + first.axes), parts=parts
        )
    if others:
        warn(f"{path} holds {len(pictures)} images, and this is the first. read_images gives all.")
    return noting(first, images=[first.extra.get("name")])


def write_images(
    path: PathLike,
    pixels: Sequence[Any],
    *,
    like: Sequence[Picture] | None = None,
    dtype: npt.DTypeLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write several images into one file. The arguments are those of `write_image`, for each."""
    path = Path(path)
    target = format_for(path)
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if not len(pixels) or (like is not None and len(like) != len(pixels)):
        raise ValueError(f"pixels has {len(pixels)} images. Give one or more, as many as like has.")
    pictures, notes = [], []
    for i, values in enumerate(pixels):
        for picture, own in _standing_in(values, None if like is None else like[i]):
            stored = own if dtype is None else np.dtype(dtype)
            if stored.kind in "iu" and np.isnan(picture.pixels.min()):
                raise ValueError(
                    f"pixels holds NaN, which {stored} cannot. Replace it, or write floats."
                )
            pictures.append(fitted(picture, stored, target))
            developed = picture.extra.get("raw") and target.types
            notes.append(None if developed else spoilage(picture.pixels, stored))
    _check_extent(pictures, target)
    if target.write is None:
        _zarr.write(path, pictures[0])
    else:
        with atomic(path) as file:
            target.write(file, pictures)
    if lost := dict.fromkeys(name for picture in pictures for name in losses(picture, target)):
        notes.append(f"This {target.name} file is without {', '.join(lost)}. Keep the original.")
    for note in filter(None, notes):
        warn(f"{path}: {note}")


def write_image(
    path: PathLike,
    pixels: Any,
    *,
    like: Picture | None = None,
    dtype: npt.DTypeLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image in the format that its suffix names. The file is whole or untouched.

    Values are never rescaled. For an integer type they are rounded and clipped. A warning says how
    many were clipped, and names whatever of ``like`` the format cannot hold.

    Args:
        path: The file.
        pixels: An array or tensor. Without ``like``, ``(H, W, 3)`` and ``(H, W, 4)`` are colour.
        like: The picture that these pixels stand in for. Its axes, type, alpha and metadata are
            kept, and so are the other parts of its file.
        dtype: The type to store, if not that of ``like`` or else of ``pixels``.
        overwrite: Whether to replace a file that exists.
    """
    write_images(
        path, [pixels], like=None if like is None else [like], dtype=dtype, overwrite=overwrite
    )


def check_fits(path: Path, pictures: Sequence[Picture], dtype: npt.DTypeLike | None) -> None:
    """Raise what writing these would, by writing a corner of each to memory."""
    target = format_for(path)
    _check_extent(pictures, target)

    def corner(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        return np.zeros([min(side, 16) for side in values.shape], values.dtype)

    samples = []
    for picture in pictures:
        alpha = None if picture.alpha is None else corner(picture.alpha)
        sample = replace(picture, pixels=corner(picture.pixels), alpha=alpha)
        sample = noting(sample, whole_shape=picture.pixels.shape)
        samples.append(fitted(sample, np.dtype(dtype or picture.pixels.dtype), target))
    if target.name == "NPY" and len({picture.pixels.shape for picture in pictures}) > 1:
        samples = list(pictures)
    if target.write is None:
        with tempfile.TemporaryDirectory() as folder:
            _zarr.write(Path(folder, "sample"), samples[0])
    else:
        target.write(io.BytesIO(), samples)


def check_whole_in_place(source: PathLike, pictures: Sequence[Picture], target: Path) -> None:
    """Refuse to write over the file that was read, if the new one would be without some of it."""
    path, name = located(source)
    if not (target.exists() and target.samefile(path)):
        return
    lost = [part for picture in pictures for part in losses(picture, format_for(target))]
    carried = {"units", "variables"} & set(pictures[0].extra)
    if name is not None and not carried and len(all_pictures(path, MAX_PIXELS)) > 1:
        lost.append("its other images")
    if lost:
        raise ValueError(
            f"Writing over {path} would lose {', '.join(dict.fromkeys(lost))}. Give another output."
        )


def all_pictures(source: PathLike, max_pixels: int) -> list[Picture]:
    """The images of a file and their companions, or the one that ``FILE:NAME`` picks."""
    path, name = located(source)
    reader = reader_for(path)
    if reader is None:
        raise ValueError(f"{path} is not a {NAMES} file. Convert it to one.")
    with naming_faults(path):
        pictures = reader(path, max_pixels)
    if name is not None:
        names = [str(picture.extra.get("name", i)) for i, picture in enumerate(pictures)]
        if name not in names:
            raise ValueError(f"{path} has no image {name!r}. Choose one of {', '.join(names)}.")
        pictures = [pictures[names.index(name)]]
    return [_native(picture, path) for picture in pictures]


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    """Each decoder has failures of its own, which become errors with a cause and a remedy."""
    try:
        yield
    except Exception as error:
        raise _explained(error, path) from error


def located(source: PathLike) -> tuple[Path, str | None]:
    """The file, and the name that follows it after a colon."""
    file, _, name = str(source).rpartition(":")
    named = not Path(source).exists() and Path(file).is_file()
    return (Path(file), name) if named else (Path(source), None)


def _explained(error: Exception, path: Path) -> Exception:
    if isinstance(error, RefusedError):
        return ValueError(f"Cannot read {path}: {error}.")
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return MemoryError(f"There is not enough memory to read {path}. Free some, or cut it up.")
    if isinstance(error, OSError) and error.errno not in (None, 22):  # That is from a wild seek.
        return ValueError(f"Cannot read {path}: {error.strerror}. Check its disk and permissions.")
    if isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(str(error)):
        return ValueError(f"{path} has a form that cannot be read ({error}). Export a plain TIFF.")
    return ValueError(f"{path} is damaged ({error}). Copy or export it again.")


def _native(picture: Picture, path: Path) -> Picture:
    pixels = picture.pixels
    if pixels.dtype.kind not in "biuf" or pixels.size == 0:
        raise ValueError(f"{path} holds {pixels.dtype} of shape {pixels.shape}. Give a real image.")
    native = np.dtype(np.uint8) if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
    return replace(picture, pixels=pixels.astype(native, copy=False))


def _standing_in(pixels: Any, like: Picture | None) -> list[tuple[Picture, np.dtype]]:
    """The pictures that these pixels make, each with the type of its model."""
    values = np.asarray(pixels.numpy(force=True) if isinstance(pixels, Tensor) else pixels)
    if like is None and values.ndim == 3 and values.shape[-1] in (3, 4):
        like = Picture(values, "YXS", extra={"rgba": values.shape[-1] == 4})
    like = like or unlabelled(values)
    if values.shape != like.pixels.shape:
        raise ValueError(
            f"pixels has shape {values.shape}, and like has {like.pixels.shape}. Give the same."
        )
    parts = (
        zip(like.extra["parts"], values, strict=True) if "parts" in like.extra else [(like, values)]
    )
    return [(replace(part, pixels=own), part.pixels.dtype) for part, own in parts]


def _check_extent(pictures: Sequence[Picture], target: Format) -> None:
    if pictures[1:] and "several" not in target.holds:
        raise ValueError(
            f"{target.name} cannot hold {len(pictures)} images. Write their own format, or pick "
            f"one of {', '.join(str(p.extra.get('name', i)) for i, p in enumerate(pictures))} "
            "as FILE:NAME."
        )
    if max(max(picture.pixels.shape, default=1) for picture in pictures) > target.longest:
        raise ValueError(
            f"{target.name} holds at most {target.longest:,} pixels a side. Write a TIFF."
        )
