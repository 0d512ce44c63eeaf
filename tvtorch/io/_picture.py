"""An image with what its file says about it."""

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

_METRES = {"inch": 0.0254, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12}
_METRES |= {"in": 0.0254, "inches": 0.0254, "meter": 1.0, "km": 1e3, "dm": 0.1}
_METRES |= {"decimeter": 0.1, "kilometer": 1e3, "picometer": 1e-12, "foot": 0.3048}
_METRES |= {"centimeter": 1e-2, "millimeter": 1e-3, "nanometer": 1e-9}
_METRES |= dict.fromkeys(("Å", "Å", "A", "angstrom", "\\u00C5"), 1e-10)
_METRES |= dict.fromkeys(("um", "µm", "μm", "micron", "microns", "micrometer", "\\u00B5m"), 1e-6)

# ITU-T H.273's codes for the primaries and the transfer curves that are sRGB's or close to them.
_SRGB_PRIMARIES, _SRGB_CURVES = (1, 2), (1, 2, 6, 13)


@dataclass(frozen=True)
class Picture:
    """What `read_image` gives, and what `write_image` carries over.

    Attributes:
        pixels: In the file's own type and units, without alpha.
        axes: A letter for each axis: ``Y`` and ``X``; ``S`` for colour samples, which come last;
            ``C`` for channels, ``Z`` for depth, ``T`` for time, and ``Q`` or ``I`` for unknown.
        alpha: The alpha channel, with the axes of ``pixels``, or None.
        icc_profile: The colour profile, or None.
        spacing: A pixel's length along each axis for which the file gives one.
        unit: The unit of those lengths, or None.
        extra: What only the file's own format can hold, such as a FITS header.
    """

    pixels: np.ndarray[Any, Any]
    axes: str
    alpha: np.ndarray[Any, Any] | None = None
    icc_profile: bytes | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)


def unlabelled(pixels: np.ndarray[Any, Any], **details: Any) -> Picture:
    """For an array whose last axes are taken to be rows and columns."""
    return Picture(pixels, ("Q" * pixels.ndim + "YX")[-max(pixels.ndim, 1) :], **details)


def with_alpha(picture: Picture) -> np.ndarray[Any, Any]:
    if picture.alpha is None:
        return picture.pixels
    if picture.axes.endswith("S"):
        return np.concatenate([picture.pixels, picture.alpha], -1)
    return np.stack([picture.pixels, picture.alpha], -1)


def alpha_split_off(picture: Picture, index: int = -1) -> Picture:
    """Take this colour sample as alpha."""
    pixels = picture.pixels
    if pixels.shape[-1] == 2:
        return replace(picture, pixels=pixels[..., 0], alpha=pixels[..., 1], axes=picture.axes[:-1])
    return replace(picture, pixels=np.delete(pixels, index, -1), alpha=pixels[..., [index]])


def noting(picture: Picture, **extra: Any) -> Picture:
    """The picture with more in its ``extra``."""
    return replace(picture, extra={**picture.extra, **extra})


def white_of(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def color_codes(picture: Picture) -> tuple[int, int] | None:
    """The primaries and transfer curve that HEIC or PNG state, as BT.2020 and PQ, unless sRGB's."""
    nclx, cicp = picture.extra.get("nclx"), picture.extra.get("cicp")
    codes = (nclx["color_primaries"], nclx["transfer_characteristics"]) if nclx else cicp
    if not codes or (codes[0] in _SRGB_PRIMARIES and codes[1] in _SRGB_CURVES):
        return None
    return int(codes[0]), int(codes[1])


def has_srgb_curve(picture: Picture) -> bool:
    codes = color_codes(picture)
    return codes is None or codes[1] in _SRGB_CURVES


def optional(module: str, what: str, extra: str) -> Any:
    """A module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0].replace("_", "-")
        raise RefusedError(
            f"{what} needs {name}. Run pip install {name}, or take tvtorch's {extra} extra"
        ) from None


def upright(picture: Picture, orientation: int) -> Picture:
    """Turn the picture as a viewer would, by its EXIF orientation."""
    rows, columns = picture.axes.index("Y"), picture.axes.index("X")
    swapped = orientation in (5, 6, 7, 8)
    flips = [rows] * (orientation in (3, 4, 7, 8)) + [columns] * (orientation in (2, 3, 6, 7))

    def turned(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        return np.flip(array.swapaxes(rows, columns) if swapped else array, tuple(flips))

    names = {"X": "Y", "Y": "X"} if swapped else {}
    return replace(
        picture,
        pixels=turned(picture.pixels),
        alpha=None if picture.alpha is None else turned(picture.alpha),
        spacing={names.get(axis, axis): length for axis, length in picture.spacing.items()},
    )


def converted(length: float, unit: str | None, to: str | None) -> float | None:
    """The length in another unit, or None if either is unknown."""
    if unit == to:
        return length
    return length * _METRES[unit] / _METRES[to] if unit in _METRES and to in _METRES else None


def resolution(picture: Picture, unit: str | None) -> tuple[float, float] | None:
    """Pixels per unit along X and Y, if the picture's spacing tells."""
    across, down = (converted(picture.spacing.get(a, 0), picture.unit, unit) for a in "XY")
    return (1 / across, 1 / down) if across and down else None


def check_size(shape: Sequence[int], max_pixels: int) -> None:
    if math.prod(shape) > max_pixels:
        raise RefusedError(
            f"its header gives the shape {tuple(shape)}, which is over the limit of {max_pixels:,} "
            "values. If it really is so large, raise max_pixels"
        )


class RefusedError(ValueError):
    """A file that is sound, but that cannot be taken. The message has the remedy."""
