"""NPY and NPZ by NumPy, and MATLAB's files by SciPy or, from version 7.3, by h5py."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from tvtorch.io._picture import Picture, RefusedError, check_size, optional, unlabelled, with_alpha

KERNEL_NAMES = ("psf", "kernel", "k")
# Arrays of these names go with an image, and are carried over as they are.
_COMPANIONS = (*KERNEL_NAMES, "mask", "weights", "labels", "map")
_CLASSES = {"double": np.float64, "single": np.float32, "logical": np.bool_}


def read_npy(path: Path, max_pixels: int) -> list[Picture]:
    with open(path, "rb") as file:
        shape, dtype = _header(file)
    check_size(shape, max_pixels)
    if dtype.kind not in "biuf" or not shape:
        raise RefusedError(f"it holds {dtype} of shape {shape}. Save an array of real numbers")
    return [unlabelled(np.load(path, allow_pickle=False), extra={"unlabelled": True})]


def write_npy(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    arrays = [with_alpha(picture) for picture in pictures]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError("NPY cannot hold images of different sizes. Write an NPZ or a TIFF.")
    np.save(file, np.stack(arrays) if arrays[1:] else arrays[0], allow_pickle=False)


def read_npz(path: Path, max_pixels: int) -> list[Picture]:
    variables, unread = {}, []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                raise RefusedError("it is a ZIP archive, and no NPZ. Unpack it")
            with archive.open(member) as file:
                shape, dtype = _header(file)
                check_size(shape, max_pixels)
                file.seek(0)
                if dtype.hasobject:
                    unread.append(f"the pickled {member[:-4]}")
                else:
                    variables[member[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    extra = {"unlabelled": True, "variables": variables, "unread": unread}
    extra["contents"] = list(variables)
    return [
        unlabelled(variables[name], extra=extra | {"name": name, "companion": companion})
        for name, companion in _arrays(variables)
    ]


def write_npz(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    variables = _variables(pictures, [with_alpha(picture) for picture in pictures])
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in variables.items():
            if not np.asarray(value).dtype.hasobject:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read_mat(path: Path, max_pixels: int) -> list[Picture]:
    """MATLAB has rows and columns first, and then three colours or the slices of a stack."""
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        variables, unread = _hdf5_variables(path, max_pixels)
    else:
        kinds, unread = {name: (shape, kind) for name, shape, kind in io.whosmat(path)}, []
        for shape, _ in kinds.values():
            check_size(shape, max_pixels)
        # A file may hold whole numbers in a smaller type than that of their variable.
        variables = {
            name: value.astype(_CLASSES.get(kinds[name][1], value.dtype), copy=False)
            if isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
            else value
            for name, value in io.loadmat(path).items()
            if name in kinds and not name.startswith("__")
        }
    pictures = []
    for name, companion in _arrays(variables):
        array = variables[name]
        extra = {"variables": variables, "unread": unread, "name": name, "companion": companion}
        extra["contents"], color = list(variables), array.shape[2:3] == (3,)
        pixels = np.transpose(array, _from_matlab(array.ndim, color))
        axes = "Q" * (array.ndim - 2 - color) + "YX" + "S" * color
        pictures.append(Picture(pixels, axes, extra=extra))
    return pictures


def write_mat(file: BinaryIO, pictures: Sequence[Picture]) -> None:
    from scipy import io

    arrays = []
    for picture in pictures:
        pixels = np.atleast_2d(with_alpha(picture))
        if pixels.nbytes >= 2**32:
            raise ValueError("A MATLAB variable holds at most 4 GB. Write an NPY or a TIFF.")
        color = picture.axes.endswith("S") or picture.alpha is not None
        order = np.argsort(_from_matlab(pixels.ndim, color))
        arrays.append(pixels if picture.extra.get("unlabelled") else pixels.transpose(order))
    io.savemat(file, _variables(pictures, arrays), long_field_names=True)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _arrays(variables: Mapping[str, Any]) -> list[tuple[str, bool]]:
    """The name of each real array, and whether it only accompanies the images."""
    real = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1
    }
    if not real:
        raise RefusedError("it holds no array of real numbers. Save the image as one")

    def is_image(name: str) -> bool:
        planar = sum(side > 4 for side in real[name].shape) > 1
        return planar and real[name].dtype != bool and name.lower() not in _COMPANIONS

    return [(name, not is_image(name)) for name in real]


def _variables(pictures: Sequence[Picture], arrays: Sequence[Any]) -> dict[str, Any]:
    variables = dict(pictures[0].extra.get("variables", {}))
    for i, (picture, array) in enumerate(zip(pictures, arrays, strict=True)):
        own = "variables" in picture.extra
        variables[picture.extra["name"] if own else f"image{i + 1 if i else ''}"] = array
    return variables


def _from_matlab(ndim: int, color: bool) -> list[int]:
    return [*reversed(range(2 + color, ndim)), 0, 1, *[2] * color]


def _hdf5_variables(path: Path, max_pixels: int) -> tuple[dict[str, Any], list[str]]:
    h5py, variables, unread = optional("h5py", "MATLAB 7.3", "matlab"), {}, []
    with h5py.File(path) as file:
        for name, item in file.items():
            numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf"
            if numeric and item.attrs.get("MATLAB_class") != b"char":
                check_size(item.shape, max_pixels)
                variables[name] = item[()].T
            elif not name.startswith("#"):
                unread.append(f"the variable {name}")
    return variables, unread
