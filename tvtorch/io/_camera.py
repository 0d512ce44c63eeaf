"""A phone's HEIC by pillow-heif, and a camera's raw file by rawpy."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tvtorch.io import _exif
from tvtorch.io._photo import metadata
from tvtorch.io._picture import (
    Picture,
    RefusedError,
    alpha_split_off,
    check_size,
    color_codes,
    optional,
    with_alpha,
)

_BT601 = 6  # ITU-T H.273's code for the matrix from RGB to YCbCr.
RAW_SUFFIXES = tuple(
    f".{name}"
    for name in [
        "dng",
        "cr2",
        "cr3",
        "crw",
        "nef",
        "nrw",
        "arw",
        "srf",
        "sr2",
        "raf",
        "orf",
        "rw2",
        "pef",
        "srw",
        "3fr",
        "iiq",
        "erf",
        "kdc",
        "mrw",
    ]
)


def read_heic(path: Path, max_pixels: int) -> list[Picture]:
    """The decoder turns each image upright. More than 8 bits are scaled to 16."""
    images = optional("pillow_heif", "HEIC", "heic").open_heif(path, convert_hdr_to_8bit=False)
    pictures = []
    for image in sorted(images, key=lambda image: not image.info.get("primary")):
        check_size((*image.size[::-1], 3), max_pixels)
        pixels, info = np.array(image), image.info
        unread = ["its depth and gain maps"] * bool(info.get("depth_images") or info.get("aux"))
        extra = {"camera": True, "nclx": info.get("nclx_profile"), "unread": unread}
        picture = Picture(pixels, "YXS"[: pixels.ndim], None, info.get("icc_profile"), extra=extra)
        exif = _exif.parsed(info.get("exif"))
        exif.pop(274, None)
        picture = alpha_split_off(picture) if image.has_alpha else picture
        pictures.append(_exif.described(picture, exif, info.get("xmp")))
    return pictures


def write_heic(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    images = optional("pillow_heif", "HEIC", "heic").HeifFile()
    for picture in pictures:
        pixels = np.ascontiguousarray(with_alpha(picture))
        mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(pixels).shape[2] - 1]
        mode = mode if pixels.dtype == np.uint8 else f"{mode.replace('L', 'I')};16"
        image = images.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        image.info |= metadata(picture)
        if picture.extra.get("nclx"):
            image.info["nclx_profile"] = picture.extra["nclx"]
    tags = {}
    if codes := color_codes(pictures[0]):
        tags = {"color_primaries": codes[0], "transfer_characteristics": codes[1]}
        tags |= {"matrix_coefficients": _BT601, "full_range_flag": 1, "save_nclx_profile": True}
    images.save(file, quality=95, chroma=444, **tags)


def read_raw(path: Path, max_pixels: int) -> list[Picture]:
    """Linear sRGB in 16 bits, upright, with the camera's white balance. White is 65,535."""
    rawpy = optional("rawpy", "A raw file", "raw")
    try:
        with rawpy.imread(str(path)) as raw:
            check_size((raw.sizes.height, raw.sizes.width, 3), max_pixels)
            pixels: np.ndarray[Any, Any] = raw.postprocess(
                gamma=(1, 1),
                no_auto_bright=True,
                adjust_maximum_thr=0,
                output_bps=16,
                use_camera_wb=True,
            )
    except rawpy.LibRawFileUnsupportedError:
        raise RefusedError(
            "LibRaw does not know this kind of raw file. Convert it to DNG"
        ) from None
    except rawpy.LibRawUnsufficientMemoryError:
        raise MemoryError from None
    extra = {"camera": True, "linear": True, "raw": True, "unread": ["the raw file's EXIF"]}
    return [Picture(pixels, "YXS", extra=extra)]
