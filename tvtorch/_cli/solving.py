"""What ``deblur`` and ``denoise`` share: the solver's flags."""

import argparse
import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._admm.terms.fidelity import NOISES
from tvtorch._cli.job import Job
from tvtorch._cli.messages import say
from tvtorch._operators.boundary import BOUNDARIES
from tvtorch._operators.variant import Variant
from tvtorch._tensors import blank, check_range
from tvtorch._tv.options import VARIATIONS, TVOptions
from tvtorch.priors import Filters
from tvtorch.priors._reading import NAMES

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
    "saturation",
    "prior",
    "background",
)
MASK_OPTIONS = ("mask", "saturated", "ignore_nan")
_FROM_JOB = ("weights", "spacing", "noise_std", "background", "ndim", "progress")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver", "Values are in the image's own units.").add_argument
    add("--gamma", type=float, help="the weight of the prior (default: from the noise level)")
    add("--noise-std", type=float, help="the noise's standard deviation (default: estimated)")
    add("--rho", type=float, help="the ADMM penalty (default: from gamma)")
    add("--iterations", type=int, help="how many to run")
    add("--tol", type=float, help="stop at this residual")
    add("--relaxation", type=float, help="over-relaxation, between 0 and 2")
    add(
        "--prior", type=_prior, help=f"{', '.join(NAMES)}, auto, or a file of filters (default: tv)"
    )
    add("--background", type=_background, help="the light under all: a level, an image, or auto")
    add("--tv", choices=VARIATIONS)
    add("--boundary", choices=("unknown", *BOUNDARIES))
    add("--noise", choices=NOISES)
    add("--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="either may be none")
    add("--spacing", nargs="+", type=float, help="a voxel's sides (default: from the file)")
    add("--tile", type=int, help="the side of a tile (default: only for large images)")
    add = parser.add_argument_group("pixels").add_argument
    add("--mask", metavar="FILE", help="an image of each pixel's weight; 0 ignores the pixel")
    add("--saturated", type=float, metavar="LEVEL", help="ignore pixels at or above this")
    add("--saturation", type=float, metavar="LEVEL", help="pixels from here up are at least this")
    add("--ignore-nan", action="store_true", default=None, help="ignore NaN and infinite pixels")
    add("--linear", action="store_true", help="undo sRGB's gamma around the solve")
    add("--ndim", type=int, choices=(1, 2, 3), help="the number of blurred axes")
    add("--channel-axis", type=int, help="for files that do not name their axes")


def given(options: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def check(options: argparse.Namespace) -> None:
    """Find a wrong value once, and not once for each file."""
    TVOptions(
        **given(options, ("tv", "boundary", "noise", "bounds", "spacing", "tile", "saturation"))
    )
    LoopOptions(options.iterations, options.tol).check()
    if options.prior == "auto" and options.gamma is not None:
        raise ValueError("--prior auto chooses gamma too. Leave --gamma out, or name the prior.")
    check_range("gamma", options.gamma, zero=True)
    check_range("noise_std", options.noise_std, zero=True)
    check_range("rho", options.rho, zero=False)
    check_range("relaxation", options.relaxation, zero=False, below=2)


def solve_tv(
    function: Callable[..., Any], options: argparse.Namespace, job: Job, operator: Any = None
) -> Tensor:
    """Call `deconvolve` or `denoise`. An operator has its own boundary."""
    arguments: dict[str, Any] = {name: getattr(job, name) for name in _FROM_JOB}
    if (
        Variant.of(operator, blank(result_sides(job), job.image))
        if operator
        else options.boundary != "periodic"
    ):
        arguments["tile"] = automatic_tile(job, 1024 if job.ndim == 2 else 256)
    arguments |= given(options, set(TV_OPTIONS) - {"background", *["boundary"] * bool(operator)})
    if options.prior != "auto" or options.quiet:
        return function(job.image, **arguments)
    x, info = function(job.image, return_info=True, **arguments)
    say(
        "note",
        f"The prior is {info.prior if isinstance(info.prior, str) else ', '.join(info.prior)}.",
    )
    return x


def result_sides(job: Job) -> list[int]:
    """Those of the blurred axes, where a sensor may have made the image smaller."""
    sides, model = (
        list(job.image.shape[-job.ndim :]),
        dict(zip(job.picture.axes, job.picture.pixels.shape, strict=True)),
    )
    return [*sides[:-2], model["Y"], model["X"]] if job.enlarged else sides


def automatic_tile(job: Job, side: int) -> int | None:
    large = job.ndim > 1 and math.prod(result_sides(job)) > 4 * side**job.ndim
    return side if large else None


def _prior(text: str) -> Any:
    if text in (*NAMES, "auto"):
        return text
    try:
        return Filters.pretrained(text).requires_grad_(False)
    except ValueError as error:
        choices = ", ".join([*NAMES, "auto"])
        raise argparse.ArgumentTypeError(f"choose one of {choices}, or a file: {error}") from None


def _background(text: str) -> float | str | Path:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        return Path(text)


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
