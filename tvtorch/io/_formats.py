"""The formats: how each is known, read and written, and what it can hold."""

import gzip
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tvtorch.io import _arrays, _camera, _fits, _photo, _png, _tiff_read, _tiff_write, _zarr
from tvtorch.io._picture import Picture
from tvtorch.io._stores import is_store

Reader = Callable[[Path, int], list[Picture]]
Writer = Callable[[BinaryIO, Sequence[Picture]], None]


class Format(NamedTuple):
    """``holds`` has the keys of a picture's ``extra``, and alpha, profile, spacing and several."""

    name: str
    suffixes: tuple[str, ...]
    write: Writer | None  # None for a folder.
    holds: frozenset[str]
    types: tuple[str, ...]  # Where there are any, it is a format for one flat picture.
    longest: int  # The greatest side.


def _format(
    name: str,
    suffixes: str,
    write: Writer | None,
    holds: str,
    types: tuple[str, ...] = (),
    longest: int = 2**31 - 1,
) -> Format:
    dotted = tuple(f".{suffix}" for suffix in suffixes.split())
    return Format(name, dotted, write, frozenset(holds.split()), types, longest)


def _one(write: Callable[[BinaryIO, Picture], None]) -> Writer:
    return lambda file, pictures: write(file, pictures[0])


_BYTES, _DEEP = ("uint8",), ("uint8", "uint16")
_PHOTO = "profile exif xmp"
_PNG = f"{_PHOTO} alpha spacing text comment gamma cicp"
_TIFF = f"{_PHOTO} several alpha spacing depth cmyk lab premultiplied tags colormap imagej ome"
_FITS = "several alpha spacing depth fits units"
_FORMATS = (
    _format("PNG", "png", _one(_png.write), _PNG, _DEEP),
    _format(
        "JPEG",
        "jpg jpeg jfif jpe",
        _one(_photo.write_jpeg),
        f"{_PHOTO} spacing cmyk comment iptc",
        _BYTES,
        65_500,
    ),
    _format("WebP", "webp", _one(_photo.write_webp), f"{_PHOTO} alpha", _BYTES, 16_383),
    _format("BMP", "bmp", _one(_photo.write_bmp), "spacing", _BYTES),
    _format("HEIC", "heic heif", _camera.write_heic, f"{_PHOTO} several alpha cicp", _DEEP, 16_384),
    _format("OME-TIFF", "ome.tif ome.tiff", _tiff_write.write_ome, _TIFF),
    _format("TIFF", "tif tiff", _tiff_write.write, _TIFF),
    _format("OME-Zarr", "zarr", None, "alpha spacing depth attributes store_xml"),
    _format("NPY", "npy", _arrays.write_npy, "several alpha"),
    _format("NPZ", "npz", _arrays.write_npz, "several alpha variables"),
    _format("MATLAB", "mat", _arrays.write_mat, "several alpha variables"),
    _format("FITS", "fits fit fts", _fits.write, _FITS),
    _format("FITS", "fits.gz fit.gz fts.gz", _fits.write_gzipped, _FITS),
    _format("FITS", "fits.fz fit.fz fz", _fits.write_packed, _FITS),
)
WRITTEN = tuple(suffix for known in _FORMATS for suffix in known.suffixes)
SUFFIXES = WRITTEN + _camera.RAW_SUFFIXES
NAMES = "PNG, JPEG, WebP, BMP, HEIC, raw, TIFF, Zarr, NPY, NPZ, MATLAB or FITS"

_FITS_MARK = b"SIMPLE  ="
_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"\x89PNG",): _png.read,
    (b"\xff\xd8\xff",): _photo.read_jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff_read.read,
    (b"\x93NUMPY",): _arrays.read_npy,
    (b"PK\x03\x04",): _arrays.read_npz,
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): _arrays.read_mat,
    (_FITS_MARK,): _fits.read,
}
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1")


def reader_for(path: Path) -> Reader | None:
    """By the content. Only a raw file goes by its name, since most of them look like TIFF."""
    if is_store(path):
        return _zarr.read
    try:
        with open(path, "rb") as file:
            start = file.read(16)
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    found = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    if path.suffix.lower() in _camera.RAW_SUFFIXES and found in (None, _tiff_read.read):
        return _camera.read_raw
    if start[:4] == b"RIFF" and start[8:12] == b"WEBP":
        return _photo.read_webp
    if start[:2] == b"BM" and start[15:] == b"\0":
        return _photo.read_bmp
    if start[4:8] == b"ftyp" and start[8:12] in _HEIC_BRANDS:
        return _camera.read_heic
    return _fits.read if start[:2] == b"\x1f\x8b" and _is_gzipped_fits(path) else found


def format_for(path: Path) -> Format:
    for known in _FORMATS:
        if path.name.lower().endswith(known.suffixes):
            return known
    usual = ", ".join(known.suffixes[0] for known in _FORMATS)
    raise ValueError(f"{path} names no known format. End it with one of {usual}.")


def stem(path: Path) -> str:
    """The name without its suffix, where ``.fits.gz`` is one and ``.ome.tif`` is two."""
    packed = path.suffix.lower() in (".gz", ".fz") and path.stem.lower().endswith(WRITTEN)
    return Path(path.stem).stem if packed else path.stem


def _is_gzipped_fits(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            return file.read(len(_FITS_MARK)) == _FITS_MARK
    except (OSError, EOFError, zlib.error):
        return False
