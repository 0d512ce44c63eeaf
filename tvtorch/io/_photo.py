"""JPEG, WebP and BMP, by Pillow."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from tvtorch.io import _exif
from tvtorch.io._picture import (
    Picture,
    RefusedError,
    alpha_split_off,
    check_size,
    resolution,
    with_alpha,
)

# The most that one segment of a JPEG holds.
SEGMENT = 65_500


def read_jpeg(path: Path, max_pixels: int) -> list[Picture]:
    # Not Image.open, which has a size limit of its own, below what users bring.
    with JpegImagePlugin.JpegImageFile(path) as image:
        segments = [content for name, content in image.applist if name == "APP13"]
        extra = {"camera": True, "comment": image.info.get("comment"), "iptc": segments}
        if image.info.get("jfif_unit") not in (1, 2) and 282 not in image.getexif():
            image.info.pop("dpi", None)  # Pillow makes up 72.
        extra["unread"] = ["the further pictures inside it"] * ("mp" in image.info)
        return [from_pillow(image, max_pixels, extra)]


def reader(kind: Callable[[Path], Image.Image]) -> Callable[[Path, int], list[Picture]]:
    def read(path: Path, max_pixels: int) -> list[Picture]:
        with kind(path) as image:
            return [from_pillow(image, max_pixels, {})]

    return read


read_webp, read_bmp = reader(WebPImagePlugin.WebPImageFile), reader(BmpImagePlugin.BmpImageFile)


def from_pillow(
    image: Image.Image,
    max_pixels: int,
    extra: dict[str, Any],
    decode: Callable[[], np.ndarray[Any, Any]] | None = None,
) -> Picture:
    check_size((*image.size[::-1], len(image.getbands())), max_pixels)
    if getattr(image, "n_frames", 1) > 1:
        raise RefusedError("it is an animation. Save its frames as files, or as a TIFF stack")
    cmyk, grey = image.mode == "CMYK", image.mode in ("1", "L", "LA")
    mode = "CMYK" if cmyk else ("L" if grey else "RGB") + "A" * image.has_transparency_data
    pixels, info = np.array(image.convert(mode)) if decode is None else decode(), image.info
    dots = zip("XY", info.get("dpi", ()), strict=False)
    spacing = {axis: 1 / float(dpi) for axis, dpi in dots if dpi > 0}
    extra = extra | {name: info[name] for name in ("gamma", "srgb", "chromaticity") if name in info}
    extra |= {"cmyk": cmyk, "linear": abs(info.get("gamma", 0) - 1) < 0.01}
    picture = Picture(
        pixels, "YXS"[: pixels.ndim], None, info.get("icc_profile"), spacing, "inch", extra
    )
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and not cmyk:
        picture = alpha_split_off(picture)
    return _exif.described(picture, image.getexif(), info.get("xmp"))


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    details = {
        name: v for name, v in metadata(picture).items() if name != "xmp" or len(v) < SEGMENT
    }
    comment = picture.extra.get("comment") or picture.extra.get("text", {}).get("Comment", "")
    details["comment"] = (comment.encode() if isinstance(comment, str) else comment)[:SEGMENT]
    segments = picture.extra.get("iptc", ())
    details["extra"] = b"".join(b"\xff\xed" + (len(s) + 2).to_bytes(2) + s for s in segments)
    _as_pillow(picture).save(file, "JPEG", quality=95, subsampling=0, **details)


def write_webp(file: BinaryIO, picture: Picture) -> None:
    _as_pillow(picture).save(file, "WEBP", lossless=True, exact=True, **metadata(picture))


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    _as_pillow(picture).save(file, "BMP", dpi=metadata(picture).get("dpi", (0, 0)))


def metadata(picture: Picture) -> dict[str, Any]:
    dpi = resolution(picture, "inch")
    details = {
        "icc_profile": picture.icc_profile,
        "exif": _exif.with_text(picture.extra),
        "xmp": picture.extra.get("xmp"),
        "dpi": dpi if dpi and max(dpi) < 2**16 else None,
    }
    return {name: value for name, value in details.items() if value}


def _as_pillow(picture: Picture) -> Image.Image:
    pixels = np.ascontiguousarray(with_alpha(picture))
    if picture.extra.get("cmyk"):
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    return Image.fromarray(pixels)
