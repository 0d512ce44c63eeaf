"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays, by zarr."""

import copy
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvtorch._warnings import warn
from tvtorch.io import _ome
from tvtorch.io._picture import (
    Picture,
    RefusedError,
    check_size,
    converted,
    noting,
    optional,
    unlabelled,
    with_alpha,
)
from tvtorch.io._stores import XML, multiscales_of, partial_of, put_in_place

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_WORDS = {"time": "T", "channel": "C", "channels": "C", "depth": "Z"}
_WORDS |= {letter.lower(): letter for letter in _KINDS}
_USUAL_CHUNK = {"Z": 64, "Y": 256, "X": 256}


def opened(path: Path, mode: str = "r") -> Picture:
    """A picture whose pixels are the stored array, of which nothing has been read."""
    zarr = optional("zarr", "Zarr", "zarr")
    root = zarr.open(str(path), mode=mode)
    if isinstance(root, zarr.Array):
        names = getattr(root.metadata, "dimension_names", None) or [None] * root.ndim
        return _with_axes(root, [{"name": name} for name in names], attributes=dict(root.attrs))
    images = {name: group for name, group in root.groups() if multiscales_of(group.attrs)}
    if not multiscales_of(root.attrs) and len(images) != 1:
        inside = f"Give one of its images, such as {path / min(images)}" if images else "Give one"
        raise RefusedError(f"it is not one OME-Zarr image. {inside}")
    if multiscales_of(root.attrs):
        return _image(root, path)
    ((name, group),) = images.items()
    return _image(group, path / name)


def _image(group: Any, path: Path) -> Picture:
    attributes = copy.deepcopy(dict(group.attrs))
    multiscale = multiscales_of(attributes)[0]
    level, *smaller = multiscale["datasets"]
    if level["path"] not in group:
        raise RefusedError(f"it lacks its finest level, {level['path']}. Copy or export it again")
    array = group[level["path"]]
    axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
    if len(axes) != array.ndim:
        raise RefusedError(f"it names {len(axes)} axes, and has {array.ndim}. Export it again")
    unread = ["its smaller levels"] * bool(smaller)
    unread += [f"its {name}" for name, _ in group.groups() if name != "OME"]
    version = group.metadata.zarr_format
    picture = _with_axes(array, axes, attributes=attributes, zarr_format=version, unread=unread)
    picture = _with_xml(picture, path)
    scale = _scale(group, [level, multiscale], array.ndim)
    unit = axes[picture.axes.index("X")].get("unit")
    lengths = (
        (letter, converted(float(length), axis.get("unit"), unit))
        for letter, length, axis in zip(picture.axes, scale, axes, strict=True)
    )
    spacing = {letter: length for letter, length in lengths if length and letter in "ZYX"}
    return replace(picture, spacing=spacing, unit=unit)


def _with_axes(array: Any, axes: Sequence[Mapping[str, Any]], **extra: Any) -> Picture:
    """An axis goes by its type and, where it has none, by its name."""
    letters = []
    for axis in axes:
        kind, by_name = axis.get("type"), _WORDS.get(str(axis["name"]).lower(), "Q")
        letters.append(by_name if kind in (None, _KINDS.get(by_name)) else _WORDS.get(kind, "Q"))
    spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if any(letters[i] not in "ZYX" for i in spatial) or not {"Y", "X"} <= set(letters):
        free = spatial or [i for i, letter in enumerate(letters) if letter not in "TC"][-2:]
        for i, letter in zip(reversed(free), "XYZ", strict=False):
            letters[i] = letter
        if not spatial and not {"T", "C"} & set(letters):
            return unlabelled(array, extra=extra | {"unlabelled": True})
    return Picture(array, "".join(letters), extra=extra)


def _scale(group: Any, holders: Sequence[dict[str, Any]], ndim: int) -> np.ndarray[Any, Any]:
    """A vector that is given by a path is put into its holder, so that it is written again."""
    scale = np.ones(ndim)
    for step in (s for holder in holders for s in holder.get("coordinateTransformations", ())):
        if "path" in step and step["path"] in group:
            step[step["type"]] = np.ravel(group[step.pop("path")][...]).astype(float).tolist()
        if step.get("type") == "scale" and "scale" not in step:
            warn(
                f"Its scale is in {step.get('path')}, which is no Zarr array, so its pixel size is "
                "unknown. Give the spacing yourself."
            )
            return np.zeros(ndim)
        scale = scale * step.get("scale", 1)
    return scale


