"""The files that ``tvtorch deblur`` hands to `tvtorch.deblur`, and the kernels that it finds."""

import argparse
from pathlib import Path
from typing import Any

from torch import Tensor

import tvtorch
from tvtorch._cli import solving
from tvtorch._cli.job import Job, warn_of_other_curve
from tvtorch._cli.messages import say
from tvtorch._files import check_writable
from tvtorch.io._formats import format_for
from tvtorch.io._images import located
from tvtorch.io._kernels import TABLES, write_kernel
from tvtorch.io._stores import check_replaceable

OPTIONS = ("noise_std", "tile", "saturation", "size")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("photographs").add_argument
    add("--encoding", choices=("srgb", "linear"), help="take any file as a camera's, so encoded")
    add("--size", type=int, help="the most that an estimated kernel may measure")
    add("--save-kernel", type=Path, metavar="FILE", help="the estimate, as a table or an image")


def check(options: argparse.Namespace, blind: bool) -> None:
    path = options.save_kernel
    if not blind and (path or options.size is not None):
        flag = "--save-kernel" if path else "--size"
        raise ValueError(f"{flag} is for an estimate, and the blur is given. Leave one out.")
    if path is None:
        return
    if len(options.inputs) > 1 or options.inputs[0].is_dir():
        raise ValueError("--save-kernel names one file, for several inputs. Give one input.")
    store = path.suffix.lower() not in TABLES and format_for(path).write is None
    (check_replaceable if store else check_writable)(path)
    if path.resolve() in (Path(options.output).resolve(), located(options.inputs[0])[0].resolve()):
        raise ValueError(f"--save-kernel is {path}, which is the picture too. Give another name.")
    if path.exists() and not (options.overwrite or options.skip_existing):
        raise ValueError(f"{path} exists. Pass --overwrite, or choose another name.")


def solve(options: argparse.Namespace, job: Job, blur: Any) -> Tensor:
    extra, image = job.picture.extra, job.image
    color = job.picture.axes.endswith("S") or options.channel_axis is not None
    several = image.shape[: -2 - color].numel() > 1 or len(extra["images"]) > 1
    if options.save_kernel and several:
        raise ValueError("--save-kernel takes one kernel, and each of these images has its own.")
    if extra.get("lab") or extra.get("cmyk"):
        remedy = "give its blur with --kernel" if blur is None else "leave --encoding out"
        raise ValueError(f"Lab and CMYK are not light. Convert it to RGB, or {remedy}.")
    if not options.encoding:
        warn_of_other_curve(job.picture)
    linear = extra.get("linear") or "fits" in extra
    arguments: dict[str, Any] = {
        "method": options.method or ("net" if blur is None else "tv"),
        "encoding": options.encoding or ("linear" if linear else "srgb"),
        "saturation": extra.get("white"),
        "progress": job.progress,
    }
    arguments |= solving.given(options, OPTIONS)
    x, info = tvtorch.deblur(
        image if color else image.unsqueeze(-3),
        blur,
        channel_axis=-3,
        return_info=True,
        **arguments,
    )
    path = options.save_kernel
    if path and path.exists() and not options.overwrite:
        say("note", f"{path} exists, and is left as it is.")
    elif path and info.kernel is not None:
        write_kernel(path, info.kernel.reshape(info.kernel.shape[-2:]))
    return x.view(image.shape)
