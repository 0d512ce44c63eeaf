"""FITS, by Astropy. What is not a science image is carried over as it is."""

import gzip
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from tvtorch.io._picture import (
    Picture,
    RefusedError,
    check_size,
    converted,
    optional,
    unlabelled,
    with_alpha,
)

# These describe the stored numbers, which are written anew.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
# The names that pipelines give to errors, flags, weights and the like.
_COMPANION = re.compile(
    r"(ERR|DQ|I?VAR|WHT|WEIGHT|MASK|UNC|STAT|SIG|RMS|QUAL|FLAG|BPM|CON|CTX|SAMP|TIME|AREA|EXP"
    r"|PSF|WCSDVARR|D2IMARR|WAVE|BKG|COV).*|.*[_.](ERR|DQ|VAR|WHT|MASK)"
)
_DAMAGE = "(?s).*(truncated|Error validating header|Missing padding)"


def read(path: Path, max_pixels: int) -> list[Picture]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _DAMAGE)
        with _fits().open(path, memmap=False, decompress_in_memory=True) as opened:
            units = list(opened)
            images = [i for i, unit in enumerate(units) if unit.is_image and unit.shape]
            for i in images:
                check_size(units[i].shape, max_pixels)
            for unit in units:
                _ = unit.data  # Read it while the file is open.
    if not images:
        raise RefusedError("it holds no image. Give a FITS file that has one")
    pictures = []
    for i in images:
        unit, header = units[i], units[i].header.copy()
        name = unit.name + (f",{unit.ver}" if unit.ver > 1 else "")
        cards = {**units[0].header, **header}
        extra = {
            "fits": header,
            "units": units if units[1:] else None,
            "index": i,
            "name": name or str(i),
            "companion": len(unit.shape) < 2 or bool(_COMPANION.fullmatch(unit.name.upper())),
            "mosaic": len(unit.shape) == 2 and _is_mosaic(cards),
            "unlabelled": True,
        }
        pictures.append(_measured(unlabelled(unit.data, extra=extra), cards))
    return pictures


def write(file: BinaryIO, pictures: Sequence[Picture], packed: bool = False) -> None:
    fits = _fits()
    units = list(pictures[0].extra.get("units") or [None] * len(pictures))
    for i, picture in enumerate(pictures):
        index, (pixels, header) = picture.extra.get("index", i), _stored(picture)
        if packed:
            # Without a quantisation level, floats too are kept exactly.
            unit = fits.CompImageHDU(pixels, header, compression_type="GZIP_2", quantize_level=0)
        else:
            unit = (fits.ImageHDU if index else fits.PrimaryHDU)(pixels, header)
        units[index] = unit
    if not isinstance(units[0], fits.PrimaryHDU):
        units.insert(0, fits.PrimaryHDU())
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")


def write_packed(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    write(file, pictures, packed=True)


def write_gzipped(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    with gzip.GzipFile("", "wb", 6, file) as zipped:
        write(cast(BinaryIO, zipped), pictures)


def _stored(picture: Picture) -> tuple[np.ndarray[Any, Any], Any]:
    pixels, header = with_alpha(picture), picture.extra.get("fits", _fits().Header()).copy()
    for card in _STALE_CARDS:
        header.remove(card, ignore_missing=True)
    if picture.axes.endswith("S") or picture.alpha is not None:
        pixels = np.moveaxis(pixels, -1, -3)
    if "fits" not in picture.extra:
        for number, axis in enumerate("XYZ", 1):
            length = converted(picture.spacing.get(axis, 0), picture.unit, "um")
            if length and (axis != "Z" or picture.axes.endswith("ZYX")):
                header[f"CDELT{number}"], header[f"CUNIT{number}"] = length, "um"
    return pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels, header


def _is_mosaic(cards: dict[str, Any]) -> bool:
    patterns = (str(cards.get(name, "")).strip().upper() for name in ("BAYERPAT", "COLORTYP"))
    return any(re.fullmatch("[RGB]{4}|[CMYG]{4}|TRUE", pattern) for pattern in patterns)


def _measured(picture: Picture, cards: dict[str, Any]) -> Picture:
    """With the pixel size of its world coordinates, or of a card for it. Angles are arcsec."""

    def number(name: str) -> float:
        return float(cards[name]) if isinstance(cards.get(name), int | float) else 0.0

    spacing, unit = {}, str(cards.get("CUNIT1", "deg")).strip()
    for i, axis in enumerate("XYZ"[: picture.pixels.ndim], 1):
        turned = np.hypot(number(f"PC1_{i}"), number(f"PC2_{i}")) or 1
        length = (
            np.hypot(number(f"CD1_{i}"), number(f"CD2_{i}")) or abs(number(f"CDELT{i}")) * turned
        )
        own = str(cards.get(f"CUNIT{i}", "deg" if i < 3 else "")).strip()
        # A step of exactly 1 with no unit is a placeholder.
        if length and (length != 1 or "CUNIT1" in cards) and (same := converted(length, own, unit)):
            spacing[axis] = float(same)
    if unit == "deg" and spacing:
        spacing, unit = {axis: 3600 * length for axis, length in spacing.items()}, "arcsec"
    for name in ("PIXSCALE", "PIXELSCL", "SECPIX", "PIXSCAL1", "SECPIX1"):
        if not spacing and number(name) > 0:
            spacing, unit = dict.fromkeys("XY", number(name)), "arcsec"
    return replace(picture, spacing=spacing, unit=unit) if spacing else picture


def _fits() -> Any:
    return optional("astropy.io.fits", "FITS", "fits")
