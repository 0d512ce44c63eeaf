"""What a file has to say of a result that has finer pixels than it, or has colours for a mosaic.

Pixel ``i`` of the file is pixel ``factor · i`` of the result, and all coordinates follow that.
"""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np

from tvtorch.io import _exif
from tvtorch.io._picture import Picture, noting
from tvtorch.io._stores import multiscales_of

_PIXEL_SIZES = re.compile(r"PIXSCALE|PIXELSCL|SECPIX[12]?|PIXSCAL[12]|[XY]PIXSZ")
_OF_MOSAICS = ("BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF")
# GeoTIFF's tags, and the key and value by which a raster's coordinates count pixels' centres.
_SCALE, _TIEPOINTS, _TRANSFORM, _KEYS = 33550, 33922, 34264, 34735
_PIXEL_IS_POINT = (1025, 0, 1, 2)


def enlarged(picture: Picture, factor: int) -> Picture:
    """A model for the result. Its pixels are only a shape and a type."""
    rows, columns = picture.axes.index("Y"), picture.axes.index("X")
    shape = [
        n * (factor if i in (rows, columns) else 1) for i, n in enumerate(picture.pixels.shape)
    ]
    alpha, extra = picture.alpha, dict(picture.extra)
    for axis in () if alpha is None else (rows, columns):
        nearest = (np.arange(shape[axis]) + factor // 2) // factor
        alpha = np.take(np.asarray(alpha), nearest, axis, mode="clip")
    if "fits" in extra:
        extra["fits"] = _finer_header(extra["fits"], factor)
    if extra.get("tags"):
        extra["tags"] = _finer_geotiff(extra["tags"], factor)
    if "zarr_format" in extra:
        extra["attributes"] = _finer_zarr(extra["attributes"], factor, rows, columns)
    spacing = {a: length / factor if a in "YX" else length for a, length in picture.spacing.items()}
    pixels = np.broadcast_to(np.zeros((), picture.pixels.dtype), shape)
    result = replace(picture, pixels=pixels, alpha=alpha, spacing=spacing, extra=extra)
    return _exif.with_own_size(result, factor)


def in_color(picture: Picture) -> Picture:
    """A model for the RGB image that a mosaic gives."""
    if "S" in picture.axes or "C" in picture.axes:
        raise ValueError("It has channels already, so it is no mosaic. Leave --mosaic out.")
    extra: dict[str, Any] = dict(picture.extra) | {"mosaic": False, "unlabelled": False}
    extra["tags"] = {n: tag for n, tag in extra.get("tags", {}).items() if "CFA" not in n}
    if "fits" in extra:
        extra["fits"] = extra["fits"].copy()
        for name in _OF_MOSAICS:
            extra["fits"].remove(name, ignore_missing=True)
    # These describe one channel, and cannot be made to describe three.
    described = [key for key in ("ome", "store_xml", "zarr_format", "imagej") if key in extra]
    for key in [*described, *["attributes", "colormap"] * bool(described)]:
        extra.pop(key, None)
    unread = [*extra.get("unread", ()), *["the metadata of its one channel"] * bool(described)]
    pixels = np.broadcast_to(np.zeros((), picture.pixels.dtype), (*picture.pixels.shape, 3))
    alpha = None if picture.alpha is None else picture.alpha[..., None]
    result = replace(picture, pixels=pixels, axes=picture.axes + "S", alpha=alpha, extra=extra)
    return noting(result, unread=unread)


def _finer_header(header: Any, factor: int) -> Any:
    """FITS counts pixels from 1. The cards of a further system of coordinates end in a letter."""
    finer = header.copy()
    for letter in {
        name[6:] for name in header if re.fullmatch(r"(CTYPE|CRVAL|CDELT)[12][A-Z]?", name)
    }:
        has_matrix = any(re.fullmatch(rf"CD\d_\d{letter}", name) for name in header)
        for axis in "12":
            finer.setdefault(f"CRPIX{axis}{letter}", 0.0)
            if not has_matrix:
                finer.setdefault(f"CDELT{axis}{letter}", 1.0)
    for name, value in list(finer.items()):
        if type(value) not in (int, float):
            continue
        if re.fullmatch(r"CRPIX[12][A-Z]?", name):
            finer[name] = (value - 1) * factor + 1
        elif re.fullmatch(r"(CDELT[12]|CD\d_[12])[A-Z]?", name) or _PIXEL_SIZES.fullmatch(name):
            finer[name] = value / factor
        elif distortion := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", name):
            finer[name] = value * factor ** (1.0 - sum(map(int, distortion.groups())))
    return finer


def _finer_geotiff(tags: dict[str, Any], factor: int) -> dict[str, Any]:
    keys = next((np.reshape(tag[3], (-1, 4)) for tag in tags.values() if tag[0] == _KEYS), ())
    centre = 0.0 if any(tuple(key) == _PIXEL_IS_POINT for key in keys) else 0.5
    shift = centre * (1 - factor)  # A place p in the file is factor · p + shift in the result.
    finer = dict(tags)
    for name, (code, kind, count, content, once) in tags.items():
        if code not in (_SCALE, _TIEPOINTS, _TRANSFORM):
            continue
        values = np.array(content, float).ravel()
        if code == _SCALE:
            values[:2] /= factor
        elif code == _TIEPOINTS:
            values.reshape(-1, 6)[:, :2] = factor * values.reshape(-1, 6)[:, :2] + shift
        else:
            matrix = values.reshape(4, 4)
            matrix[:, :2] /= factor
            matrix[:, 3] -= shift * matrix[:, :2].sum(1)
        finer[name] = code, kind, count, tuple(values.tolist()), once
    return finer


def _finer_zarr(attributes: dict[str, Any], factor: int, *axes: int) -> dict[str, Any]:
    attributes = copy.deepcopy(attributes)
    for step in multiscales_of(attributes)[0]["datasets"][0].get("coordinateTransformations", ()):
        for axis in axes if "scale" in step else ():
            step["scale"][axis] /= factor
    return attributes
