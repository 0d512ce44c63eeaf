"""OME's XML. A file's own is written back, with only the layout of the pixels renewed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.dom import minidom

import numpy as np

from tvtorch.io._picture import Picture, converted, noting

_TYPES = {"float32": "float", "float64": "double"}
# Those of an objective that states its immersion and not its index.
_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}


def described(picture: Picture, xml: str, index: int) -> Picture:
    document = minidom.parseString(xml)
    images = _all(document, "Image")
    image = images[index]
    pixels, spacing = _all(image, "Pixels")[0], {}
    unit = pixels.getAttribute("PhysicalSizeXUnit") or "µm"
    for axis in "XYZ":
        if length := _length(pixels, f"PhysicalSize{axis}", "µm", unit):
            spacing[axis] = length
    picture = replace(picture, spacing=spacing, unit=unit) if spacing else picture
    name = image.getAttribute("Name") or str(index)
    return noting(picture, ome=(xml, index), name=name, optics=_optics(document, image))


def renewed(pictures: Sequence[Picture]) -> str | None:
    """The XML that these pictures came with, if they did."""
    xml, *others = {picture.extra.get("ome", [None])[0] for picture in pictures}
    if xml is None or others:
        return None
    document = minidom.parseString(xml)
    root, images, page = document.documentElement, _all(document, "Image"), 0
    assert root is not None
    _remove(root, "UUID")
    kept = [images[picture.extra["ome"][1]] for picture in pictures]
    for image in images:
        if image not in kept:
            root.removeChild(image)
    for picture, image in zip(pictures, kept, strict=True):
        planes = int(np.prod(picture.pixels.shape[: picture.axes.index("Y")]))
        _lay_out(document, _all(image, "Pixels")[0], picture, page, planes)
        page += planes
    return document.toxml()


def of_one_image(xml: bytes, index: int) -> str:
    """The XML without its other images."""
    document = minidom.parseString(xml)
    for i, image in enumerate(_all(document, "Image")):
        if i != index:
            image.parentNode.removeChild(image)
    return document.toxml()


def optics(xml: str) -> list[dict[str, float]]:
    """Those of the first image."""
    document = minidom.parseString(xml)
    return [
        channel for image in _all(document, "Image")[:1] for channel in _optics(document, image)
    ]


def resized(xml: str, picture: Picture, dtype: np.dtype) -> str:
    """The XML of one image, with this picture's size and this type."""
    document = minidom.parseString(xml)
    for pixels in _all(document, "Pixels"):
        _state_size(pixels, picture, dtype)
    return document.toxml()


def metadata(picture: Picture, axes: str) -> dict[str, Any]:
    """For tifffile to make new XML of. The first axes of unknown kind take the free names."""
    for free in (letter for letter in "ZTC" if letter not in axes):
        axes = axes.replace("I", "Q").replace("Q", free, 1)
    return {"axes": axes, **_sizes(picture)}


def _state_size(pixels: Any, picture: Picture, dtype: np.dtype) -> None:
    _remove(pixels, "SignificantBits")
    sides = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    values = {"Type": _TYPES.get(dtype.name, dtype.name), "SizeX": sides["X"], "SizeY": sides["Y"]}
    for name, value in (values | _sizes(picture)).items():
        pixels.setAttribute(name, str(value))


def _lay_out(document: Any, pixels: Any, picture: Picture, page: int, planes: int) -> None:
    _remove(pixels, "BigEndian", "Interleaved")
    _state_size(pixels, picture, picture.pixels.dtype)
    old = _all(pixels, "TiffData")
    data = document.createElement(old[0].tagName)
    data.setAttribute("IFD", str(page))
    data.setAttribute("PlaneCount", str(planes))
    pixels.insertBefore(data, old[0])
    for element in old:
        pixels.removeChild(element)


def _sizes(picture: Picture) -> dict[str, Any]:
    sizes: dict[str, Any] = {}
    for axis, length in picture.spacing.items():
        if micrometres := converted(length, picture.unit, "µm"):
            sizes |= {f"PhysicalSize{axis}": micrometres, f"PhysicalSize{axis}Unit": "µm"}
    return sizes


def _optics(document: Any, image: Any) -> list[dict[str, float]]:
    """For each channel, the arguments of `kernels.microscope` that the file states."""
    settings, objectives = _all(image, "ObjectiveSettings"), _all(document, "Objective")
    used = [s.getAttribute("ID") for s in settings]
    objectives = [o for o in objectives if o.getAttribute("ID") in used or len(objectives) == 1]
    shared: dict[str, Any] = {}
    for objective in objectives:
        shared["aperture"] = float(objective.getAttribute("LensNA") or 0)
        shared["immersion"] = _IMMERSIONS.get(objective.getAttribute("Immersion"))
    for setting in settings:
        # Both describe the medium in front of the lens. OME has no field for the sample's index.
        index = float(setting.getAttribute("RefractiveIndex") or 0)
        medium = _IMMERSIONS.get(setting.getAttribute("Medium"))
        shared["immersion"] = index or medium or shared.get("immersion")
    channels = []
    for channel in _all(image, "Channel") or [image]:
        own = {"wavelength": _length(channel, "EmissionWavelength", "nm", "µm")}
        if "Confocal" in channel.getAttribute("AcquisitionMode"):
            own["excitation"] = _length(channel, "ExcitationWavelength", "nm", "µm")
        channels.append({name: value for name, value in (shared | own).items() if value})
    return channels


def _length(element: Any, name: str, usual_unit: str, unit: str) -> float | None:
    own_unit = element.getAttribute(f"{name}Unit") or usual_unit
    return converted(float(element.getAttribute(name) or 0), own_unit, unit)


def _all(element: Any, name: str) -> list[Any]:
    return list(element.getElementsByTagNameNS("*", name))


def _remove(element: Any, *names: str) -> None:
    for name in filter(element.hasAttribute, names):
        element.removeAttribute(name)
