"""`deconvolve` and `denoise`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.monitor import Watch
from tvtorch._operators.kernel import check_kernel, kernel_ndim
from tvtorch._restore.calibration import Setting
from tvtorch._restore.checks import check_values
from tvtorch._restore.containers import Container
from tvtorch._restore.model import Bounds, Model
from tvtorch._restore.solver import restore
from tvtorch._tensors import as_tensor, check_range, like, readable

# Masks of these types are kept as they are, which saves memory.
_COMPARABLE = (torch.bool, torch.uint8, torch.float64)


def deconvolve(
    image: Any,
    blur: Any,
    *,
    gamma: Tensor | float | None = None,
    noise_std: Tensor | float | None = None,
    rho: Tensor | float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float | None = None,
    tv: str = "isotropic",
    boundary: str | None = None,
    noise: str = "gaussian",
    weights: Any = None,
    bounds: Bounds | None = None,
    spacing: Sequence[float] | None = None,
    ndim: int | None = None,
    channel_axis: int | None = None,
    tile: int | Sequence[int] | None = None,
    progress: bool = False,
    callback: Callable[[int, Any], object] | None = None,
    return_info: bool = False,
) -> Any:
    """Remove a known blur, by minimising ``½ Σ weights·(k∗x - y)² + gamma·‖Dx‖``.

    The blur acts on the last axes, and any axes before them hold independent images. The result has
    the image's shape, units and device, and its dtype unless that is an integer, which gives
    float32. It is differentiable in the image, the blur, the weights and the parameters.

    Args:
        image: A tensor, a NumPy array or a PIL image. The result is of the same kind.
        blur: A kernel of shape ``(w,)``, ``(h, w)``, ``(B or 1, C or 1, h, w)`` or
            ``(B or 1, C or 1, d, h, w)``, which is normalised to sum 1. Or a linear operator that
            keeps the image's size: one of this package's, or any function of tensors.
        gamma: The weight of TV: a number, or a tensor that broadcasts to the image. By default it
            follows from the noise level.
        noise_std: The noise's standard deviation, in the image's units; for photon noise, at the
            mean level. By default it is estimated for each image.
        rho: The ADMM penalty. It changes the speed and not the minimum. By default it follows
            from gamma.
        iterations: How many to run. By default 40, and up to 100 for harder problems.
        tol: Each image stops once its residual is this small, or after ``iterations``, which is
            then 2,000 by default.
        relaxation: Over-relaxation, between 0 and 2. The default is 1.8, and 1 is textbook ADMM.
        tv: ``"isotropic"``, ``"anisotropic"``, or ``"color"`` to couple the channels.
        boundary: What lies outside the frame: ``"unknown"`` (the default, as in a photograph),
            ``"periodic"``, ``"reflect"`` or ``"zero"``. An operator brings its own.
        noise: ``"gaussian"``; ``"poisson"``, for the loss ``v - y log v`` of ``v = k∗x``; or
            ``"impulse"``, for ``|v - y|``.
        weights: The confidence in each pixel. One of weight 0 is ignored, even if it is NaN.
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
    model = Model(tv, boundary, noise, bounds, spacing, ndim, tile)
    watch = Watch(iterations, tol, callback, progress, return_info)
    return _run(image, blur, model, watch, channel_axis, weights, noise_std, gamma, rho, relaxation)


def denoise(
    image: Any,
    *,
    gamma: Tensor | float | None = None,
    noise_std: Tensor | float | None = None,
    rho: Tensor | float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float | None = None,
    tv: str = "isotropic",
    boundary: str = "reflect",
    noise: str = "gaussian",
    weights: Any = None,
    bounds: Bounds | None = None,
    spacing: Sequence[float] | None = None,
    ndim: int | None = None,
    channel_axis: int | None = None,
    tile: int | Sequence[int] | None = None,
    progress: bool = False,
    callback: Callable[[int, Any], object] | None = None,
    return_info: bool = False,
) -> Any:
    """Remove noise, by minimising ``½ Σ weights·(x - y)² + gamma·‖Dx‖``.

    The options are those of `deconvolve`. ``ndim`` is 2 by default, or 1 for a vector. With no
    blur, every boundary but ``"periodic"`` has the same minimum.

    Examples:
        >>> step = torch.tensor([0.0, 0.0, 4.0, 4.0])
        >>> tvtorch.denoise(step, gamma=1.0, iterations=300).round(decimals=2)
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """
    model = Model(tv, boundary, noise, bounds, spacing, ndim, tile)
    watch = Watch(iterations, tol, callback, progress, return_info)
    return _run(image, None, model, watch, channel_axis, weights, noise_std, gamma, rho, relaxation)


def _run(
    image: Any, blur: Any, model: Model, watch: Watch, channel_axis: int | None, *values: Any
) -> Any:
    watch.check()
    if blur is not None and not callable(blur):
        blur = as_tensor(blur, "kernel")
        check_kernel(blur, kernel_ndim(blur, model.ndim))
    container, model = Container.for_blur(image, blur, channel_axis, model)

    names = "weights", "noise_std", "gamma", "rho", "relaxation"
    tensors = [container.beside(name, value) for name, value in zip(names, values, strict=True)]
    for name, tensor in zip(names, tensors, strict=True):
        if tensor is not None and tensor.numel() and tensor.dtype.is_signed:
            limit = 2 if name == "relaxation" else float("inf")
            check_range(name, tensor, zero=name not in ("rho", "relaxation"), below=limit)
    weights, noise_std, gamma, rho, relaxation = tensors
    if weights is not None:
        weights = weights if weights.dtype in _COMPARABLE else like(weights, weights)
        if readable(weights) and weights.numel() and not weights.any():
            raise ValueError("weights is 0 everywhere. Give some pixels a weight above 0.")
    extremes = check_values(container.tensor, weights, model.noise)

    with container.recording():
        x, info = restore(
            container.tensor,
            blur,
            model,
            container.watching(watch),
            weights=weights,
            noise_std=noise_std,
            gamma=Setting(gamma),
            rho=Setting(rho),
            relaxation=Setting(relaxation),
            may_read=readable(container.tensor),
            extremes=extremes,
        )
    return container.outcome(x, info)
