"""NPY by NumPy, and FITS by Astropy."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tvtorch.io._picture import Picture, RefusedError, check_size, unlabelled, with_alpha

# These describe the stored numbers, which are written anew.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read_npy(path: Path, max_pixels: int) -> Picture:
    with open(path, "rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    check_size(shape, max_pixels)
    if dtype.kind not in "biuf" or not shape:
        raise RefusedError(f"it holds {dtype} of shape {shape}. Save an array of real numbers")
    return unlabelled(np.load(path, allow_pickle=False), extra={"unlabelled": True})


def write_npy(file: BinaryIO, picture: Picture) -> None:
    np.save(file, with_alpha(picture), allow_pickle=False)


def read_fits(path: Path, max_pixels: int) -> Picture:
    with _fits().open(path, memmap=False) as units:
        for unit in units:
            if unit.is_image and unit.shape:
                check_size(unit.shape, max_pixels)
                header = unit.header.copy()
                return unlabelled(unit.data, extra={"fits": header, "unlabelled": True})
    raise RefusedError("it holds no image. Give a FITS file that has one")


def write_fits(file: BinaryIO, picture: Picture) -> None:
    fits, pixels = _fits(), with_alpha(picture)
    header = picture.extra.get("fits", fits.Header()).copy()
    for card in _STALE_CARDS:
        header.remove(card, ignore_missing=True)
    if picture.axes.endswith("S") or picture.alpha is not None:
        pixels = np.moveaxis(pixels, -1, -3)
    pixels = pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels
    fits.PrimaryHDU(pixels, header).writeto(file, output_verify="silentfix+ignore")


def _fits() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise RefusedError("FITS needs Astropy. Install it, as with pip install astropy") from None
    return fits
