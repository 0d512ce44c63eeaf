"""Reading TIFF by tifffile: all of its data or none, and what its samples mean."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from tvtorch._warnings import warn
from tvtorch.io import _camera, _tiff_tags
from tvtorch.io._picture import Picture, RefusedError, alpha_split_off, check_size, noting

_DNG_VERSION = 50706
_MISSING = re.compile(
    r"invalid (page |value )?offset|corrupted (tag list|file)|missing|failed to (reshape|read \d)"
    r"|index out of range|invalid TiffData|(frames|segments), got|incompletely|circular|subset"
    r"|incorrect (Strip|Tile)|could not read all"
)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_KNOWN = (
    "MINISWHITE",
    "MINISBLACK",
    "RGB",
    "PALETTE",
    "SEPARATED",
    "YCBCR",
    "CIELAB",
    "ICCLAB",
    "CFA",
)


def read(path: Path, max_pixels: int) -> list[Picture]:
    with _faults_raised(), tifffile.TiffFile(path) as tiff:
        if _DNG_VERSION in tiff.pages.first.tags:
            return _camera.read_raw(path, max_pixels)
        parts = [s for s in tiff.series if not s.keyframe.is_reduced and not s.keyframe.is_mask]
        parts = parts or tiff.series
        if tiff.is_imagej and not tiff.is_ome and parts[0].kind == "generic":
            raise ValueError("its pages are not those that its ImageJ header lists")
        # Pages that were appended one at a time are a stack, and OME's images are not.
        alike = len({(part.shape, part.dtype) for part in parts}) == 1 and parts[0].kind != "ome"
        groups = [parts] if alike else [[part] for part in parts]
        smaller = len(parts) < len(tiff.series) or any(part.is_pyramidal for part in parts)
        unread = ["its previews, masks and smaller levels"] * smaller
        return [
            _tiff_tags.described(_picture(tiff, group, max_pixels), tiff, group[0], unread)
            for group in groups
        ]


@contextmanager
def _faults_raised() -> Iterator[None]:
    """Where data is missing, tifffile only logs it, and gives zeros or fewer pages."""
    logger, messages = logging.getLogger("tifffile"), []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(re.sub(r"<[^>]*> ?", "", record.getMessage()))
        return False

    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)
    for message in messages:
        if absent := re.search(r"OME series failed to read ('[^']*')", message):
            raise RefusedError(
                f"part of it is in {absent[1]}, which is missing. Put that beside it"
            )
    for message in dict.fromkeys(messages):
        if _MISSING.search(message):
            raise ValueError(f"part of it is missing: {message}")
        warn(f"A TIFF has a flaw that leaves its pixels whole: {message}")


def _picture(tiff: tifffile.TiffFile, parts: list[Any], max_pixels: int) -> Picture:
    first, page = parts[0], parts[0].keyframe
    meaning = getattr(page.photometric, "name", str(page.photometric))
    if meaning not in _KNOWN:
        raise RefusedError(f"its samples are {meaning}, which cannot be read. Convert it to RGB")
    # ImageJ's palette is only a way to show the values.
    palette = meaning == "PALETTE" and not tiff.is_imagej and page.colormap is not None
    check_size((*[len(parts)] * (len(parts) > 1), *first.shape, *[3] * palette), max_pixels)
    pixels, axes = first.asarray(), first.axes
    if len(parts) > 1:
        pixels, axes = np.stack([pixels, *(part.asarray() for part in parts[1:])]), "I" + axes
    if "S" in axes:
        pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
    if palette:
        pixels = _looked_up(pixels if "S" in axes else pixels[..., None], page)
        axes = axes.removesuffix("S") + "S"
    elif isinstance(page.bitspersample, int) and page.bitspersample < 8:
        pixels = pixels * np.uint8(255 // (2**page.bitspersample - 1))
    if not {"Y", "X"} <= set(axes):
        pixels, axes = np.atleast_2d(pixels), "Q" * (pixels.ndim - 2) + "YX"

    picture = Picture(pixels, axes, None, page.iccprofile)
    alphas = [i for i, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    if alphas and axes.endswith("S"):
        picture = alpha_split_off(picture, alphas[0] - len(page.extrasamples))
        picture = noting(picture, alpha=page.extrasamples[alphas[0]])
    return _interpreted(picture, page, 8 * pixels.itemsize if palette else page.bitspersample)


def _looked_up(samples: np.ndarray[Any, Any], page: Any) -> np.ndarray[Any, Any]:
    """The first sample's colours, and then the other samples. 8 bits serve if they lose nothing."""
    colors, bits = page.colormap.T.astype(np.uint16), page.bitspersample
    high, low = colors >> 8, colors & 255
    shallow = not high.any() or not low.any() or (high == low).all()
    if shallow and (bits <= 8 or samples.shape[-1] == 1):
        colors = np.maximum(high, low).astype(np.uint8)
    elif shallow:
        colors = np.maximum(high, low) * np.uint16(257)
    others = np.rint(samples[..., 1:] * (np.iinfo(colors.dtype).max / (2**bits - 1)))
    return np.concatenate([colors[samples[..., 0].astype(int)], others.astype(colors.dtype)], -1)


def _interpreted(picture: Picture, page: Any, bits: Any) -> Picture:
    """With values that grow with the light, and have no jump in their range."""
    pixels, meaning = picture.pixels, page.photometric
    top = 2 ** max(bits, 8) - 1 if pixels.dtype.kind == "u" and isinstance(bits, int) else None
    extra = {
        "cmyk": meaning == PHOTOMETRIC.SEPARATED,
        "lab": meaning in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB) and meaning,
        "mosaic": meaning == PHOTOMETRIC.CFA,
        "bands": meaning in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
        and "S" in picture.axes,
        "white": top,
    }
    if meaning == PHOTOMETRIC.MINISWHITE:
        pixels = ~pixels if pixels.dtype.kind == "i" else (top or 1) - pixels
        extra["inverted"] = pixels.dtype if top in (255, 65535) else None
    elif meaning == PHOTOMETRIC.CIELAB:
        pixels = resigned(pixels)
    elif meaning == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
        if top != 255 or pixels.shape[-1] != 3:
            raise RefusedError("its samples are YCbCr of more than 8 bits. Convert it to RGB")
        matrix = [[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]]
        pixels = np.rint((pixels - np.array([0, 128, 128])) @ matrix).clip(0, 255).astype(np.uint8)
    return noting(replace(picture, pixels=pixels), **extra)


def resigned(lab: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Between CIELAB's signed a and b, and the same offset by half their range."""
    if lab.dtype.kind != "u" or lab.ndim < 3:
        return lab
    lab = lab.copy()
    lab[..., 1:3] ^= lab.dtype.type(1 << 8 * lab.itemsize - 1)
    return lab
