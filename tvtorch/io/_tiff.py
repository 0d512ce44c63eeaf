"""TIFF, with ImageJ's and OME's axes and pixel sizes, by tifffile."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, RESUNIT

from tvtorch.io._picture import (
    Picture,
    RefusedError,
    alpha_split_off,
    check_size,
    converted,
    resolution,
    upright,
    with_alpha,
)

_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm"}
_IMAGEJ_KEPT = ("finterval", "fps", "mode", "tunit", "Info", "Labels", "LUTs", "Ranges")


def read(path: Path, max_pixels: int) -> Picture:
    with tifffile.TiffFile(path) as tiff:
        parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
        first, page = parts[0], parts[0].keyframe
        if any((part.shape, part.dtype) != (first.shape, first.dtype) for part in parts):
            raise RefusedError("it holds images of different sizes. Save each as its own file")
        palette = page.photometric == PHOTOMETRIC.PALETTE and not tiff.is_imagej
        check_size((*[len(parts)] * (len(parts) > 1), *first.shape, *[3] * palette), max_pixels)
        if tiff.is_imagej and first.kind != "imagej":
            raise ValueError("its pages are not those that its ImageJ header lists")
        pixels, axes = first.asarray(), first.axes
        if len(parts) > 1:
            pixels, axes = np.stack([pixels, *(part.asarray() for part in parts[1:])]), "I" + axes
        if palette and page.colormap is not None:
            colors = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
            pixels, axes = colors.astype(np.uint8)[pixels.astype(int)], axes + "S"
        if pixels.dtype == bool:
            pixels = pixels * np.uint8(255)
        if "S" in axes:
            pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
        if not {"Y", "X"} <= set(axes):
            pixels, axes = np.atleast_2d(pixels), "Q" * (pixels.ndim - 2) + "YX"
        extra = {
            "cmyk": page.photometric == PHOTOMETRIC.SEPARATED,
            "inverted": page.photometric == PHOTOMETRIC.MINISWHITE,
        }
        picture = _measured(Picture(pixels, axes, None, page.iccprofile, extra=extra), tiff, page)
        if page.extrasamples and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED:
            picture = replace(picture, extra={**picture.extra, "alpha": page.extrasamples[-1]})
            picture = alpha_split_off(picture)
        return upright(picture, page.tags.valueof("Orientation", 1))


def write(file: BinaryIO, picture: Picture, ome: bool = False) -> None:
    pixels, extra = np.atleast_2d(with_alpha(picture)), picture.extra
    axes = picture.axes.removesuffix("S") + "S" * (pixels.ndim > len(picture.axes.rstrip("S")))
    axes = "YX" if picture.pixels.ndim == 1 else axes
    colors = picture.pixels.shape[-1] if picture.axes.endswith("S") else 1
    photometric = "miniswhite" if extra.get("inverted") else "minisblack"
    photometric = "separated" if extra.get("cmyk") else "rgb" if colors in (3, 4) else photometric
    options: dict[str, Any] = {"photometric": photometric, "iccprofile": picture.icc_profile}
    if axes.endswith("S"):
        options["planarconfig"] = "contig"
    if picture.alpha is not None and colors in (1, 3):
        options["extrasamples"] = [extra.get("alpha", "unassalpha")]

    metadata: dict[str, Any] = {"axes": axes}
    fits_imagej = pixels.dtype.char in ("B" if axes.endswith("S") else "BHhf")
    if "imagej" in extra and fits_imagej and not ome:
        options |= {"imagej": True, "resolution": resolution(picture, picture.unit)}
        metadata |= extra["imagej"] | {"unit": picture.unit, "spacing": picture.spacing.get("Z")}
    else:
        if ome or "ome" in extra or "imagej" in extra:
            options["ome"] = True
            metadata |= _ome_metadata(picture, axes)
        unit = picture.unit if picture.unit in (None, "inch") else "cm"
        if density := resolution(picture, unit):
            name = {None: "none", "inch": "inch", "cm": "centimeter"}[unit]
            options |= {"resolution": density, "resolutionunit": name}
    metadata = {name: value for name, value in metadata.items() if value is not None}
    tifffile.imwrite(file, pixels, metadata=metadata, **options)


def write_ome(file: BinaryIO, picture: Picture) -> None:
    write(file, picture, ome=True)


def _measured(picture: Picture, tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> Picture:
    """The picture with its pixel size, from OME's metadata, ImageJ's, or the plain tags."""
    spacing, unit, extra = {}, _UNITS.get(RESUNIT(page.resolutionunit)), dict(picture.extra)
    if "XResolution" in page.tags:
        spacing = {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n > 0}
    if tiff.is_imagej:
        imagej = tiff.imagej_metadata or {}
        extra["imagej"] = {name: imagej[name] for name in _IMAGEJ_KEPT if name in imagej}
        unit = imagej.get("unit", unit)
        spacing |= {"Z": float(imagej["spacing"])} if imagej.get("spacing", 0) > 0 else {}
    elif tiff.is_ome:
        images = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
        ome = (images[0] if isinstance(images, list) else images)["Pixels"]
        channels = ome.get("Channel", [])
        names = [c.get("Name") for c in (channels if isinstance(channels, list) else [channels])]
        extra["ome"] = {name: value for name, value in ome.items() if name.startswith("TimeIncr")}
        extra["ome"] |= {"Channel": {"Name": [str(n) for n in names]}} if any(names) else {}
        for axis in "XYZ":
            if size := ome.get(f"PhysicalSize{axis}"):
                unit = ome.get("PhysicalSizeXUnit", "µm")
                own_unit = ome.get(f"PhysicalSize{axis}Unit", "µm")
                spacing[axis] = converted(float(size), own_unit, unit) or float(size)
    return replace(picture, spacing=spacing, unit=unit, extra=extra)


def _ome_metadata(picture: Picture, axes: str) -> dict[str, Any]:
    metadata = dict(picture.extra.get("ome", {}))
    if "Z" not in axes:
        metadata["axes"] = axes.replace("I", "Q").replace("Q", "Z", 1)
    known = converted(1, picture.unit, "µm")
    for axis, length in picture.spacing.items() if picture.unit else ():
        metadata[f"PhysicalSize{axis}"] = length * known if known else length
        metadata[f"PhysicalSize{axis}Unit"] = "µm" if known else picture.unit
    return metadata
