"""Writing TIFF by tifffile: plain, or in the manner of ImageJ or OME if the picture came so."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from tvtorch.io import _exif, _ome
from tvtorch.io._picture import Picture, resolution, with_alpha
from tvtorch.io._tiff_read import resigned
from tvtorch.io._tiff_tags import XMP

_DESCRIPTION, _SOFTWARE = 270, 305


def write(file: BinaryIO, pictures: Sequence[Picture], ome: bool = False) -> None:
    first, xml = pictures[0], _ome.renewed(pictures)
    imagej = not ome and not pictures[1:] and fits_imagej(first)
    ome = not imagej and not xml and (ome or "imagej" in first.extra or "Z" in first.spacing)
    large = sum(picture.pixels.nbytes for picture in pictures) > 2**32 - 2**25
    with tifffile.TiffWriter(file, bigtiff=large and not imagej, imagej=imagej, ome=ome) as writer:
        for picture in pictures:
            pixels, axes, options = _samples(picture)
            options |= _tags(picture, with_description=not (imagej or ome or xml))
            if imagej:
                options |= _imagej(picture, axes)
            elif xml:
                options["metadata"] = None
                if picture is first:
                    options["description"] = xml.encode()
            else:
                options["metadata"] = _ome.metadata(picture, axes) if ome else {"axes": axes}
            writer.write(pixels, **({} if imagej else _resolution(picture)) | options)


def write_ome(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    write(file, pictures, ome=True)


def fits_imagej(picture: Picture) -> bool:
    color = picture.axes.endswith("S") or picture.alpha is not None
    return "imagej" in picture.extra and picture.pixels.dtype.char in ("B" if color else "BHhf")


def _samples(picture: Picture) -> tuple[np.ndarray[Any, Any], str, dict[str, Any]]:
    """The values to store, their axes, and the options that say what they mean."""
    extra, values = picture.extra, picture.pixels
    count = values.shape[-1] if picture.axes.endswith("S") else 1
    meaning: Any = "rgb" if count >= 3 and not extra.get("bands") else "minisblack"
    if extra.get("cmyk"):
        meaning = "separated"
    elif extra.get("lab"):
        meaning = extra["lab"]
        values = resigned(values) if meaning == tifffile.PHOTOMETRIC.CIELAB else values
    elif extra.get("inverted") is not None and extra["inverted"] == values.dtype:
        meaning, values = "miniswhite", ~values
    elif extra.get("mosaic") and "CFAPattern" in extra.get("tags", ()):
        meaning = "cfa"
    pixels = np.atleast_2d(with_alpha(replace(picture, pixels=values)))
    axes = picture.axes.removesuffix("S") + "S" * (pixels.ndim > len(picture.axes.rstrip("S")))
    options = {"photometric": meaning, "iccprofile": picture.icc_profile}
    if axes.endswith("S") and values.ndim > 1:
        colors = (
            4 if extra.get("cmyk") else 1 if str(meaning).startswith("minis") else min(count, 3)
        )
        alpha = [] if picture.alpha is None else [extra.get("alpha", "unassalpha")]
        options["planarconfig"] = "contig"
        options["extrasamples"] = ["unspecified"] * (count - colors) + alpha or None
    return pixels, "YX" if values.ndim == 1 else axes, options


def _imagej(picture: Picture, axes: str) -> dict[str, Any]:
    lengths = {"unit": picture.unit, "spacing": picture.spacing.get("Z")}
    metadata = picture.extra["imagej"] | {"axes": axes} | {n: v for n, v in lengths.items() if v}
    metadata = dict(map(_in_ascii, metadata.items()))
    options: dict[str, Any] = {
        "metadata": metadata,
        "resolution": resolution(picture, picture.unit),
    }
    if picture.extra.get("colormap") is not None:
        options["colormap"] = picture.extra["colormap"]
        options |= {"photometric": "palette"} if picture.pixels.dtype == np.uint8 else {}
    return options


def _in_ascii(item: tuple[str, Any]) -> tuple[str, Any]:
    """ImageJ's description is ASCII, with Java's escapes. Its Info has a tag of its own."""

    def escaped(text: str) -> str:
        return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)

    name, value = item
    plain = isinstance(value, str) and name not in ("Info", "Labels")
    return escaped(name), escaped(value) if plain else value


def _resolution(picture: Picture) -> dict[str, Any]:
    unit = picture.unit if picture.unit in (None, "inch") else "cm"
    density, name = resolution(picture, unit), {None: "none", "inch": "inch", "cm": "centimeter"}
    return {"resolution": density, "resolutionunit": name[unit]} if density else {}


def _tags(picture: Picture, with_description: bool) -> dict[str, Any]:
    extra, exif = picture.extra, _exif.parsed(_exif.with_text(picture.extra))
    texts = {int(tag): _exif.raw_text(exif[tag]) for tag in _exif.TEXT_TAGS if tag in exif}
    options: dict[str, Any] = {"software": texts.pop(_SOFTWARE, None)}
    if (description := texts.pop(_DESCRIPTION, None)) and with_description:
        options["description"] = description
    tags = [*extra.get("tags", {}).values(), *((t, "s", 0, v, True) for t, v in texts.items())]
    if extra.get("xmp"):
        tags.append((XMP, "B", len(extra["xmp"]), extra["xmp"], True))
    return options | {"extratags": tags}
