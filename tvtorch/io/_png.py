"""PNG, by Pillow, and by imagecodecs for the 16-bit colour that Pillow would cut to 8.

Texts and the profile are taken out first, since Pillow refuses any of more than 1 MB.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from tvtorch.io._photo import from_pillow
from tvtorch.io._picture import Picture, RefusedError, color_codes, resolution, with_alpha

_SIGNATURE, _HEADER = 8, 33  # The second takes in the IHDR chunk.
_XMP = "XML:com.adobe.xmp"
_LONGEST_TEXT = 2**28


def read(path: Path, max_pixels: int) -> list[Picture]:
    content = path.read_bytes()
    kept, texts, profile, code_points = [content[:_SIGNATURE]], {}, None, None
    for name, chunk in _chunks(content):
        keyword, _, rest = chunk[8:-4].partition(b"\0") if name != b"IDAT" else (b"",) * 3
        if name in (b"tEXt", b"zTXt", b"iTXt"):
            texts[keyword.decode("latin-1")] = _text(name, rest)
        elif name == b"iCCP":
            profile = _inflated(rest[1:])
        else:
            code_points = chunk[8:-4] if name == b"cICP" else code_points
            kept.append(chunk)
    content = b"".join(kept)
    with PngImagePlugin.PngImageFile(io.BytesIO(content)) as image:
        image.info.update(texts.items(), icc_profile=profile)
        if _XMP in texts:
            image.info["xmp"] = texts.pop(_XMP).encode()
        texts.pop("Raw profile type exif", None)  # Pillow reads it as EXIF.
        deep = ";16" in str(image.tile[0].args)
        decode = (lambda: imagecodecs.png_decode(content)) if deep else None
        return [from_pillow(image, max_pixels, {"text": texts, "cicp": code_points}, decode)]


def write(file: BinaryIO, picture: Picture) -> None:
    encoded = imagecodecs.png_encode(np.ascontiguousarray(with_alpha(picture)))
    file.write(encoded[:_HEADER])
    for name, content in _metadata(picture):
        PngImagePlugin.putchunk(file, name, content)
    file.write(encoded[_HEADER:])


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each name, and the whole chunk with its length and checksum."""
    start, name = _SIGNATURE, b""
    while name != b"IEND" and start < len(content):
        length, name = struct.unpack_from(">I4s", content, start)
        if start + length + 12 > len(content):
            raise ValueError("it ends too soon")
        yield name, content[start : start + length + 12]
        start += length + 12


def _text(name: bytes, rest: bytes) -> str:
    if name != b"iTXt":
        return (rest if name == b"tEXt" else _inflated(rest[1:])).decode("latin-1")
    text = rest[2:].split(b"\0", 2)[-1]
    return (_inflated(text) if rest[0] else text).decode(errors="replace")


def _inflated(content: bytes) -> bytes:
    inflater = zlib.decompressobj()
    text = inflater.decompress(content, _LONGEST_TEXT)
    if inflater.unconsumed_tail:
        raise RefusedError("it has a text or profile of more than 256 MB. Remove that")
    return text


def _metadata(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    extra = picture.extra
    if extra.get("cicp"):
        yield b"cICP", extra["cicp"]
    elif codes := color_codes(picture):
        yield b"cICP", bytes([*codes, 0, 1])  # RGB, in the full range.
    if picture.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    elif "srgb" in extra:
        yield b"sRGB", bytes([extra["srgb"]])
    if "gamma" in extra:
        yield b"gAMA", struct.pack(">I", round(1e5 * extra["gamma"]))
    if "chromaticity" in extra:
        yield b"cHRM", struct.pack(">8I", *(round(1e5 * x) for x in extra["chromaticity"]))
    if (density := resolution(picture, "m")) and max(density) < 2**31:
        yield b"pHYs", struct.pack(">IIB", *map(round, density), 1)
    if extra.get("exif"):
        yield b"eXIf", extra["exif"].removeprefix(b"Exif\0\0")
    texts = {keyword: text.encode() for keyword, text in extra.get("text", {}).items()}
    for keyword, text in (
        texts | {"Comment": extra.get("comment") or texts.get("Comment")}
    ).items():
        if text is not None:
            yield b"iTXt", keyword.encode("latin-1") + b"\0" * 5 + text
    if extra.get("xmp"):
        yield b"iTXt", _XMP.encode() + b"\0" * 5 + extra["xmp"]
