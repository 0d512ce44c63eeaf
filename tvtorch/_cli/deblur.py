"""Remove blur from images, and estimate it if none is given."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

import tvtorch
from tvtorch import io
from tvtorch._cli import batch, photo, psf, sensor, solving
from tvtorch._cli.job import Job, restorer
from tvtorch._inputs.checks import check_values
from tvtorch._krylov.solver import REGULARIZERS
from tvtorch._operators.kernel import kernel_ndim
from tvtorch._operators.kronecker import PROFILES

_KADMM_OPTIONS = ("order", "tau", "regularizer", "tile")
_OPTIONS = {
    "tv": (*solving.TV_OPTIONS, *solving.MASK_OPTIONS),
    "net": ("noise_std", "tile", "correct_kernel", "noise", *solving.MASK_OPTIONS),
    "kadmm": ("noise_std", "rho", "iterations", "tol", "relaxation", "bounds", *_KADMM_OPTIONS),
    "layer": ("noise_std", *solving.MASK_OPTIONS),
}
_FLAGS = {name for names in _OPTIONS.values() for name in names}


def configure(parser: argparse.ArgumentParser) -> None:
    batch.configure(parser)
    group = parser.add_argument_group("blur")
    add = group.add_mutually_exclusive_group().add_argument
    add("--kernel", help="a file, gaussian:2, disk:4, motion:15,30, moffat:3, airy:2 or microscope")
    add("--profile", choices=PROFILES, help="Gaussian blur whose width varies across the frame")
    add("--grid", metavar="FILE", help="an NPY file of kernels, as (rows, columns, h, w)")
    add("--blur", metavar="FILE", help="an estimate from --save-blur, which gives the same picture")
    add("--factors", nargs=2, metavar=("VERTICAL", "HORIZONTAL"), help="two square matrices")
    add(
        "--fuse",
        nargs="+",
        metavar="KERNEL",
        help="make one result of the inputs, with a kernel each",
    )
    add = group.add_argument
    add("--strength", type=float, help="how much the profile varies (default: 4)")
    add("--measured", action="store_true", help="the kernel is a bead or star, with background")
    add("--no-resample", action="store_true", help="ignore the pixel size in the kernel's file")
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=("tv", "net", "kadmm"), help="default: tv, or net with no blur")
    add("--weights", metavar="FILE", help="use this layer from tvtorch train")
    add("--correct-kernel", action=argparse.BooleanOptionalAction, help="net: on by default")
    add("--order", type=int, help="kadmm: the dimension of the subspace")
    add("--tau", type=float, help="kadmm: the size of the noise ball")
    add("--regularizer", choices=REGULARIZERS, help="for kadmm")
    sensor.configure(parser)
    photo.configure(parser)
    solving.configure(parser)


def run(options: argparse.Namespace) -> int:
    solving.check(options)
    sensor.check(options)
    layer, method = _method(options)
    names = options.fuse or [options.kernel] * bool(options.kernel)
    sources, reshapes = (
        [psf.KernelSource(name, options) for name in names],
        sensor.reshapes(options),
    )
    source: Any = sources[0] if sources else None
    if options.measured and not source:
        psf.measured(None)
    variant, held = _variant(options), getattr(layer, "kernel", None)

    def ndim_of(picture: io.Picture | None) -> int:
        if source:
            return source.ndim(picture)
        return 2 if held is None or variant else kernel_ndim(held, options.ndim)

    ndim = ndim_of(None)
    _check_axes(method, ndim)
    blind = not source and held is None and variant is None and not reshapes
    always, cameras = _for_photographs(options, blind, ndim)
    allowed = {*_OPTIONS[method], *(["boundary"] if options.profile or options.grid else [])}
    owner = "a trained layer" if method == "layer" else f"--method {method}"
    if not always:
        _check_flags(options, allowed | {"saturation"} if cameras else allowed, owner)

    def solve(job: Job) -> Tensor:
        _check_axes(method, job.ndim)
        blurs = [variant(job)] if variant else [one.kernel_for(job.picture) for one in sources]
        blurs = blurs or [held if reshapes else None]
        blur = sensor.on_device(sensor.operator(blurs, job.picture, options), job.image.device)
        extra = job.picture.extra
        inks = extra.get("cmyk") or extra.get("lab")
        as_photograph = always or (cameras and extra.get("camera") and not inks and job.ndim == 2)
        if extra.get("mosaic") and (always or method in ("net", "kadmm")):
            raise ValueError(
                "It is a colour mosaic, which only the TV solver keeps as one. Give a --kernel and "
                "--method tv, or --mosaic to restore its colours."
            )
        if job.weights is not None and (always or method == "kadmm"):
            raise ValueError(
                "It has pixels with no data, which this method cannot ignore. Give a --kernel, and "
                "--method tv or net."
            )
        if as_photograph and job.weights is None:
            return photo.solve(options, job, blur)
        _check_flags(options, allowed, owner)
        if method == "tv":
            # Each colour of a mosaic is filled in from the others.
            couples = options.mosaic is not None and options.prior in (None, "tv", "hessian")
            solver = partial(tvtorch.deconvolve, blur=blur, tv="color" if couples else "isotropic")
            return solving.solve_tv(solver, options, job, variant and blurs[0])
        if method == "kadmm":
            arguments: dict[str, Any] = {"bounds": (0, job.peak)} | solving.given(
                options, _OPTIONS[method]
            )
            return tvtorch.kadmm(job.image, blur, progress=job.progress, **arguments)
        layer.to(job.image.device)
        if method == "net":
            local = not options.factors and solving.automatic_tile(job, 512)
            arguments = {"tile": local or None, "weights": job.weights}
            names = set(_OPTIONS[method]) - set(solving.MASK_OPTIONS)
            return layer(job.image, blur, **arguments | solving.given(options, names))
        return _with_layer(layer, job, blur, options.noise_std or job.noise_std)

    def kernel_for(picture: io.Picture) -> tuple[Tensor, int]:
        return source.kernel_for(picture), ndim_of(picture)

    in_chunks = source and method == "tv" and not (always or reshapes)
    return batch.run(options, restorer(options, ndim_of, solve), kernel_for if in_chunks else None)


def _for_photographs(options: argparse.Namespace, blind: bool, ndim: int) -> tuple[bool, bool]:
    """Whether `tvtorch.deblur` takes every file, and whether it takes a camera's."""
    photo.check(options, blind)
    flags = solving.given(options, [*sorted(_FLAGS), "weights", "ndim", *sensor.FLAGS])
    flags |= {"linear": True} if options.linear else {}
    flags |= {"method kadmm": True} if options.method == "kadmm" else {}
    if options.method == "kadmm" and sensor.reshapes(options):
        raise ValueError("--method kadmm keeps an image's size. Use --method tv or net.")
    always, foreign = blind or options.encoding, [f for f in flags if f not in photo.OPTIONS]
    if always and foreign:
        flag = foreign[0].replace("_", "-")
        if blind:
            raise ValueError(
                f"There is no blur, which --{flag} needs. Give --kernel, --profile, --grid or "
                "--factors, or leave it out to have the blur estimated."
            )
        raise ValueError(f"--{flag} does not apply under --encoding. Leave one of them out.")
    if always and ndim != 2:
        raise ValueError("--encoding takes kernels with two axes. Leave it out.")
    return bool(always), ndim == 2 and not set(flags) - {"saturation"}


