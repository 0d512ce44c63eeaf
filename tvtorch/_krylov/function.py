"""`kadmm`."""

import warnings
from typing import Literal, TypedDict, Unpack, overload

from torch import Tensor

from tvtorch import prox
from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._inputs.checks import check_values, finite_bounds, fit_per_image
from tvtorch._inputs.containers import accept_image
from tvtorch._inputs.statistics import measure
from tvtorch._inputs.tiles import check_tile
from tvtorch._krylov.solver import (
    TAU,
    Options,
    Parameters,
    as_operator,
    check_options,
    solve,
    usual_rho,
)
from tvtorch._tensors import check_range, like, readable
from tvtorch._types import (
    BlurLike,
    Bounds,
    Callback,
    ImageT,
    Regularizer,
    Scalar,
    TileSize,
)

# The iterations and the relaxation that go as far as the usual number of plain steps.
_STRIDES = 56, 1.8


class _Keywords(TypedDict, total=False):
    noise_std: Scalar | None
    order: int
    tau: Tensor | float
    regularizer: Regularizer
    rho: Tensor | float | None
    iterations: int | None
    tol: float | None
    relaxation: Tensor | float | None
    bounds: Bounds | None
    channel_axis: int | None
    tile: TileSize | None
    progress: bool
    callback: Callback | None


@overload
def kadmm(
    image: ImageT,
    blur: BlurLike,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Keywords],
) -> ImageT: ...
@overload
def kadmm(
    image: ImageT, blur: BlurLike, *, return_info: Literal[True], **options: Unpack[_Keywords]
) -> tuple[ImageT, Info]: ...
@overload
def kadmm(
    image: ImageT, blur: BlurLike, *, return_info: bool, **options: Unpack[_Keywords]
) -> ImageT | tuple[ImageT, Info]: ...
def kadmm(
    image: ImageT,
    blur: BlurLike,
    *,
    noise_std: Scalar | None = None,
    order: int = 16,
    tau: Tensor | float = TAU,
    regularizer: Regularizer = "tv1d",
    rho: Tensor | float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    relaxation: Tensor | float | None = None,
    bounds: Bounds | None = (0, 1),
    channel_axis: int | None = None,
    tile: TileSize | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    return_info: bool = False,
) -> ImageT | tuple[ImageT, Info]:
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
        iterations: How many to run: by default 100, or at most 2,000 with ``tol``. If neither
            these nor ``relaxation`` nor ``callback`` is given, 56 longer ones go the same way.
        tol: Each image stops once its residual is this small.
        relaxation: Over-relaxation, between 0 and 2. By default there is none, which is 1.
        bounds: ``(low, high)``, in the image's units. Either may be None.
        channel_axis: As in `deconvolve`.
        tile: Solve in overlapping tiles of at most this side, each in a subspace of its own, to
            bound the memory.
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
    if all(option is None for option in (iterations, tol, relaxation, callback)):
        iterations, relaxation = _STRIDES
    relaxation = 1.0 if relaxation is None else relaxation
    loop = LoopOptions(iterations, tol, callback, progress, return_info)
    check_options(loop, order, regularizer, bounds, tau, rho, relaxation)
    check_tile(tile)
    container = accept_image(image, channel_axis)
    y, noise = container.filled("kadmm"), container.beside("noise_std", noise_std)
    check_values(y)
    check_range("noise_std", noise, zero=True)
    if readable(y):
        _check_near_bounds(like(y.detach(), y), bounds)
    if rho is None:
        rho = usual_rho(bounds) or 100 / measure(y, 2).scale
    options, values = Options(order, regularizer, bounds, tile=tile), (tau, rho, relaxation)
    with container.recording():
        named = zip(Parameters._fields, values, strict=True)
        parameters = Parameters._make([fit_per_image(*pair, y, 2)] for pair in named)
        x, feasible, info = solve(
            y, as_operator(blur), container.with_callback(loop), options, noise, parameters
        )
    if readable(feasible) and not feasible.all():
        warnings.warn(
            f"A subspace of order {order} cannot reach the noise ball, so this nears its best "
            "fit, which may be noisy. Raise order, tau or noise_std, or use deconvolve.",
            stacklevel=2,
        )
    return container.outcome(x, info)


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
