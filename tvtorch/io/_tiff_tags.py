"""What a TIFF says beside its pixels: its tags, and ImageJ's and OME's metadata."""

import re
from dataclasses import replace
from typing import Any

import tifffile
from PIL import Image
from tifffile import RESUNIT

from tvtorch.io import _exif, _ome
from tvtorch.io._picture import Picture, converted, noting

XMP, _NODATA, _DESCRIPTION = 700, 42113, 270
_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm"}
_GEO = (33550, 33922, 34264, 34735, 34736, 34737, 42112, _NODATA, 50844)
# With IPTC's, Photoshop's, the page's name and place, the primaries and the colour filters.
_COPIED = (*_GEO, 33723, 34377, 285, 286, 287, 318, 319, 33421, 33422)
# Of the private tags, these are read in other ways: the profile, EXIF and ImageJ's.
_READ = (34675, 34665, 34853, 50838, 50839, 32997, 32998, *_exif.TEXT_TAGS)
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_IMAGEJ_LENGTHS = ("unit", "yunit", "zunit", "spacing")


def described(picture: Picture, tiff: tifffile.TiffFile, series: Any, unread: list[str]) -> Picture:
    page = series.keyframe
    tags, unit = page.tags, _UNITS.get(page.resolutionunit)
    densities = zip("XY", page.resolution, strict=True) if "XResolution" in tags else ()
    spacing = {axis: 1 / density for axis, density in densities if density > 0}
    private = [t.name for t in tags if t.code > 32767 and t.code not in _COPIED + _READ]
    picture = noting(
        replace(picture, spacing=spacing, unit=unit),
        tags={tag.name: _portable(tag) for tag in tags if tag.code in _COPIED},
        nodata=float(page.nodata) if _NODATA in tags else None,
        unread=unread + [f"the tag {name}" for name in private],
    )
    if series.kind == "ome":
        picture = _ome.described(picture, tiff.ome_metadata or "", tiff.series.index(series))
    elif tiff.is_imagej:
        picture = _imagej(picture, tiff.imagej_metadata or {}, page)
    plain = not (tiff.is_imagej or tiff.is_ome) and page.description != page.shaped_description
    return _exif.described(picture, _as_exif(tiff, page, plain), tags.valueof(XMP))


def _portable(tag: Any) -> tuple[Any, ...]:
    """The tag as tifffile writes it, free of its file's byte order."""
    code, kind, count, content, _ = tag.astuple()
    if isinstance(tag.value, bytes):
        return code, "B", len(content), content, True
    return code, kind, count, content if len(content) == count else tag.value, True


def _imagej(picture: Picture, metadata: dict[str, Any], page: Any) -> Picture:
    metadata = {n: v if n in ("Info", "Labels") else _unescaped(v) for n, v in metadata.items()}
    unit, lengths = metadata.get("unit", picture.unit), dict(picture.spacing)
    lengths |= {"Z": abs(float(metadata["spacing"]))} if metadata.get("spacing") else {}
    units = {axis: metadata.get(f"{axis.lower()}unit", unit) for axis in lengths}
    spacing = {axis: converted(length, units[axis], unit) for axis, length in lengths.items()}
    lost = [f"its step along {axis}, in {units[axis]}" for axis in lengths if not spacing[axis]]
    kept = {n: value for n, value in metadata.items() if n not in _IMAGEJ_LAYOUT + _IMAGEJ_LENGTHS}
    picture = replace(picture, spacing={a: n for a, n in spacing.items() if n}, unit=unit)
    return noting(
        picture, imagej=kept, colormap=page.colormap, unread=picture.extra["unread"] + lost
    )


def _unescaped(value: Any) -> Any:
    """ImageJ writes what is not ASCII as Java's escapes."""
    if not isinstance(value, str):
        return value
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), value)


def _as_exif(tiff: tifffile.TiffFile, page: Any, with_description: bool) -> Image.Exif:
    exif = Image.Exif()
    for tag in page.tags:
        wanted = tag.code in _exif.TEXT_TAGS and (tag.code != _DESCRIPTION or with_description)
        if wanted and (text := tag.astuple()[3].rstrip(b"\0")) != b"tifffile.py":
            exif.setdefault(tag.code, text)
    if "Orientation" in page.tags:
        exif[274] = int(page.tags.valueof("Orientation"))
    if any(directory in page.tags for directory in _exif.DIRECTORIES):
        with Image.open(tiff.filehandle.path) as image:
            for directory in _exif.DIRECTORIES:
                if values := image.getexif().get_ifd(directory):
                    exif[directory] = values
    return exif
