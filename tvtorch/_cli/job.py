"""A picture's way to a solver and back: its axes, its weights, and what its samples mean."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvtorch import io
from tvtorch._cli import sensor
from tvtorch._inputs.checks import check_channels_first
from tvtorch._inputs.statistics import measure
from tvtorch._photo.tone import to_linear, to_srgb
from tvtorch._tensors import as_tensor, like
from tvtorch._types import NDArray
from tvtorch._warnings import warn
from tvtorch.io._picture import has_srgb_curve, white_of


class Job(NamedTuple):
    """One picture, as the solver wants it."""

    picture: io.Picture  # That which the result stands in for.
    image: Tensor  # (any frames, ..., channels, blurred axes)
    ndim: int
    peak: float  # White: the greatest integer, or 1 for floats.
    weights: Tensor | None
    spacing: list[float] | None
    progress: bool
    background: Any
    enlarged: bool = False  # Whether the result has finer pixels.
    noise_std: Tensor | None = None  # Where the solver could not measure it.


def restorer(
    options: argparse.Namespace,
    ndim_of: Callable[[io.Picture], int],
    solve: Callable[[Job], Tensor],
) -> Callable[[Sequence[io.Picture], torch.device, bool], NDArray]:
    mask = options.mask and io.read_image(options.mask, max_pixels=options.max_pixels).pixels
    mapped = isinstance(options.background, Path)
    floor = (
        io.read_image(options.background, max_pixels=options.max_pixels).pixels if mapped else None
    )

    @torch.no_grad()
    def restore(frames: Sequence[io.Picture], device: torch.device, progress: bool) -> NDArray:
        picture, model = frames[0], sensor.model_of(frames[0], options)
        ndim, colored = ndim_of(picture), model.axes != picture.axes
        order = axis_order(picture, ndim, options.channel_axis)
        check_labelled(picture, options)

        def laid_out(arrays: Sequence[Any], name: str) -> Tensor:
            parts = [as_tensor(array, name).permute(order).to(device) for array in arrays]
            tensor = torch.stack(parts) if getattr(options, "fuse", None) else parts[0]
            return tensor.unsqueeze(-3) if colored else tensor

        image, peak = laid_out([f.pixels for f in frames], "image"), white_of(picture.pixels.dtype)
        trusts: list[Any] = [
            weights_of(frame.pixels, mask, _absent(frame), options) for frame in frames
        ]
        weights = None
        if any(trust is not None for trust in trusts):
            trusts = [np.ones((), bool) if trust is None else trust for trust in trusts]
            weights = laid_out(np.broadcast_arrays(*trusts), "mask")
        decodes = options.linear and not picture.extra.get("raw")
        if decodes:
            warn_of_other_curve(picture)
            image = to_linear(image.float() / peak).mul_(peak)
        background = options.background
        if floor is not None:
            background = as_tensor(_like(floor, picture.pixels), "background").permute(order)
            background = background.unsqueeze(-3) if colored else background
        job = Job(model, image, ndim, peak, weights, spacing_of(model, ndim), progress, background)
        job = job._replace(enlarged=bool(getattr(options, "subsample", None)))
        if model.extra.get("mosaic") and sensor.reshapes(options):
            raise ValueError("It is a colour mosaic. Add --mosaic, to restore its colours too.")
        result = _by_color(job, solve) if model.extra.get("mosaic") else solve(job)
        if decodes:
            result = to_srgb(result.div_(peak)).mul_(peak)
        result = result.movedim(-3, -1) if colored else result
        values = result.cpu().numpy().transpose(*np.argsort(order), *[len(order)] * colored)
        absent = None if sensor.reshapes(options) else _absent(picture)
        return values if absent is None else np.where(absent, picture.pixels, values)

    return restore


def _like(floor: NDArray, pixels: NDArray) -> NDArray:
    if floor.shape != pixels.shape[-floor.ndim :]:
        raise ValueError(
            f"--background has shape {floor.shape}, for {pixels.shape}. Give the same."
        )
    return floor[(None,) * (pixels.ndim - floor.ndim)]


def warn_of_other_curve(picture: io.Picture) -> None:
    if not has_srgb_curve(picture):
        warn(
            "Its tone curve is not sRGB's, as with PQ and HLG, but is taken for it. Highlights may "
            "ring. For the best result, convert it to linear light, and give --encoding linear."
        )


def check_labelled(picture: io.Picture, options: argparse.Namespace) -> None:
    if picture.extra.get("unlabelled") and options.channel_axis is options.ndim is None:
        remedy = "Pass channel_axis=-1, or ndim=2 if it is not colour."
        check_channels_first(torch.empty(picture.pixels.shape, device="meta"), remedy)


def spacing_of(picture: io.Picture, ndim: int) -> list[float] | None:
    sized = ndim == 3 and all(axis in picture.spacing for axis in "ZYX")
    return [picture.spacing[axis] for axis in "ZYX"] if sized else None


def axis_order(picture: io.Picture, ndim: int, channel_axis: int | None) -> list[int]:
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


def _by_color(job: Job, solve: Callable[[Job], Tensor]) -> Tensor:
    """Each of a mosaic's four filters gives an image, of which every fourth pixel is known."""
    image = like(job.image, job.image)
    result, known = torch.empty_like(image), 1 if job.weights is None else job.weights
    for row, column in np.ndindex(2, 2):
        own = (..., slice(row, None, 2), slice(column, None, 2))
        weights = torch.zeros_like(image)
        weights[own] = 1
        weights *= known
        noise_std = measure(image[own], 2, weights[own]).noise
        result[own] = solve(job._replace(weights=weights, noise_std=noise_std))[own]
    return result


def _absent(picture: io.Picture) -> NDArray | None:
    """Where a map has its value for no data."""
    if (value := picture.extra.get("nodata")) is None:
        return None
    absent = np.isnan(picture.pixels) if np.isnan(value) else picture.pixels == value
    return absent if absent.any() else None


def weights_of(
    pixels: NDArray, mask: NDArray | None, absent: NDArray | None, options: argparse.Namespace
) -> NDArray | None:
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
    return weights if absent is None else ~absent * (True if weights is None else weights)