def _check_flags(options: argparse.Namespace, allowed: set[str], owner: str) -> None:
    for name in solving.given(options, _FLAGS - allowed):
        raise ValueError(f"--{name.replace('_', '-')} does not apply to {owner}. Leave it out.")


def _method(options: argparse.Namespace) -> tuple[Any, str]:
    """The layer, if one does the work, and the key of its options."""
    if options.weights is None:
        method = options.method or "tv"
        return tvtorch.DeconvNet.pretrained() if method == "net" else None, method
    layer = io.read_layer(options.weights)
    kind = {tvtorch.DeconvNet: "net", tvtorch.TVDeconv: "tv", tvtorch.ADMM: "tv"}.get(type(layer))
    if kind is None or options.method not in (None, kind):
        raise ValueError(
            f"{options.weights} holds a {type(layer).__name__}, which does not fit. "
            "Leave --method out, or give other weights."
        )
    return layer, "net" if kind == "net" else "layer"


def _check_axes(method: str, ndim: int) -> None:
    if ndim != 2 and method in ("net", "kadmm"):
        raise ValueError(f"--method {method} takes kernels with two axes. Use --method tv.")


def _variant(options: argparse.Namespace) -> Callable[[Job], Any] | None:
    """A function that gives the operator for a job, where the blur varies across the frame."""
    if options.strength is not None and not options.profile:
        raise ValueError("--strength describes a profile. Give --profile too.")
    boundary: Any = options.boundary or "reflect"
    if options.profile:
        arguments = solving.given(options, ("profile", "strength"))
        arguments["boundary"] = boundary
        return lambda job: tvtorch.KroneckerBlur.gaussian(
            solving.result_sides(job)[-2:], **arguments
        )
    if options.grid:
        grid = tvtorch.GridBlur(io.read_kernel(options.grid), boundary=boundary)
        return lambda _: grid
    if options.factors:
        product = tvtorch.KroneckerBlur(*(io.read_kernel(path) for path in options.factors))
        return lambda _: product
    return None


def _with_layer(layer: tvtorch.ADMM, job: Job, blur: Any, noise_std: Any) -> Tensor:
    """A trained layer knows images in [0, 1]."""
    check_values(job.image, job.weights)
    if blur is None or isinstance(blur, Tensor):
        layer = layer._tiled(solving.automatic_tile(job, 1024))
    noise_std = None if noise_std is None else noise_std / job.peak
    image = job.image.float().div(job.peak)
    return layer(image, blur, noise_std=noise_std, weights=job.weights).mul_(job.peak)
