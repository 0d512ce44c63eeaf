"""EXIF and XMP, in which a photograph's credits and settings travel between formats."""

import re
from collections.abc import Mapping
from typing import Any

from PIL import ExifTags, Image

from tvtorch.io._picture import Picture, noting, upright

_TAG = ExifTags.Base
# PNG's keywords that have a tag in EXIF and TIFF.
KEYWORDS = {
    "Description": _TAG.ImageDescription,
    "Author": _TAG.Artist,
    "Copyright": _TAG.Copyright,
    "Title": _TAG.DocumentName,
    "Software": _TAG.Software,
}
TEXT_TAGS = (*KEYWORDS.values(), _TAG.Make, _TAG.Model, _TAG.DateTime, _TAG.HostComputer)
_SIDEWAYS = (5, 6, 7, 8)
DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)


def described(picture: Picture, exif: Image.Exif, xmp: bytes | str | None) -> Picture:
    """The picture upright, with metadata that no longer asks for it to be turned."""
    orientation = exif.pop(_TAG.Orientation, 1)
    xmp = xmp.encode() if isinstance(xmp, str) else xmp
    xmp = xmp and re.sub(rb"""(tiff:Orientation(=["']|>))\d""", rb"\g<1>1", xmp)
    camera = picture.extra.get("camera") or _TAG.Make in exif or _TAG.Model in exif
    if orientation in _SIDEWAYS and _TAG.XResolution in exif and _TAG.YResolution in exif:
        across, down = exif[_TAG.XResolution], exif[_TAG.YResolution]
        exif[_TAG.XResolution], exif[_TAG.YResolution] = down, across
    picture = noting(picture, exif=_encoded(exif), xmp=xmp, camera=camera)
    return with_own_size(upright(picture, orientation))


def with_own_size(picture: Picture, factor: int = 1) -> Picture:
    """The picture with its present size in EXIF and XMP, and a resolution so many times as high."""
    width, height = (picture.pixels.shape[picture.axes.index(axis)] for axis in "XY")
    content, xmp = picture.extra.get("exif"), picture.extra.get("xmp")
    exif = parsed(content)
    settings = exif.get_ifd(ExifTags.IFD.Exif) if ExifTags.IFD.Exif in exif else {}
    for tag in (_TAG.XResolution, _TAG.YResolution):
        if factor > 1 and tag in exif:
            exif[tag] = float(exif[tag]) * factor
            content = _encoded(exif)
    for directory, tag, name, side in (
        (exif, _TAG.ImageWidth, b"tiff:ImageWidth", width),
        (exif, _TAG.ImageLength, b"tiff:ImageLength", height),
        (settings, _TAG.ExifImageWidth, b"exif:PixelXDimension", width),
        (settings, _TAG.ExifImageHeight, b"exif:PixelYDimension", height),
    ):
        if directory.get(tag, side) != side:
            directory[tag] = side
            content = _encoded(exif)
        xmp = xmp and re.sub(b"(" + name + rb"""(=["']|>))\d+""", rb"\g<1>%d" % side, xmp)
    return noting(picture, exif=content, xmp=xmp)


def parsed(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    if content:
        exif.load(content)
    return exif


def with_text(extra: Mapping[str, Any]) -> bytes | None:
    """The picture's EXIF, with those of PNG's texts that it has a tag for."""
    exif = parsed(extra.get("exif"))
    for keyword, text in extra.get("text", {}).items():
        if keyword in KEYWORDS:
            exif.setdefault(KEYWORDS[keyword], text.encode())
    return _encoded(exif)


def raw_text(value: str | bytes) -> bytes:
    """Pillow decodes any text as Latin-1, and would encode it as ASCII."""
    return value.encode("latin-1", "replace") if isinstance(value, str) else value


def _encoded(exif: Image.Exif) -> bytes | None:
    for tag in TEXT_TAGS:
        if tag in exif:
            exif[tag] = raw_text(exif[tag])
    return exif.tobytes() if exif else None
