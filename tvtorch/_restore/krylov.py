"""`kadmm`: ADMM in a Krylov subspace."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.backward import BACKWARDS
from tvtorch._admm.loop import Split, Stage, begin
from tvtorch._admm.monitor import Info, Watch, run_watched
from tvtorch._admm.subspace import SubspaceSolve
from tvtorch._admm.terms import Proximal, TotalVariation
from tvtorch._operators.arnoldi import arnoldi
from tvtorch._operators.base import Map
from tvtorch._operators.convolution import Convolution, convolve
from tvtorch._operators.differences import Differences
from tvtorch._operators.kernel import kernel_ndim
from tvtorch._restore.checks import check_shape, check_values, fit_per_image
from tvtorch._restore.containers import Container
from tvtorch._restore.model import Bounds, check_bounds, finite_bounds
from tvtorch._restore.statistics import measure
from tvtorch._tensors import (
    as_tensor,
    check_choice,
    check_count,
    check_range,
    full_precision,
    like,
    readable,
)

REGULARIZERS = ("tv1d", "l1", "tv")
TAU = 0.7
ITERATIONS = 100


def kadmm(
    image: Any,
    blur: Any,
    *,
    noise_std: Tensor | float | None = None,
    order: int = 16,
    tau: Tensor | float = TAU,
    regularizer: str = "tv1d",
    rho: Tensor | float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float = 1.0,
    bounds: Bounds | None = (0, 1),
    channel_axis: int | None = None,
    progress: bool = False,
    callback: Callable[[int, Any], object] | None = None,
    return_info: bool = False,
) -> Any:
    """Minimise ``φ(x)`` subject to ``‖Ax - y‖ ≤ noise_std·√(tau·pixels)`` and the bounds.

    The search is confined to the span of ``y, Ay, A²y, …``, so the blur is applied only ``order``
    times, and needs no adjoint (Yun and Yang, SIAM J. Imaging Sciences 10(2), 2017). Where that
    subspace cannot come near enough to ``y``, the iterations tend to its best fit, and it warns.

    Args:
        image: ``(..., H, W)``, as a tensor, a NumPy array or a PIL image.
        blur: Any linear function that keeps the image's shape. A kernel stands for convolution
            under the reflecting boundary.
        noise_std: The noise's standard deviation. By default it is estimated for each image.
        order: The dimension of the subspace.
        tau: The size of the noise ball. Below 1, some of the noise is fitted, and more detail.
        regularizer: ``"tv1d"``, the 1-D TV of the stacked columns; ``"l1"``; or ``"tv"``, 2-D TV.
        rho: The ADMM penalty. By default it is 100 over the width of the bounds.
        iterations: How many to run: by default 100, or at most 2,000 with ``tol``.
        tol: Each image stops once its residual is this small.
        relaxation: Over-relaxation, between 0 and 2.
        bounds: ``(low, high)``, in the image's units. Either may be None.
        channel_axis: As in `deconvolve`.
        progress: Show a progress bar.
        callback: Called as ``callback(iteration, x)``, counting from 1.
        return_info: Return ``(x, info)``. ``info.feasible`` says which images reached the ball.

    Examples:
        >>> blur = tvtorch.KroneckerBlur.gaussian((48, 64), profile="corners")
        >>> sharp = torch.full((48, 64), 0.2)
        >>> sharp[12:36, 16:48] = 0.8
        >>> blurred = blur(sharp) + 0.01 * torch.randn(48, 64)
        >>> restored = tvtorch.kadmm(blurred, blur, noise_std=0.01, tau=1.0)
        >>> bool((restored - sharp).norm() < (blurred - sharp).norm())
        True
    """
    watch = Watch(iterations, tol, callback, progress, return_info)
    check_options(watch, order, regularizer, bounds, tau, rho, relaxation)
    container = Container(image, channel_axis, 2)
    container.check_channels_first()
    y, noise = container.tensor, container.beside("noise_std", noise_std)
    check_shape(y, 2, 2)
    check_values(y)
    check_range("noise_std", noise, zero=True)
    if readable(y):
        _check_near_bounds(like(y.detach(), y), bounds)
    if rho is None:
        rho = usual_rho(bounds) or 100 / measure(y, 2).scale
    with container.recording():
        x, feasible, info = solve(
            y,
            as_operator(blur),
            container.watching(watch),
            order,
            regularizer,
            bounds,
            noise_std=noise,
            tau=[fit_per_image("tau", tau, y, 2)],
            rho=[fit_per_image("rho", rho, y, 2)],
            relaxation=[fit_per_image("relaxation", relaxation, y, 2)],
        )
    if readable(feasible) and not feasible.all():
        warnings.warn(
            f"A subspace of order {order} cannot reach the noise ball, so this nears its best "
            "fit, which may be noisy. Raise order, tau or noise_std, or use deconvolve.",
            stacklevel=2,
        )
    return (container.wrap(x), info) if return_info else container.wrap(x)


def check_options(
    watch: Watch,
    order: int,
    regularizer: str,
    bounds: Bounds | None,
    tau: Tensor | float,
    rho: Tensor | float | None,
    relaxation: Tensor | float,
) -> None:
    watch.check()
    check_count("order", order)
    check_choice("regularizer", regularizer, REGULARIZERS)
    check_bounds(bounds)
    check_range("tau", tau, zero=False)
    check_range("rho", rho, zero=False)
    check_range("relaxation", relaxation, zero=False, below=2)


def as_operator(blur: Any, check: bool = True) -> Map:
    """A kernel stands for convolution. To ``check`` its values reads the host."""
    if callable(blur):
        return blur
    if check:
        return Convolution(blur, "reflect")
    kernel = as_tensor(blur, "kernel")
    return lambda x: convolve(x, kernel, kernel_ndim(kernel, None), "reflect")


def usual_rho(bounds: Bounds | None) -> float | None:
    low, high = finite_bounds(bounds)
    return None if low is None or high is None or low == high else 100 / (high - low)


def solve(
    image: Tensor,
    operator: Map,
    watch: Watch,
    order: int,
    regularizer: str,
    bounds: Bounds | None,
    *,
    noise_std: Tensor | None,
    tau: list[Tensor],
    rho: list[Tensor],
    relaxation: list[Tensor],
    backward: str = "unroll",
) -> tuple[Tensor, Tensor, Info | None]:
    """The result, and whether each ball was reached. Lists hold one value, or one per iteration."""
    with full_precision(image):
        y, (low, high) = like(image, image), finite_bounds(bounds)
        noise = (
            measure(y, 2).noise
            if noise_std is None
            else fit_per_image("noise_std", noise_std, y, 2)
        )
        pixels = y.shape[-2:].numel()
        radii = [noise * (value * pixels).sqrt() for value in tau]
        differences = Differences(y, (1, 1), tuple(y.shape[-2:]), closed=True)
        krylov = arnoldi(operator, y, min(order, pixels))
        subspace = SubspaceSolve(krylov, differences if regularizer == "tv" else None)

        # The first vector of the basis is y itself, so y has one coordinate.
        length = (krylov.basis[..., 0, :, :] * y).sum((-2, -1), keepdim=True)
        data = F.pad(length, (0, 0, 0, krylov.hessenberg.shape[-1]))
        feasible = subspace.distance(data) <= radii[-1] + 100 * torch.finfo(y.dtype).eps * length

        def stage(i: int) -> Stage:
            radius, step = radii[i % len(radii)], 1 / rho[i % len(rho)]
            terms = [
                Proximal(lambda q: prox.project_ball(q, radius, data)),
                _regularizer(regularizer, step, differences),
                Proximal(lambda q: prox.project_box(q, low, high)),
            ]
            return Stage(subspace, terms, relaxation[i % len(relaxation)])

        def picture(x: Tensor) -> Tensor:
            return prox.project_box(x, low, high)

        count = watch.count(ITERATIONS)
        stages = [stage(i) for i in range(count)]
        start = begin(y, stages[0].terms, [krylov.hessenberg[..., :1] * length, y, y])
        if not watch.looks:
            differentiate = BACKWARDS[backward if torch.is_grad_enabled() else "unroll"]
            return picture(differentiate(stages, start)), feasible, None
        with watch.bar(count) as tick:
            x, residuals = run_watched(stages, start, watch, tick, y.ndim - 2, picture)
    if not watch.return_info:
        return x, feasible, None
    used = {"rho": rho[0], "noise_std": noise, "feasible": feasible}
    used = {name: value.expand(feasible.shape)[..., 0, 0] for name, value in used.items()}
    return x, feasible, watch.info(residuals, **used)


def _regularizer(name: str, step: Tensor, differences: Differences) -> Split:
    if name == "tv":
        return TotalVariation(differences, step, "isotropic", from_zero=False)
    if name == "l1":
        return Proximal(lambda q: prox.soft_threshold(q, step))

    def along_columns(q: Tensor) -> Tensor:
        weight = step.expand(*q.shape[:-2], 1, 1)[..., 0]
        return prox.tv1d(q.mT.flatten(-2), weight).view(q.mT.shape).mT

    return Proximal(along_columns)


def _check_near_bounds(y: Tensor, bounds: Bounds | None) -> None:
    low, high = finite_bounds(bounds)
    excess = (y - prox.project_box(y, low, high)).abs()
    if low is not None and high is not None:
        far = excess.mean() > (high - low) / 2 or excess.max() > 10 * (high - low)
    else:
        far = (excess > 0).float().mean() > 0.9
    if far:
        raise ValueError(
            f"The image spans {float(y.min()):g} to {float(y.max()):g}, far from bounds={bounds}. "
            "Scale the image, or give its own range, such as bounds=(0, 255)."
        )
