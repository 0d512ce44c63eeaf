"""Writing a file whole or not at all."""

import hashlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_folder(folder: Path) -> None:
    """Try to make a file there, since permissions do not tell of a read-only disk."""
    if not folder.is_dir():
        raise ValueError(f"The folder {folder} does not exist. Create it, or write elsewhere.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write in the folder {folder}: {error.strerror}. Write elsewhere, or change "
            "its permissions."
        ) from None


def check_writable(path: Path) -> None:
    check_folder(path.parent)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Give a hidden file to write to, which takes this one's place once all went well."""
    path = Path(path)
    check_writable(path)
    partial = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(path: Path) -> None:
    """Remove what a killed process left of its attempts to write this file."""
    for partial in path.parent.glob(f"{_prefix(path)}*.partial"):
        partial.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    """Short however long the name is, and free of what a pattern would read as a wildcard."""
    return f".tvtorch-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"
