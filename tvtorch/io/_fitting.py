"""Making a picture fit a format: converted, or refused with the cause, and what is lost named."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tifffile import EXTRASAMPLE

from tvtorch._inputs.containers import quantized
from tvtorch._photo.tone import to_srgb
from tvtorch.io import _exif, _tiff_write
from tvtorch.io._formats import Format
from tvtorch.io._photo import SEGMENT
from tvtorch.io._picture import Picture, alpha_split_off, color_codes, converted, white_of

# By their key in a picture's ``extra``.
_PARTS = {
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "comment": "the comment",
    "colormap": "the colour table",
    "imagej": "ImageJ's metadata",
    "ome": "OME's metadata",
    "store_xml": "OME's metadata",
    "attributes": "the Zarr attributes",
    "fits": "the FITS header",
    "units": "the other FITS extensions",
}


def fitted(picture: Picture, dtype: np.dtype, target: Format) -> Picture:
    """The picture as it will be stored. Its pixels may be floats that stand for this type."""
    if picture.extra.get("unlabelled") and (target.types or "tags" in target.holds):
        picture = _labelled(picture, flat=bool(target.types))
    for key, name in (("cmyk", "CMYK"), ("lab", "Lab colour")):
        if picture.extra.get(key) and key not in target.holds and target.types:
            raise ValueError(f"{target.name} cannot hold {name}. Write a TIFF.")
    if picture.extra.get("lab") and picture.extra["white"] not in (None, white_of(dtype)):
        raise ValueError("Lab colour has its zero in the middle of its type. Keep the type.")
    if picture.alpha is not None:
        picture = _with_alpha_for(picture, dtype, target)
    if picture.extra.get("raw") and target.types:
        # These formats are for looking at, so the light is developed.
        values = to_srgb(torch.tensor(picture.pixels / np.float32(65535)).clamp(0, 1)).numpy()
        dtype = dtype if dtype.name in target.types else np.dtype(np.uint8)
        picture = replace(picture, pixels=values * white_of(dtype))
    picture = replace(picture, pixels=quantized(picture.pixels, dtype))
    if picture.extra.get("rgba"):
        picture = alpha_split_off(picture)
    return _flat(picture, target) if target.types else picture


def losses(picture: Picture, target: Format) -> list[str]:
    """The names of what the picture has, and the format will not."""
    extra, holds = picture.extra, set(target.holds)
    if not _tiff_write.fits_imagej(picture) or target.name == "OME-TIFF":
        holds -= {"imagej", "colormap"}
    if target.name == "JPEG" and len(extra.get("xmp") or "") >= SEGMENT:
        holds.remove("xmp")
    if target.name == "FITS" and not picture.axes.endswith("ZYX"):
        holds.remove("depth")
    lost = [name for key, name in _PARTS.items() if key not in holds and _has(extra.get(key))]
    lost += [f"the tag {name}" for name in extra.get("tags", ()) if "tags" not in holds]
    known = [*_exif.KEYWORDS] * ("exif" in holds) + ["Comment"] * ("comment" in holds)
    lost += [
        f"the text {k}" for k in extra.get("text", ()) if "text" not in holds and k not in known
    ]
    if "tags" in holds and set(_exif.DIRECTORIES) & set(_exif.parsed(extra.get("exif"))):
        lost.append("EXIF's camera settings and position")
    for name, value in extra.get("variables", {}).items():
        unfit = "variables" not in holds or (
            target.name == "NPZ" and np.asarray(value).dtype.hasobject
        )
        lost += [f"the variable {name}"] * (
            unfit and name not in extra.get("images", [extra["name"]])
        )
    lengths = "spacing" in holds and (converted(1, picture.unit, "m") or "tags" in holds)
    measured = picture.unit is not None and picture.spacing and "fits" not in extra
    meanings = {
        "the colour profile": picture.icc_profile and "profile" not in holds,
        "the gamma": "gamma" not in holds and abs(extra.get("gamma", 0.4545) - 0.4545) > 0.01,
        "the tags of its colour space and tone curve": color_codes(picture) and "cicp" not in holds,
        "the pixel size": measured and not lengths,
        "the step in depth": measured and "Z" in picture.spacing and "depth" not in holds,
        "that the samples are CMYK": extra.get("cmyk") and "cmyk" not in holds,
        "that the samples are Lab": extra.get("lab") and "lab" not in holds,
        "that it is a colour mosaic": extra.get("mosaic") and target.types,
    }
    return [*extra.get("unread", ()), *lost, *(name for name, lost in meanings.items() if lost)]


def spoilage(values: np.ndarray[Any, Any], dtype: np.dtype) -> str | None:
    """What storing the values in this type does to them, if that is more than rounding."""
    if values.dtype == dtype or values.dtype == bool or dtype.kind not in "iuf":
        return None
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    finite = values if np.isfinite(values).all() else values[np.isfinite(values)]
    low, high = (float(f(finite)) if finite.size else 0.0 for f in (np.min, np.max))
    least, most = float(limits.min) - 0.5, float(limits.max) + 0.5
    if low < least or high > most:
        count = np.count_nonzero((finite < np.float64(least)) | (finite > np.float64(most)))
        return (
            f"{count:,} of {values.size:,} values do not fit {dtype}, and are clipped: they run "
            f"from {low:.6g} to {high:.6g}. To keep them, write a TIFF and set dtype to float32."
        )
    if dtype.kind != "f" and 0 < high - low < 2 and (finite != np.rint(finite)).any():
        return (
            f"The values run from {low:.3g} to {high:.3g}, and rounding to {dtype} leaves hardly "
            "any levels. Scale them first, or write a TIFF and set dtype to float32."
        )
    return None


def _has(value: Any) -> bool:
    return value is not None and len(value) > 0


def _labelled(picture: Picture, flat: bool) -> Picture:
    """Three planes are colour if they come last, or if the format could hold nothing else."""
    pixels = picture.pixels.squeeze() if flat and picture.pixels.ndim > 2 else picture.pixels
    if flat and pixels.ndim == 3 and len(pixels) == 3 != pixels.shape[2]:
        pixels = np.moveaxis(pixels, 0, -1)
    if pixels.shape[2:] == (3,) and (flat or min(pixels.shape[:2]) > 4):
        return replace(picture, pixels=pixels, axes="YXS")
    return replace(picture, pixels=pixels, axes=picture.axes[picture.pixels.ndim - pixels.ndim :])


def _with_alpha_for(picture: Picture, dtype: np.dtype, target: Format) -> Picture:
    assert picture.alpha is not None
    pixels, alpha = picture.pixels, picture.alpha
    cover = alpha / white_of(alpha.dtype)
    if picture.extra.get("alpha") == EXTRASAMPLE.ASSOCALPHA and "premultiplied" not in target.holds:
        pixels = np.divide(pixels, cover, out=np.zeros(pixels.shape), where=cover > 0)
    alpha = alpha if alpha.dtype == dtype else quantized(cover * white_of(dtype), dtype)
    return replace(picture, pixels=pixels, alpha=alpha)


def _flat(picture: Picture, target: Format) -> Picture:
    pixels, name = picture.pixels, target.name
    shape = picture.extra.get("whole_shape", pixels.shape)  # A trial writes only a corner.
    if picture.axes == "YXS" and pixels.shape[2] == 1 and picture.alpha is None:
        picture = replace(picture, pixels=(pixels := pixels[..., 0]), axes="YX")
    if picture.axes not in ("YX", "YXS"):
        raise ValueError(
            f"{name} cannot hold an image of shape {shape} with axes {picture.axes}. Write a TIFF."
        )
    colors = (4,) if picture.extra.get("cmyk") else (3,)
    if pixels.ndim == 3 and (pixels.shape[2:] != colors or picture.extra.get("bands")):
        raise ValueError(f"{name} cannot hold {shape[-1]} bands that are not RGB. Write a TIFF.")
    if picture.alpha is not None and ("alpha" not in target.holds or picture.extra.get("cmyk")):
        raise ValueError(f"{name} cannot hold an alpha channel. Write a PNG or a TIFF.")
    if pixels.dtype.name not in target.types:
        raise ValueError(
            f"{name} cannot hold {pixels.dtype} values. Write a TIFF, or, if the values are in its "
            f"range, set dtype to {' or '.join(target.types)}."
        )
    return picture
