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
from tvtorch._photo.blind.estimate import as_estimate
from tvtorch.io._formats import format_for
from tvtorch.io._images import located
from tvtorch.io._kernels import TABLES, read_kernel, write_kernel
from tvtorch.io._stores import check_replaceable

OPTIONS = ("noise_std", "tile", "saturation", "size")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("photographs").add_argument
    add("--encoding", choices=("srgb", "linear"), help="take any file as a camera's, so encoded")
    add("--size", type=int, help="the most that an estimated kernel may measure")
    add("--save-kernel", type=Path, metavar="FILE", help="one kernel for the whole frame")
    add("--save-blur", type=Path, metavar="FILE", help="the whole estimate, as NPY, for --blur")


def check(options: argparse.Namespace, blind: bool) -> None:
    for name in solving.given(options, ("save_kernel", "save_blur", "size")):
        flag = "--" + name.replace("_", "-")
        if not blind or options.blur:
            raise ValueError(f"{flag} is for an estimate, and the blur is given. Leave one out.")
        if name != "size":
            _check_target(options, flag, getattr(options, name))
    if options.save_blur and (
        options.save_blur.suffix.lower() != ".npy" or options.save_blur == options.save_kernel
    ):
        raise ValueError(f"--save-blur is {options.save_blur}. Give an .npy file of its own.")


def _check_target(options: argparse.Namespace, flag: str, path: Path) -> None:
    if len(options.inputs) > 1 or options.inputs[0].is_dir():
        raise ValueError(f"{flag} names one file, for several inputs. Give one input.")
    store = path.suffix.lower() not in TABLES and format_for(path).write is None
    (check_replaceable if store else check_writable)(path)
    if path.resolve() in (Path(options.output).resolve(), located(options.inputs[0])[0].resolve()):
        raise ValueError(f"{flag} is {path}, which is the picture too. Give another name.")
    if path.exists() and not (options.overwrite or options.skip_existing):
        raise ValueError(f"{path} exists. Pass --overwrite, or choose another name.")


def solve(options: argparse.Namespace, job: Job, blur: Any) -> Tensor:
    extra, image = job.picture.extra, job.image
    color = job.picture.axes.endswith("S") or options.channel_axis is not None
    several = image.shape[: -2 - color].numel() > 1 or len(extra["images"]) > 1
    if (options.save_kernel or options.save_blur) and several:
        flag = "--save-kernel" if options.save_kernel else "--save-blur"
        raise ValueError(f"{flag} takes one kernel, and each of these images has its own.")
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
    blur = as_estimate(read_kernel(options.blur)).to(image.device) if options.blur else blur
    x, info = tvtorch.deblur(
        image if color else image.unsqueeze(-3),
        blur,
        channel_axis=-3,
        return_info=True,
        **arguments,
    )
    if options.save_kernel and info.kernel is not None:
        _save(options, options.save_kernel, info.kernel.reshape(info.kernel.shape[-2:]))
        if not options.save_blur:
            say("note", "To get the same picture again, use --save-blur, and then --blur.")
    if options.save_blur and isinstance(info.blur, tvtorch.GridBlur):
        _save(options, options.save_blur, info.blur.kernels)
    return x.view(image.shape)


def _save(options: argparse.Namespace, path: Path, kernels: Tensor) -> None:
    if path.exists() and not options.overwrite:
        say("note", f"{path} exists, and is left as it is.")
    else:
        write_kernel(path, kernels)
