"""Replacing a Zarr store. It is a folder, which may hold much more than the image written to it."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

from tvtorch._files import check_folder

XML = "OME/METADATA.ome.xml"
_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata", ".DS_Store")
_CHUNK = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_MOST_NAMED = 5


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA[:3])


def multiscales_of(attributes: Any) -> Any:
    return attributes.get("ome", attributes).get("multiscales")


def partial_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def check_replaceable(path: Path, with_xml: bool = True) -> None:
    """Refuse a store that holds more than one array, with the OME XML if that is written again."""
    check_folder(path.parent)
    if not path.exists():
        return
    if not is_store(path):
        raise ValueError(f"{path} exists, and is no Zarr store to replace. Choose another name.")
    if others := _other_parts(path, with_xml):
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        raise ValueError(
            f"{path} also holds {', '.join(others[:_MOST_NAMED])}{more}, which replacing it would "
            "delete. Write to a new store."
        )


def put_in_place(partial: Path, path: Path) -> None:
    check_replaceable(path, (partial / XML).exists())
    old = path.with_name(f".{path.name}.old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        os.replace(path, old)
    os.replace(partial, path)
    shutil.rmtree(old, ignore_errors=True)


def _other_parts(store: Path, with_xml: bool) -> list[str]:
    """What is not the store's own image: other images, levels, labels and stray files."""
    array, others = _own_array(store), set()
    for file in store.rglob("*"):
        if file.is_dir() and not file.is_symlink():
            continue
        name = file.relative_to(store)
        inside = array is not None and file.is_relative_to(array)
        own = inside and bool(_CHUNK.fullmatch(file.relative_to(array or store).as_posix()))
        if file.name in _METADATA:
            own = file.parent == store or (array is not None and array.is_relative_to(file.parent))
        if name.parts[0] == "OME" and (file.name in _METADATA or name.as_posix() == XML):
            own = with_xml
        if not own:
            others.add(name.as_posix() if inside else name.parts[0])
    return sorted(others)


def _own_array(store: Path) -> Path | None:
    """The folder of the finest level, if the store itself is an image or an array."""
    try:
        import zarr

        root = zarr.open(str(store), mode="r")
        if isinstance(root, zarr.Array):
            return store
        return store / multiscales_of(root.attrs)[0]["datasets"][0]["path"]
    except (ImportError, LookupError, OSError, TypeError, ValueError):
        return None