def _with_xml(picture: Picture, path: Path) -> Picture:
    """bioformats2raw numbers its images, and puts the XML of them all beside them."""
    for folder, index in ((path, "0"), (path.parent, path.name)):
        if (folder / XML).is_file() and index.isdigit():
            xml = _ome.of_one_image((folder / XML).read_bytes(), int(index))
            return noting(picture, store_xml=xml, optics=_ome.optics(xml))
    return picture


def read(path: Path, max_pixels: int) -> list[Picture]:
    picture = opened(path)
    check_size(picture.pixels.shape, max_pixels)
    return [replace(picture, pixels=picture.pixels[...])]


def created(path: Path, like: Picture, dtype: np.dtype, chunks: Sequence[int]) -> Any:
    """The empty array of a new image, with the metadata of the one that it stands in for."""
    zarr, attributes = (
        optional("zarr", "Zarr", "zarr"),
        copy.deepcopy(like.extra.get("attributes", {})),
    )
    version = like.extra.get("zarr_format", 3)
    layout = {"shape": like.pixels.shape, "chunks": tuple(chunks), "dtype": dtype}
    if _has_no_ome_form(like):
        return zarr.create_array(str(path), attributes=attributes, **layout)
    if not multiscales_of(attributes):
        attributes["ome"] = {"version": "0.5", "multiscales": [_described(like)]}
    multiscales = multiscales_of(attributes)
    del multiscales[1:], multiscales[0]["datasets"][1:]
    axes = multiscales[0].get("axes", ())
    group = zarr.create_group(str(path), zarr_format=version, attributes=attributes)
    if "store_xml" in like.extra:
        group.create_group("OME")
        (path / XML).write_text(_ome.resized(like.extra["store_xml"], like, dtype), "utf-8")
    return group.create_array(
        multiscales[0]["datasets"][0]["path"],
        **layout,
        chunk_key_encoding={"name": "default" if version == 3 else "v2", "separator": "/"},
        dimension_names=[axis["name"] for axis in axes] if version == 3 else None,
    )


def write(path: Path, picture: Picture) -> None:
    """OME-Zarr has its axes in the order TCZYX, and colours are channels."""
    pixels = with_alpha(picture)
    axes = (picture.axes + "S")[: pixels.ndim].replace("S", "C")
    if "zarr_format" not in picture.extra and not _has_no_ome_form(picture):
        axes = _named(axes)
        order = sorted(range(len(axes)), key=lambda i: "TCZYX".index(axes[i]))
        pixels, axes = pixels.transpose(order), "".join(axes[i] for i in order)
    chunks = [min(n, _USUAL_CHUNK.get(axis, 1)) for axis, n in zip(axes, pixels.shape, strict=True)]
    partial = partial_of(path)
    shutil.rmtree(partial, ignore_errors=True)
    try:
        created(partial, replace(picture, pixels=pixels, axes=axes), pixels.dtype, chunks)[...] = (
            pixels
        )
        put_in_place(partial, path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _has_no_ome_form(picture: Picture) -> bool:
    """OME-Zarr would call the colours of a plain ``(H, W, 3)`` array its columns."""
    shape = picture.pixels.shape
    plain = picture.extra.get("unlabelled") and "zarr_format" not in picture.extra
    return bool(plain) and len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def _named(axes: str) -> str:
    """The last axes of unknown kind take the free names."""
    free = [letter for letter in "TCZ" if letter not in axes]
    named = [a if a in _KINDS else free.pop() if free else "?" for a in reversed(axes)][::-1]
    if "?" in named or len(set(named)) < len(named):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}. Write a TIFF.")
    return "".join(named)


def _described(picture: Picture) -> dict[str, Any]:
    axes, scale = [], []
    for letter in _named(picture.axes):
        length = converted(picture.spacing.get(letter, 0), picture.unit, "micrometer")
        unit = {"unit": "micrometer"} if length else {}
        axes.append({"name": letter.lower(), "type": _KINDS[letter]} | unit)
        scale.append(length or 1.0)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    return {"axes": axes, "datasets": [level]}
