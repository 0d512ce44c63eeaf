"""PNG and JPEG, by Pillow, and by imagecodecs for the 16-bit colour that Pillow would cut to 8."""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from tvtorch.io._picture import (
    Picture,
    RefusedError,
    alpha_split_off,
    check_size,
    resolution,
    upright,
    with_alpha,
)

_PNG_HEADER = 33  # The signature and the IHDR chunk.


def read_png(path: Path, max_pixels: int) -> Picture:
    # Not Image.open, which has a size limit of its own, below what users bring.
    with PngImagePlugin.PngImageFile(path) as image:
        check_size((*image.size[::-1], len(image.getbands())), max_pixels)
        if image.n_frames > 1:
            raise RefusedError("it is an animation. Save its frames as files, or as a TIFF stack")
        if ";16" in str(image.tile[0].args):
            return _described(imagecodecs.png_decode(path.read_bytes()), image)
        grey = image.mode in ("1", "L", "LA")
        mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
        return _described(np.array(image.convert(mode)), image)


def read_jpeg(path: Path, max_pixels: int) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size((*image.size[::-1], len(image.getbands())), max_pixels)
        return _described(np.array(image), image)


def write_png(file: BinaryIO, picture: Picture) -> None:
    pixels = _flat(picture, "PNG", (np.uint8, np.uint16))
    if picture.extra.get("cmyk"):
        raise ValueError("PNG cannot hold CMYK. Write a JPEG or a TIFF.")
    encoded = imagecodecs.png_encode(pixels)
    file.write(encoded[:_PNG_HEADER])
    for name, content in _png_chunks(picture).items():
        PngImagePlugin.putchunk(file, name, content)
    file.write(encoded[_PNG_HEADER:])


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    pixels, cmyk = _flat(picture, "JPEG", (np.uint8,)), picture.extra.get("cmyk")
    if pixels.ndim == 3 and pixels.shape[2] != 3 and not cmyk:
        raise ValueError("JPEG cannot hold an alpha channel. Write a PNG or a TIFF.")
    size = pixels.shape[1], pixels.shape[0]
    image = Image.frombytes("CMYK", size, pixels.tobytes()) if cmyk else Image.fromarray(pixels)
    details: dict[str, Any] = {
        "icc_profile": picture.icc_profile,
        "exif": picture.extra.get("exif"),
    }
    dpi = resolution(picture, "inch")
    details["dpi"] = dpi if dpi and max(dpi) < 2**16 else None
    image.save(file, "JPEG", quality=95, subsampling=0, **{k: v for k, v in details.items() if v})


def _described(pixels: np.ndarray[Any, Any], image: Image.Image) -> Picture:
    exif, info = image.getexif(), image.info
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    extra: dict[str, Any] = {n: info[n] for n in ("gamma", "srgb", "chromaticity") if n in info}
    extra |= {"cmyk": image.mode == "CMYK", "exif": exif.tobytes() if exif else None}
    spacing = {
        a: 1 / float(dpi) for a, dpi in zip("XY", info.get("dpi", ()), strict=False) if dpi > 0
    }
    picture = Picture(
        pixels, "YXS"[: pixels.ndim], None, info.get("icc_profile"), spacing, "inch", extra
    )
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and not extra["cmyk"]:
        picture = alpha_split_off(picture)
    return upright(picture, orientation)


def _flat(picture: Picture, name: str, dtypes: tuple[type, ...]) -> np.ndarray[Any, Any]:
    """The pixels as ``(H, W)`` or ``(H, W, samples)``, if the format can hold them."""
    pixels = with_alpha(picture)
    if picture.axes not in ("YX", "YXS") or pixels.shape[2:] > (4,):
        raise ValueError(
            f"{name} cannot hold an image of shape {pixels.shape} with axes {picture.axes}. "
            "Write a TIFF."
        )
    if pixels.dtype not in dtypes:
        held = " or ".join(np.dtype(dtype).name for dtype in dtypes)
        raise ValueError(
            f"{name} cannot hold {pixels.dtype} values. Write a TIFF, or, if the values are in its "
            f"range, set dtype to {held}."
        )
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _png_chunks(picture: Picture) -> dict[bytes, bytes]:
    chunks, extra = {}, picture.extra
    if picture.icc_profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    elif "srgb" in extra:
        chunks[b"sRGB"] = bytes([extra["srgb"]])
    if "gamma" in extra:
        chunks[b"gAMA"] = struct.pack(">I", round(1e5 * extra["gamma"]))
    if "chromaticity" in extra:
        chunks[b"cHRM"] = struct.pack(">8I", *(round(1e5 * x) for x in extra["chromaticity"]))
    if (density := resolution(picture, "m")) and max(density) < 2**31:
        chunks[b"pHYs"] = struct.pack(">IIB", *map(round, density), 1)
    if extra.get("exif"):
        chunks[b"eXIf"] = extra["exif"].removeprefix(b"Exif\0\0")
    return chunks
