"""What ``deblur`` and ``denoise`` share: the solver's flags, and a picture's way to the solver."""

import argparse
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvtorch import io
from tvtorch._admm.monitor import LoopOptions
from tvtorch._admm.terms.fidelity import NOISES
from tvtorch._cli.batch import Restore
from tvtorch._inputs.checks import check_channels_first
from tvtorch._operators.boundary import BOUNDARIES
from tvtorch._tensors import as_tensor, check_range
from tvtorch._tv.options import VARIATIONS, TVOptions

TV_OPTIONS = (
    "gamma",
    "noise_std",
    "rho",
    "iterations",
    "tol",
    "relaxation",
    "tv",
    "boundary",
    "noise",
    "bounds",
    "spacing",
    "tile",
)
MASK_OPTIONS = ("mask", "saturated", "ignore_nan")


class Job(NamedTuple):
    """One picture, as the solver wants it."""

    image: Tensor  # (..., channels, blurred axes)
    ndim: int
    peak: float  # White: the greatest integer, or 1 for floats.
    weights: Tensor | None
    spacing: list[float] | None
    progress: bool


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver", "Values are in the image's own units.").add_argument
    add("--gamma", type=float, help="the weight of TV (default: from the noise level)")
    add("--noise-std", type=float, help="the noise's standard deviation (default: estimated)")
    add("--rho", type=float, help="the ADMM penalty (default: from gamma)")
    add("--iterations", type=int, help="how many to run")
    add("--tol", type=float, help="stop at this residual")
    add("--relaxation", type=float, help="over-relaxation, between 0 and 2")
    add("--tv", choices=VARIATIONS)
    add("--boundary", choices=("unknown", *BOUNDARIES))
    add("--noise", choices=NOISES)
    add("--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="either may be none")
    add("--spacing", nargs="+", type=float, help="a voxel's sides (default: from the file)")
    add("--tile", type=int, help="the side of a tile (default: only for large images)")
    add = parser.add_argument_group("pixels").add_argument
    add("--mask", metavar="FILE", help="an image of each pixel's weight; 0 ignores the pixel")
    add("--saturated", type=float, metavar="LEVEL", help="ignore pixels at or above this")
    add("--ignore-nan", action="store_true", default=None, help="ignore NaN and infinite pixels")
    add("--linear", action="store_true", help="undo sRGB's gamma around the solve")
    add("--ndim", type=int, choices=(1, 2, 3), help="the number of blurred axes")
    add("--channel-axis", type=int, help="for files that do not name their axes")


def given(options: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def check(options: argparse.Namespace) -> None:
    """Find a wrong value once, and not once for each file."""
    TVOptions(**given(options, ("tv", "boundary", "noise", "bounds", "spacing", "tile")))
    LoopOptions(options.iterations, options.tol).check()
    check_range("gamma", options.gamma, zero=True)
    check_range("noise_std", options.noise_std, zero=True)
    check_range("rho", options.rho, zero=False)
    check_range("relaxation", options.relaxation, zero=False, below=2)


def tv_arguments(options: argparse.Namespace, job: Job, tiles: bool = True) -> dict[str, Any]:
    arguments: dict[str, Any] = {"weights": job.weights, "spacing": job.spacing}
    if tiles and options.boundary != "periodic":
        arguments["tile"] = automatic_tile(job, 1024 if job.ndim == 2 else 256)
    return arguments | {"ndim": job.ndim, "progress": job.progress} | given(options, TV_OPTIONS)


def automatic_tile(job: Job, side: int) -> int | None:
    large = job.ndim > 1 and math.prod(job.image.shape[-job.ndim :]) > 4 * side**job.ndim
    return side if large else None


def restorer(options: argparse.Namespace, ndim: int, solve: Callable[[Job], Tensor]) -> Restore:
    mask = options.mask and io.read_image(options.mask, max_pixels=options.max_pixels).pixels

    @torch.no_grad()
    def restore(picture: io.Picture, device: torch.device, progress: bool) -> np.ndarray[Any, Any]:
        order = _axis_order(picture, ndim, options.channel_axis)
        image = as_tensor(picture.pixels, "image").permute(order).to(device)
        if picture.extra.get("unlabelled") and options.channel_axis is options.ndim is None:
            check_channels_first(image, "Pass channel_axis=-1, or ndim=2 if it is not colour.")
        peak = 1.0 if image.is_floating_point() else float(torch.iinfo(image.dtype).max)
        trust = _weights(picture.pixels, mask, options)
        weights = None if trust is None else as_tensor(trust, "mask").permute(order).to(device)
        sized = ndim == 3 and all(axis in picture.spacing for axis in "ZYX")
        spacing = [picture.spacing[axis] for axis in "ZYX"] if sized else None
        if options.linear:
            image = _to_linear(image.float() / peak).mul_(peak)
        result = solve(Job(image, ndim, peak, weights, spacing, progress))
        if options.linear:
            result = _to_srgb(result.div_(peak)).mul_(peak)
        return result.cpu().numpy().transpose(np.argsort(order))

    return restore


def _axis_order(picture: io.Picture, ndim: int, channel_axis: int | None) -> list[int]:
    """Independent axes, then channels, then the blurred axes."""
    axes, shape = picture.axes, picture.pixels.shape
    channels = [i for i, axis in enumerate(axes) if axis in "CS"]
    if channel_axis is not None:
        if not -len(axes) <= channel_axis < len(axes):
            raise ValueError(
                f"--channel-axis is {channel_axis}, for the shape {shape}. Correct it."
            )
        channels = [channel_axis % len(axes)]
    rest = [i for i in range(len(axes)) if i not in channels]
    rest.sort(key=lambda i: "ZYX".find(axes[i]))
    if len(rest) < ndim or axes[rest[-ndim]] == "T":
        raise ValueError(
            f"The image has shape {shape} with axes {axes}, and the kernel or --ndim asks for "
            f"{ndim} axes of space. Give a kernel that fits."
        )
    return rest[:-ndim] + channels + rest[-ndim:]


def _weights(
    pixels: np.ndarray[Any, Any], mask: np.ndarray[Any, Any] | None, options: argparse.Namespace
) -> np.ndarray[Any, Any] | None:
    weights: Any = None
    if mask is not None:
        mask = mask[..., None] if mask.shape == pixels.shape[:-1] != pixels.shape[1:] else mask
        if mask.shape not in (pixels.shape[-mask.ndim :], (*pixels.shape[:-1], 1)):
            raise ValueError(f"--mask has shape {mask.shape}, for {pixels.shape}. Give the same.")
        weights = mask.astype(np.float32) / (mask.max() or 1)
        weights = weights.reshape((1,) * (pixels.ndim - mask.ndim) + mask.shape)
    if options.saturated is not None:
        weights = ~(pixels >= options.saturated) * (True if weights is None else weights)
    if options.ignore_nan:
        weights = np.isfinite(pixels) * (True if weights is None else weights)
    return weights


def _to_linear(x: Tensor) -> Tensor:
    return torch.where(x <= 0.04045, x / 12.92, (x + 0.055).div_(1.055).pow_(2.4))


def _to_srgb(x: Tensor) -> Tensor:
    return torch.where(x <= 0.0031308, x * 12.92, x.pow(1 / 2.4).mul_(1.055).sub_(0.055))


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
