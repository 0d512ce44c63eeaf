"""The flags for a coarse sensor, a mosaic and several frames of one scene."""

import argparse
from collections.abc import Sequence
from typing import Any

import torch

from tvtorch import io
from tvtorch._operators.composite import Stack
from tvtorch._operators.sampling import Mosaic, Subsample
from tvtorch._tensors import check_count
from tvtorch.io._resizing import enlarged, in_color

FLAGS = ("subsample", "mosaic", "fuse")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sensor", "A kernel has the pixels of the result.").add_argument
    add("--subsample", type=int, metavar="N", help="restore N times as many pixels each way")
    add(
        "--mosaic",
        nargs="?",
        const="",
        metavar="PATTERN",
        help="restore the colours of a mosaic such as RGGB (default: a FITS file's BAYERPAT)",
    )


def check(options: argparse.Namespace) -> None:
    if options.subsample is not None:
        check_count("--subsample", options.subsample)
    if options.mosaic:
        Mosaic(options.mosaic)


def reshapes(options: argparse.Namespace) -> bool:
    return any(getattr(options, name, None) is not None for name in FLAGS)


def model_of(picture: io.Picture, options: argparse.Namespace) -> io.Picture:
    """The picture that the result stands in for."""
    if getattr(options, "mosaic", None) is not None:
        picture = in_color(picture)
    factor = getattr(options, "subsample", None) or 1
    return enlarged(picture, factor) if factor > 1 else picture


def operator(blurs: Sequence[Any], picture: io.Picture, options: argparse.Namespace) -> Any:
    """The whole camera, from each frame's blur. A blur may be None."""
    camera = Stack(blurs) if options.fuse else blurs[0]
    sensors: list[Any] = [Subsample(options.subsample)] if options.subsample else []
    if options.mosaic is not None:
        pattern = options.mosaic or picture.extra.get("pattern")
        if not pattern:
            raise ValueError("The file has no BAYERPAT. Give the pattern, as in --mosaic RGGB.")
        sensors.append(Mosaic(pattern))
    for sensor in sensors:
        camera = sensor if camera is None else sensor @ camera
    return camera


def on_device(blur: Any, device: torch.device) -> Any:
    return blur.to(device) if isinstance(blur, torch.nn.Module) else blur
