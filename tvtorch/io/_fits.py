"""FITS, by Astropy. What is not a science image is carried over as it is."""

import gzip
import io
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
# The words by which pipelines name errors, flags, weights and the like. A name is cut into words at
# anything but a letter, so that SCI_ERR and ERR2 have one, and CONTINUUM and SIGNAL have none.
_COMPANION = re.compile(
    r"ERR(ORS?|S)?|DQ|(I|INV|INVERSE)?VAR(IANCE)?|WHT|WGT|WEIGHTS?|(BIT|PIX|AND|OR)?MA?SKS?|BPM"
    r"|UNC(ERT(AINTY|AINTIES)?)?|STAT|SIG(MA)?|STD(DEV)?|RMS|NOISE|QUAL(ITY)?|FLAGS?|BADPIX|CON"
    r"|CTX|CONTEXT|SAMP|TIME|AREA|EXP(OSURE|TIME)?|PSF|WCSDVARR|IMARR|WAVE(LENGTHS?)?|BKG(ND|D)?"
    r"|BACKGROUND|COV(ERAGE|AR(IANCE)?)?|SEG(MENTATION)?"
)
_LINEAR_WCS = re.compile(r"(CD|PC)\d+_\d+|PC\d{6}|(CDELT|CROTA)\d")
_BLOCK = 2880
_DAMAGE = "(?s).*(truncated|Error validating header|Missing padding)"


def read(path: Path, max_pixels: int) -> list[Picture]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _DAMAGE)
        with _fits().open(path, memmap=False, decompress_in_memory=True) as opened:
            units = list(opened)
            images = [i for i, unit in enumerate(units) if unit.is_image and unit.shape]
            for i in images:
                check_size(units[i].shape, max_pixels)
            for i in images:
                _ = units[i].data  # Read it while the file is open.
            stored = _as_stored(path, [unit.fileinfo() for unit in units]) if units[1:] else None
    if not images:
        raise RefusedError("it holds no image. Give a FITS file that has one")
    names = [(u.name or str(i)) + f",{u.ver}" * (u.ver > 1) for i, u in enumerate(units)]
    pictures = []
    for i in images:
        unit, header = units[i], units[i].header.copy()
        cards = {**units[0].header, **header}
        extra = {
            "fits": header,
            "units": stored,
            "index": i,
            "name": names[i],
            "contents": [name for j, name in enumerate(names) if j or j in images],
            "companion": len(unit.shape) < 2 or _is_companion(unit.name),
            "mosaic": len(unit.shape) == 2 and _is_mosaic(cards),
            "pattern": _pattern(cards, unit.shape),
            "unlabelled": True,
        }
        pictures.append(_measured(unlabelled(unit.data, extra=extra), cards))
    return pictures


def write(file: BinaryIO, pictures: Sequence[Picture], packed: bool = False) -> None:
    """The other units are copied byte for byte. Packing them again would round them again."""
    units = list(pictures[0].extra.get("units") or [b""] * len(pictures))
    for i, picture in enumerate(pictures):
        index = picture.extra.get("index", i)
        units[index] = _encoded(picture, index == 0, packed, extended=len(units) > 1)
    for unit in units:
        file.write(unit)


def _encoded(picture: Picture, first: bool, packed: bool, extended: bool) -> bytes:
    fits, (pixels, header), content = _fits(), _stored(picture), io.BytesIO()
    if packed:
        # Without a quantisation level, floats too are kept exactly.
        unit = fits.CompImageHDU(pixels, header, compression_type="GZIP_2", quantize_level=0)
    else:
        unit = (fits.PrimaryHDU if first else fits.ImageHDU)(pixels, header)
    units = [unit] if first and not packed else [fits.PrimaryHDU(), unit]
    if extended:
        units[0].header.set("EXTEND", True, after=f"NAXIS{units[0].header['NAXIS'] or ''}")
    fits.HDUList(units).writeto(content, output_verify="silentfix+ignore")
    return content.getvalue()[0 if first else _BLOCK :]


def _as_stored(path: Path, places: Sequence[dict[str, Any]]) -> list[bytes]:
    content = path.read_bytes()
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    units = [content[at["hdrLoc"] : at["datLoc"] + at["datSpan"]] for at in places]
    if len(content) < places[-1]["datLoc"] + places[-1]["datSpan"]:
        raise ValueError("it ends too soon")
    return units


def _is_companion(name: str) -> bool:
    words = [word for word in re.findall("[A-Z]+", name.upper()) if word not in ("MAP", "IMAGE")]
    # The last word says what a unit is: SKY_MASK is a mask, and PSF_SUBTRACTED is an image.
    qualified = words[1:] and words[0] in ("ERR", "VAR", "DQ", "MASK", "WHT")
    return bool(words and (qualified or _COMPANION.fullmatch(words[-1].removesuffix("MAP"))))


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


def _pattern(cards: dict[str, Any], shape: tuple[int, ...]) -> str | None:
    """The filters at the first stored pixels. The card has those at the top of the picture."""
    letters = str(cards.get("BAYERPAT", "")).strip().upper()
    if not re.fullmatch("[RGB]{4}", letters) or len(shape) < 2:
        return None
    down, across = (int(cards.get(name) or 0) for name in ("YBAYROFF", "XBAYROFF"))
    down += (shape[-2] - 1) * (str(cards.get("ROWORDER")).strip() == "BOTTOM-UP")
    return "".join(letters[(i + down) % 2 * 2 + (j + across) % 2] for i, j in np.ndindex(2, 2))


def _measured(picture: Picture, cards: dict[str, Any]) -> Picture:
    """With the pixel size of its world coordinates, or of a card for it. Angles are arcsec."""

    def number(name: str) -> float:
        return float(cards[name]) if isinstance(cards.get(name), int | float) else 0.0

    spacing, unit = {}, str(cards.get("CUNIT1", "deg")).strip()
    steps = _pixel_scales(cards, picture.pixels.ndim)
    for i, (axis, length) in enumerate(zip("XYZ", steps, strict=False), 1):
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


def _pixel_scales(cards: dict[str, Any], ndim: int) -> list[float]:
    """In the header's own units. Astropy gets only the linear part, which needs no other unit."""
    linear = {
        n: v for n, v in cards.items() if _LINEAR_WCS.fullmatch(n) and type(v) in (int, float)
    }
    if not linear:
        return []
    wcs = optional("astropy.wcs", "FITS", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about cards that it has mended.
        try:
            matrix = wcs.WCS(_fits().Header(linear)).pixel_scale_matrix
        except ValueError:
            return []
    stated = [any(re.fullmatch(rf"CDELT{i}|CD\d+_{i}|PC\d+_{i}", n) for n in linear) for i in "123"]
    lengths = (
        np.linalg.norm(matrix[:2, :2], axis=0).tolist() + np.abs(matrix.diagonal())[2:].tolist()
    )
    return [length * known for length, known in zip(lengths[:ndim], stated, strict=False)]


def _fits() -> Any:
    return optional("astropy.io.fits", "FITS", "fits")
