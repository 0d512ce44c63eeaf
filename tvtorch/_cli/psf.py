"""The kernel for a picture: from its optics, or from a file, on the picture's own pixels."""

import argparse
import math
from typing import Any

import torch
from torch import Tensor

from tvtorch import io, kernels
from tvtorch._cli.messages import say
from tvtorch._operators.kernel import kernel_ndim
from tvtorch._tensors import check_range
from tvtorch._warnings import warn
from tvtorch.io._kernels import read_described
from tvtorch.io._picture import converted

_OPTICS = ("wavelength", "aperture", "immersion", "sample", "depth", "pinhole", "excitation")
_EXAMPLE = "microscope:aperture=1.4,wavelength=0.52"
# A longer pixel, in metres, is only the size at which a picture prints.
_LONGEST_PIXEL = 3e-5


class KernelSource:
    """What ``--kernel`` names, or one of the kernels of ``--fuse``."""

    def __init__(self, source: str, options: argparse.Namespace) -> None:
        self.options, self.kernel, self.file = options, None, None
        name, _, text = source.partition(":")
        self.optics = _parsed(text) if name == "microscope" else None
        if self.optics is None:
            self.kernel, self.file = read_described(source, options.max_pixels)
        if options.measured:
            self.kernel = measured(self.kernel)

    def ndim(self, picture: io.Picture | None = None) -> int:
        """Optics serve a stack as a volume. Without a picture, that is left open as 2."""
        if self.kernel is not None:
            return kernel_ndim(self.kernel, self.options.ndim)
        deep = len(self.options.spacing or ()) == 3 or (picture and "Z" in picture.axes)
        return self.options.ndim or (3 if deep else 2)

    def kernel_for(self, picture: io.Picture) -> Tensor:
        if self.kernel is None:
            return self._from_optics(picture)
        if self.file is None or self.options.no_resample:
            return self.kernel
        axes = "ZYX"[-self.ndim() :]
        old, new = (_lengths(one, axes) for one in (self.file, picture))
        ratio = converted(1, self.file.unit, picture.unit)
        if old and new and ratio is None:
            warn(
                f"Its pixels are in {picture.unit} and the kernel's in {self.file.unit}, so the "
                "two are taken to be the same size."
            )
        shared = [axis for axis in axes if axis in old and axis in new and ratio]
        old = {axis: old[axis] * (ratio or 1) for axis in shared}
        differing = [axis for axis in shared if abs(old[axis] / new[axis] - 1) > 0.01]
        if not differing:
            return self.kernel
        before, after = (" × ".join(f"{one[a]:.4g}" for a in shared) for one in (old, new))
        say("note", f"Resampling the kernel from {before} to {after} {picture.unit} a pixel.")
        return kernels.resample(
            self.kernel, *([one[a] if a in differing else 1 for a in axes] for one in (old, new))
        )

    def _from_optics(self, picture: io.Picture) -> Tensor:
        axes = "ZYX"[-self.ndim(picture) :]
        lengths = _lengths(picture, axes)
        spacing = self.options.spacing or [
            converted(lengths.get(a, 0), picture.unit, "µm") for a in axes
        ]
        if len(spacing) != len(axes):
            raise ValueError(
                f"--spacing has {len(spacing)} values, and the blur has {len(axes)} axes. Give one "
                f"for each of {axes}, or another --ndim."
            )
        if not all(spacing):
            raise ValueError("The file has no pixel size. Give --spacing, in micrometres.")
        channels = []
        for stated in picture.extra.get("optics") or [{}]:
            channels.append(
                stated | ({"pinhole": 1.0} if "excitation" in stated else {}) | (self.optics or {})
            )
            if missing := [name for name in _OPTICS[:2] if name not in channels[-1]]:
                raise ValueError(
                    f"The file has no {' or '.join(missing)}. Give it, as in {_EXAMPLE}."
                )
            say(
                "note",
                "The PSF has " + ", ".join(f"{n} {v:g}" for n, v in channels[-1].items()) + ".",
            )
        sides = dict(zip(picture.axes, picture.pixels.shape, strict=True))
        sides.setdefault("Z", next((sides[axis] for axis in "IQ" if axis in sides), 64))
        reaches = [max(r) for r in zip(*map(_reaches, channels), strict=True)][-len(axes) :]
        shape = [
            2 * min(math.ceil(reach / step), sides.get(axis, 64) // 2, 48) + 1
            for reach, step, axis in zip(reaches, spacing, axes, strict=True)
        ]
        psfs = [kernels.microscope(shape, spacing=spacing, **optics) for optics in channels]
        return torch.stack(psfs)[None]


def measured(kernel: Tensor | None) -> Tensor:
    if kernel is None:
        raise ValueError("--measured describes a kernel. Give its file with --kernel.")
    if kernel.ndim <= 3:
        return kernels.from_measurement(kernel)
    if kernel.shape[1] > 1:
        raise ValueError("--measured takes a grey image or stack. Give one channel of it.")
    return kernels.from_measurement(kernel[0, 0])[None, None]


def _parsed(text: str) -> dict[str, Any]:
    try:
        pairs = (part.split("=") for part in text.split(",") if part)
        optics = {"aperture" if name.lower() == "na" else name: float(v) for name, v in pairs}
    except ValueError:
        optics = {text: 0}
    if set(optics) - set(_OPTICS):
        raise ValueError(
            f"microscope:{text} is unclear. Name any of {', '.join(_OPTICS)}, as in {_EXAMPLE}."
        )
    for name, value in optics.items():
        check_range(name, value, zero=name in ("depth", "pinhole"))
    return optics


def _reaches(optics: dict[str, Any]) -> tuple[float, float, float]:
    """How far most of the light spreads in depth, down and across."""
    aperture, index = optics["aperture"], optics.get("immersion", 1.515)
    deep = (2 if "pinhole" in optics else 16) * index * optics["wavelength"] / aperture**2
    wide = max(
        2 * optics["wavelength"] / aperture, deep * aperture / index * ("pinhole" not in optics)
    )
    return deep, wide, wide


def _lengths(picture: io.Picture, axes: str) -> dict[str, float]:
    """Those that a file states of what it shows."""
    stated = {"imagej", "ome", "fits", "attributes"} & set(picture.extra)
    metres = converted(picture.spacing.get("X", 0), picture.unit, "m")
    if picture.unit in (None, "pixel", "pixels") or not (stated or (metres or 1) < _LONGEST_PIXEL):
        return {}
    return {axis: picture.spacing[axis] for axis in axes if axis in picture.spacing}
