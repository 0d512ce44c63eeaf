"""Remove a known blur from images."""

import argparse
from collections.abc import Callable
from typing import Any

from torch import Tensor

import tvtorch
from tvtorch import io
from tvtorch._cli import batch, solving
from tvtorch._cli.solving import Job
from tvtorch._inputs.checks import check_values
from tvtorch._krylov.solver import REGULARIZERS
from tvtorch._operators.kernel import kernel_ndim
from tvtorch._operators.kronecker import PROFILES

_KADMM_OPTIONS = ("order", "tau", "regularizer")
_OPTIONS = {
    "tv": (*solving.TV_OPTIONS, *solving.MASK_OPTIONS),
    "net": ("noise_std", "tile", "correct_kernel"),
    "kadmm": ("noise_std", "rho", "iterations", "tol", "relaxation", "bounds", *_KADMM_OPTIONS),
    "layer": ("noise_std", *solving.MASK_OPTIONS),
}


def configure(parser: argparse.ArgumentParser) -> None:
    batch.configure(parser)
    group = parser.add_argument_group("blur")
    add = group.add_mutually_exclusive_group().add_argument
    add("--kernel", help="an image, a text table, gaussian:2, disk:4 or motion:15,30")
    add("--profile", choices=PROFILES, help="Gaussian blur whose width varies across the frame")
    add("--grid", metavar="FILE", help="an NPY file of kernels, as (rows, columns, h, w)")
    add("--factors", nargs=2, metavar=("VERTICAL", "HORIZONTAL"), help="two square matrices")
    add = group.add_argument
    add("--strength", type=float, help="how much the profile varies (default: 4)")
    add("--measured", action="store_true", help="the kernel is a bead or star, with background")
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=("tv", "net", "kadmm"), help="default: tv")
    add("--weights", metavar="FILE", help="use this layer from tvtorch train")
    add("--correct-kernel", action=argparse.BooleanOptionalAction, help="net: on by default")
    add("--order", type=int, help="kadmm: the dimension of the subspace")
    add("--tau", type=float, help="kadmm: the size of the noise ball")
    add("--regularizer", choices=REGULARIZERS, help="for kadmm")
    solving.configure(parser)


def run(options: argparse.Namespace) -> int:
    solving.check(options)
    layer, method = _method(options)
    kernel = options.kernel and io.read_kernel(options.kernel, max_pixels=options.max_pixels)
    if options.measured:
        kernel = _measured(kernel)
    variant = _variant(options)
    known = getattr(layer, "kernel", None) if kernel is None else kernel
    if known is None and variant is None:
        raise ValueError("There is no blur. Give --kernel, --profile, --grid or --factors.")
    ndim = 2 if known is None or variant else kernel_ndim(known, options.ndim)
    if ndim != 2 and method in ("net", "kadmm"):
        raise ValueError(f"--method {method} takes kernels with two axes. Use --method tv.")

    allowed = {*_OPTIONS[method], *(["boundary"] if options.profile or options.grid else [])}
    for name in solving.given(options, {n for names in _OPTIONS.values() for n in names} - allowed):
        owner = "a trained layer" if method == "layer" else f"--method {method}"
        raise ValueError(f"--{name.replace('_', '-')} does not apply to {owner}. Leave it out.")

    def solve(job: Job) -> Tensor:
        blur = kernel if variant is None else variant(job).to(job.image.device)
        if method == "tv":
            arguments = solving.tv_arguments(options, job, tiles=variant is None)
            if variant is not None:
                arguments.pop("boundary", None)  # The operator has it.
            return tvtorch.deconvolve(job.image, blur, **arguments)
        if method == "kadmm":
            arguments = {"bounds": (0, job.peak)} | solving.given(options, _OPTIONS[method])
            return tvtorch.kadmm(job.image, blur, progress=job.progress, **arguments)
        layer.to(job.image.device)
        if method == "net":
            arguments = {"tile": solving.automatic_tile(job, 512)}
            return layer(job.image, blur, **arguments | solving.given(options, _OPTIONS[method]))
        return _with_layer(layer, job, blur, options.noise_std)

    return batch.run(options, solving.restorer(options, ndim, solve))


def _method(options: argparse.Namespace) -> tuple[Any, str]:
    """The layer, if one does the work, and the key of its options."""
    if options.weights is None:
        method = options.method or "tv"
        return tvtorch.DeconvNet.pretrained() if method == "net" else None, method
    layer = io.read_layer(options.weights)
    kind = {tvtorch.DeconvNet: "net", tvtorch.TVDeconv: "tv"}.get(type(layer))
    if kind is None or options.method not in (None, kind):
        raise ValueError(
            f"{options.weights} holds a {type(layer).__name__}, which does not fit. "
            "Leave --method out, or give other weights."
        )
    return layer, "net" if kind == "net" else "layer"


def _measured(kernel: Tensor | None) -> Tensor:
    if kernel is None:
        raise ValueError("--measured describes a kernel. Give its file with --kernel.")
    if kernel.ndim <= 3:
        return tvtorch.kernels.from_measurement(kernel)
    if kernel.shape[1] > 1:
        raise ValueError("--measured takes a grey image or stack. Give one channel of it.")
    return tvtorch.kernels.from_measurement(kernel[0, 0])[None, None]


def _variant(options: argparse.Namespace) -> Callable[[Job], Any] | None:
    """A function that gives the operator for a job, where the blur varies across the frame."""
    if options.strength is not None and not options.profile:
        raise ValueError("--strength describes a profile. Give --profile too.")
    boundary: Any = options.boundary or "reflect"
    if options.profile:
        arguments = solving.given(options, ("profile", "strength"))
        arguments["boundary"] = boundary
        return lambda job: tvtorch.KroneckerBlur.gaussian(job.image.shape[-2:], **arguments)
    if options.grid:
        grid = tvtorch.GridBlur(io.read_kernel(options.grid), boundary=boundary)
        return lambda _: grid
    if options.factors:
        product = tvtorch.KroneckerBlur(*(io.read_kernel(path) for path in options.factors))
        return lambda _: product
    return None


def _with_layer(layer: tvtorch.TVDeconv, job: Job, blur: Any, noise_std: float | None) -> Tensor:
    """A trained layer knows images in [0, 1]."""
    check_values(job.image, job.weights)
    if blur is None or isinstance(blur, Tensor):
        layer = layer._tiled(solving.automatic_tile(job, 1024))
    noise_std = None if noise_std is None else noise_std / job.peak
    image = job.image.float().div(job.peak)
    return layer(image, blur, noise_std=noise_std, weights=job.weights).mul_(job.peak)
