"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays, by zarr."""

import copy
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvtorch.io._picture import Picture, RefusedError, check_size, converted, optional, with_alpha

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_USUAL_CHUNK = {"Z": 64, "Y": 256, "X": 256}


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def opened(path: Path, mode: str = "r") -> Picture:
    """A picture whose pixels are the stored array, of which nothing has been read."""
    zarr = optional("zarr", "Zarr", "zarr")
    root = zarr.open(str(path), mode=mode)
    if isinstance(root, zarr.Array):
        axes = _letters(getattr(root.metadata, "dimension_names", None), root.ndim)
        return Picture(root, axes, extra={"attributes": dict(root.attrs)})
    images = {name: group for name, group in root.groups() if _multiscales(group.attrs)}
    if not _multiscales(root.attrs) and len(images) != 1:
        inside = f"Give one of its images, such as {path / min(images)}" if images else "Give one"
        raise RefusedError(f"it is not one OME-Zarr image. {inside}")
    group = root if _multiscales(root.attrs) else next(iter(images.values()))
    multiscale = _multiscales(group.attrs)[0]
    level, *smaller = multiscale["datasets"]
    array = group[level["path"]]
    described = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
    axes, scale = _letters([axis["name"] for axis in described], array.ndim), np.ones(array.ndim)
    for holder in (level, multiscale):
        for step in holder.get("coordinateTransformations", ()):
            scale = scale * step.get("scale", 1)
    unit = described[-1].get("unit")
    lengths = (
        (letter, converted(float(length), axis.get("unit"), unit))
        for letter, length, axis in zip(axes, scale, described, strict=True)
    )
    spacing = {letter: length for letter, length in lengths if length and letter in "ZYX"}
    unread = ["its smaller levels"] * bool(smaller) + [f"its {name}" for name, _ in group.groups()]
    extra = {"attributes": dict(group.attrs), "zarr_format": group.metadata.zarr_format}
    return Picture(array, axes, spacing=spacing, unit=unit, extra=extra | {"unread": unread})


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
    if not _multiscales(attributes):
        attributes["ome"] = {"version": "0.5", "multiscales": [_described(like)]}
    multiscales = _multiscales(attributes)
    del multiscales[1:], multiscales[0]["datasets"][1:]
    axes = multiscales[0].get("axes", ())
    return zarr.create_group(str(path), zarr_format=version, attributes=attributes).create_array(
        multiscales[0]["datasets"][0]["path"],
        shape=like.pixels.shape,
        chunks=tuple(chunks),
        dtype=dtype,
        chunk_key_encoding={"name": "default" if version == 3 else "v2", "separator": "/"},
        dimension_names=[axis["name"] for axis in axes] if version == 3 else None,
    )


def write(path: Path, picture: Picture) -> None:
    """OME-Zarr has its axes in the order TCZYX, and colours are channels."""
    pixels = with_alpha(picture)
    axes = (picture.axes + "S")[: pixels.ndim].replace("S", "C")
    if "zarr_format" not in picture.extra:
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


def partial_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def check_replaceable(path: Path) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist. Create it, or write elsewhere.")
    if path.exists() and not is_store(path):
        raise ValueError(f"{path} exists, and is no Zarr store to replace. Choose another name.")


def put_in_place(partial: Path, path: Path) -> None:
    check_replaceable(path)
    old = path.with_name(f".{path.name}.old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        os.replace(path, old)
    os.replace(partial, path)
    shutil.rmtree(old, ignore_errors=True)


def _multiscales(attributes: Any) -> Any:
    return attributes.get("ome", attributes).get("multiscales")


def _letters(names: Sequence[str] | None, ndim: int) -> str:
    letters = "".join(name.upper() if str(name).upper() in _KINDS else "Q" for name in names or ())
    return letters if {"Y", "X"} <= set(letters) else ("Q" * ndim + "YX")[-ndim:]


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
