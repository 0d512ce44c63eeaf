"""`deconvolve` and `denoise`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack, overload

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._tv.accept import Call, unwrap
from tvtorch._tv.lazy import is_lazy, restore_lazily
from tvtorch._tv.options import TVOptions
from tvtorch._tv.repeats import replayed, wording_of
from tvtorch._tv.rules import function_rules
from tvtorch._tv.solver import restore
from tvtorch._tv.task import Given, Schedule
from tvtorch._types import (
    Array,
    Background,
    BlurLike,
    Boundary,
    Bounds,
    Callback,
    ImageT,
    Noise,
    PerIteration,
    PriorLike,
    Scalar,
    TileSize,
    Variation,
)
from tvtorch.priors._reading import read_prior


class Keywords(TypedDict, total=False):
    """The options of both functions, for their overloads."""

    gamma: PerIteration | None
    noise_std: Scalar | None
    rho: PerIteration | None
    iterations: int | None
    tol: float | None
    relaxation: Scalar | None
    start: Array | Info | None
    prior: PriorLike | Literal["auto"]
    background: Background | None
    tv: Variation
    boundary: Boundary | None
    noise: Noise
    weights: Array | None
    saturation: float | None
    bounds: Bounds | None
    spacing: Sequence[float] | None
    ndim: int | None
    channel_axis: int | None
    tile: TileSize | None
    progress: bool
    callback: Callback | None


@overload
def deconvolve(
    image: ImageT,
    blur: BlurLike,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[Keywords],
) -> ImageT: ...
@overload
def deconvolve(
    image: ImageT, blur: BlurLike, *, return_info: Literal[True], **options: Unpack[Keywords]
) -> tuple[ImageT, Info]: ...
@overload
def deconvolve(
    image: ImageT, blur: BlurLike, *, return_info: bool, **options: Unpack[Keywords]
) -> ImageT | tuple[ImageT, Info]: ...
def deconvolve(
    image: ImageT,
    blur: BlurLike,
    *,
    gamma: PerIteration | None = None,
    noise_std: Scalar | None = None,
    rho: PerIteration | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Scalar | None = None,
    start: Array | Info | None = None,
    prior: PriorLike | Literal["auto"] = "tv",
    background: Background | None = None,
    tv: Variation = "isotropic",
    boundary: Boundary | None = None,
    noise: Noise = "gaussian",
    weights: Array | None = None,
    saturation: float | None = None,
    bounds: Bounds | None = None,
    spacing: Sequence[float] | None = None,
    ndim: int | None = None,
    channel_axis: int | None = None,
    tile: TileSize | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    return_info: bool = False,
) -> ImageT | tuple[ImageT, Info]:
    """Remove a known blur, by minimising ``½ Σ weights·(k∗x - y)² + gamma·‖Dx‖``.

    The blur acts on the last axes, and any axes before them hold independent images. The result has
    the shape that the blur takes, and the image's units and device. It has its dtype too, unless
    that is an integer, which gives float32. It is differentiable in the image, the blur, the
    weights, the prior and the parameters.

    Args:
        image: A tensor, a NumPy array or a PIL image. The result is of the same kind. A Dask
            array gives a lazy one, of overlapping chunks that share their parameters.
        blur: A kernel of shape ``(w,)``, ``(h, w)``, ``(B or 1, C or 1, h, w)`` or
            ``(B or 1, C or 1, d, h, w)``, which is normalised to sum 1. Or a linear operator: one
            of this package's or a product of them, any function of tensors, or an object with
            ``A`` and ``A_adjoint``.
        gamma: The weight of the prior: a number, a tensor that broadcasts to the result, or a list
            with one of those for each iteration. By default it follows from the noise level, a
            gain gives back any light that it takes, and hot pixels are ignored.
        noise_std: The noise's standard deviation, in the image's units; for photon noise, at the
            mean level. By default it is estimated for each image. The frames of a `Stack` count by
            their noise, unless gamma is given and this is not.
        rho: The ADMM penalty. It changes the speed and not the minimum. By default it follows
            from gamma. It may be a list too.
        iterations: How many to run. By default 40, and up to 200 for harder problems.
        tol: Each image stops once its residual is this small, or after ``iterations``, which is
            then 2,000 by default.
        relaxation: Over-relaxation, between 0 and 2. The default is 1.8, and 1 is textbook ADMM.
        start: An image to start from, or the `Info` of an earlier call with the same sizes and
            options, whose iterations then go on. No gradient flows back through an `Info`.
        prior: What ``D`` is: ``"tv"``, the gradient, for solid things; ``"hessian"``, for
            filaments, cells and nebulae; or ``"sparse"``, the identity, for stars and spectral
            lines. ``"auto"`` chooses it and gamma for each image, by pixels that it holds out.
            ``"filters"`` is pretrained for photographs, and convex. It may also be
            `priors.Filters`; a `Term` or a list of them, each of which adds ``gamma·g(G x)``; or a
            denoiser, or a list with one for each iteration. That is called as ``prior(x, sigma)``,
            or as ``prior(x)`` if it takes one argument, with ``x`` as ``(B, C, ...)`` and
            ``sigma = √(gamma / rho)`` as ``(B, 1, ...)``, both in the image's units.
        background: Light ``b`` that lies under everything: a number, a map, or ``"auto"``. The
            model is then ``k∗(x - b) + b`` with ``x ≥ b``, and the prior acts on ``x - b``.
        tv: ``"isotropic"``, ``"anisotropic"``, or ``"color"`` to couple the channels.
        boundary: What lies outside the frame: ``"unknown"`` (the default, as in a photograph),
            ``"periodic"``, ``"reflect"`` or ``"zero"``. An operator brings its own, and a bare
            kernel inside one takes this.
        noise: ``"gaussian"``; ``"poisson"``, for the loss ``v - y log v`` of ``v = k∗x``; or
            ``"impulse"``, for ``|v - y|``. Counts may dip below 0, as read noise makes them.
        weights: The confidence in each pixel. One of weight 0 is ignored, even if it is NaN.
            A masked array's mask counts as weight 0.
        saturation: The level at which the sensor clips. A pixel at or above it says only that
            ``k∗x`` is at least this level. It is best with ``bounds=(0, None)``.
        bounds: ``(low, high)`` on the result, enforced inside the solve. Either may be None.
        spacing: A pixel's length along each blurred axis. Only the ratios count.
        ndim: The number of blurred axes, where the kernel's shape leaves it open.
        channel_axis: The axis of the channels, if it is not before the blurred ones.
        tile: Solve in overlapping tiles of at most this side, to bound the memory.
        progress: Show a progress bar.
        callback: Called as ``callback(iteration, x)``, counting from 1. With ``tile``, ``x`` is
            the current tile.
        return_info: Return ``(x, info)``, with an `Info`.

    Raises:
        ValueError: For input that cannot be solved, with the cause and the remedy.

    Examples:
        >>> sharp = torch.zeros(64, 64)
        >>> sharp[20:44, 20:44] = 1
        >>> kernel = tvtorch.kernels.motion(9, 30)
        >>> blurred = tvtorch.Convolution(kernel)(sharp) + 0.01 * torch.randn(64, 64)
        >>> restored = tvtorch.deconvolve(blurred, kernel)
        >>> bool((restored - sharp).norm() < 0.3 * (blurred - sharp).norm())
        True
    """
    if blur is None:
        raise ValueError("blur is None. Give a kernel or an operator, or call denoise.")
    options = tv, boundary, noise, bounds, spacing, ndim, tile, "unroll", saturation
    loop = iterations, tol, callback, progress, return_info
    given = weights, noise_std, gamma, rho, relaxation, background, start
    return _restore(image, blur, prior, channel_axis, options, loop, given)


@overload
def denoise(
    image: ImageT, *, return_info: Literal[False] = False, **options: Unpack[Keywords]
) -> ImageT: ...
@overload
def denoise(
    image: ImageT, *, return_info: Literal[True], **options: Unpack[Keywords]
) -> tuple[ImageT, Info]: ...
@overload
def denoise(
    image: ImageT, *, return_info: bool, **options: Unpack[Keywords]
) -> ImageT | tuple[ImageT, Info]: ...
def denoise(
    image: ImageT,
    *,
    gamma: PerIteration | None = None,
    noise_std: Scalar | None = None,
    rho: PerIteration | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Scalar | None = None,
    start: Array | Info | None = None,
    prior: PriorLike | Literal["auto"] = "tv",
    background: Background | None = None,
    tv: Variation = "isotropic",
    boundary: Boundary | None = "reflect",
    noise: Noise = "gaussian",
    weights: Array | None = None,
    saturation: float | None = None,
    bounds: Bounds | None = None,
    spacing: Sequence[float] | None = None,
    ndim: int | None = None,
    channel_axis: int | None = None,
    tile: TileSize | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    return_info: bool = False,
) -> ImageT | tuple[ImageT, Info]:
    """Remove noise, by minimising ``½ Σ weights·(x - y)² + gamma·‖Dx‖``.

    The options are those of `deconvolve`. ``ndim`` is 2 by default, or 1 for a vector. With no
    blur, every boundary but ``"periodic"`` has the same minimum.

    Examples:
        >>> step = torch.tensor([0.0, 0.0, 4.0, 4.0])
        >>> tvtorch.denoise(step, gamma=1.0, iterations=300).round(decimals=2)
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """
    options = tv, boundary, noise, bounds, spacing, ndim, tile, "unroll", saturation
    loop = iterations, tol, callback, progress, return_info
    given = weights, noise_std, gamma, rho, relaxation, background, start
    return _restore(image, None, prior, channel_axis, options, loop, given)


def _restore(image: Any, blur: Any, prior: Any, channel_axis: int | None, *groups: Any) -> Any:
    """The groups are the fields of `TVOptions`, `LoopOptions` and `Given`, as they were passed."""
    rules = function_rules()
    wording = wording_of(image, rules, blur, prior, *groups) if channel_axis is None else None
    if wording is not None and (x := replayed(image, wording)) is not None:
        return x
    options, loop = TVOptions(*groups[0]), LoopOptions(*groups[1])
    weights, noise_std, *schedules, background, start = groups[2]
    gamma, rho, relaxation = map(Schedule.of, schedules)
    given = Given(weights, noise_std, gamma, rho, relaxation, background, start)
    loop.check()
    read = read_prior(prior)
    name = prior if isinstance(prior, str) else read.name
    options = options if name == options.prior else replace(options, prior=name)
    if is_lazy(image):
        return restore_lazily(image, blur, read, options, loop, given, channel_axis)
    container, camera = unwrap(image, blur, channel_axis, options)
    return restore(Call(container, camera, read, options, loop, given, rules), wording)
