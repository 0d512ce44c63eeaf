"""ADMM in a Krylov subspace: what `kadmm` and `KADMM` share."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import Iterate, Split, Stage, begin
from tvtorch._admm.monitor import Info, LoopOptions, iterate, worst_residuals
from tvtorch._admm.steps import StepFactory
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._backends import thrift
from tvtorch._inputs.blur import read_blur
from tvtorch._inputs.checks import check_bounds, finite_bounds, fit_per_image
from tvtorch._inputs.statistics import measure
from tvtorch._inputs.tiles import Tile, blended
from tvtorch._krylov.arnoldi import arnoldi
from tvtorch._krylov.subspace import SubspaceSolve
from tvtorch._krylov.windows import Windowed
from tvtorch._operators.base import Map, keeping_shape
from tvtorch._operators.composite import Function, is_physics
from tvtorch._operators.convolution import Convolution, convolve
from tvtorch._operators.differences import Differences
from tvtorch._tensors import (
    as_tensor,
    check_choice,
    check_count,
    check_range,
    full_precision,
    like,
    may_need_gradients,
)
from tvtorch._types import Bounds, TileSize

REGULARIZERS = ("tv1d", "l1", "tv")
TAU = 0.7
ITERATIONS = 100


def check_options(
    loop: LoopOptions,
    order: int,
    regularizer: str,
    bounds: Bounds | None,
    tau: Tensor | float,
    rho: Tensor | float | None,
    relaxation: Tensor | float,
) -> None:
    loop.check()
    check_count("order", order)
    check_choice("regularizer", regularizer, REGULARIZERS)
    check_bounds(bounds)
    check_range("tau", tau, zero=False)
    check_range("rho", rho, zero=False)
    check_range("relaxation", relaxation, zero=False, below=2)


def as_operator(blur: Any, check: bool = True) -> Map:
    """A kernel stands for convolution. To ``check`` its values reads the host."""
    camera = read_blur(blur)
    if not camera.keeps_size:
        raise ValueError(
            "kadmm takes a blur that keeps the image's size. For Subsample, Mosaic and Stack, use "
            "tvtorch.deconvolve."
        )
    if callable(blur) or is_physics(blur):
        return Function(blur) if is_physics(blur) else blur
    if check:
        return Convolution(blur, "reflect")
    return lambda x: convolve(x, as_tensor(blur, "kernel"), camera.ndim, "reflect")


def usual_rho(bounds: Bounds | None) -> float | None:
    low, high = finite_bounds(bounds)
    return None if low is None or high is None or low == high else 100 / (high - low)


class Parameters(NamedTuple):
    """Lists hold one value, or one for each iteration."""

    tau: list[Tensor]
    rho: list[Tensor]
    relaxation: list[Tensor]


class Options(NamedTuple):
    order: int
    regularizer: str
    bounds: Bounds | None
    backward: str = "unroll"
    tile: TileSize | None = None


def solve(
    image: Tensor,
    operator: Map,
    loop: LoopOptions,
    options: Options,
    noise_std: Tensor | None,
    parameters: Parameters,
) -> tuple[Tensor, Tensor, Info | None]:
    """The result, and whether each ball was reached."""
    count = loop.count(ITERATIONS)
    reached: list[Tensor] = []
    histories: list[Any] = []
    with full_precision(image), thrift.job(image.numel() * count):
        y, blur = like(image, image), Windowed(operator, image)
        noise = (
            measure(y, 2).noise
            if noise_std is None
            else fit_per_image("noise_std", noise_std, y, 2)
        )
        parts = blur.tiles(options.tile)
        given = [y, noise, *(value for values in parameters for value in values)]
        constant = blur.is_constant() and not may_need_gradients(given)

        def solve_tile(tile: Tile) -> Tensor:
            stages, start, to_image, feasible = _build(
                tile.cut(y), blur.on(tile), options, noise, parameters
            )
            stages = [stages[i % len(stages)] for i in range(count)]
            outcome = iterate(stages, start, loop, tick, y.ndim - 2, to_image, options.backward)
            histories.append(((), outcome.residuals))
            reached.append(feasible)
            return to_image(outcome.x)

        with torch.no_grad() if constant else nullcontext(), loop.bar(count * len(parts)) as tick:
            result = blended(parts, solve_tile)
    feasible = torch.stack(reached).all(0)
    if not loop.return_info:
        return result, feasible, None
    used = {"rho": parameters.rho[0], "noise_std": noise, "feasible": feasible[..., 0, 0]}
    return result, feasible, loop.info(worst_residuals(histories, y.shape[:-2]), **used)


def _build(
    y: Tensor, operator: Map, options: Options, noise: Tensor, parameters: Parameters
) -> tuple[list[Stage], Iterate, Map, Tensor]:
    """The distinct stages, the first iterate, what makes an image of ``x``, and the feasibility."""
    (low, high), name = finite_bounds(options.bounds), options.regularizer

    def turned(x: Tensor) -> Tensor:
        """The 1-D TV runs down the columns, so these are made the rows."""
        return x.mT.contiguous() if name == "tv1d" else x

    y = turned(y)
    pixels = y.shape[-2:].numel()
    radii = [noise * (value * pixels).sqrt() for value in parameters.tau]
    differences = Differences(y, (1, 1), tuple(y.shape[-2:]), closed=True)
    krylov = arnoldi(
        lambda x: turned(keeping_shape(operator, turned(x))), y, min(options.order, pixels)
    )
    subspace = SubspaceSolve(krylov, differences if name == "tv" else None)

    # The first vector of the basis is y itself, so y has one coordinate.
    length = (krylov.basis[..., 0, :, :] * y).sum((-2, -1), keepdim=True)
    data = F.pad(length, (0, 0, 0, krylov.hessenberg.shape[-1]))
    feasible = subspace.distance(data) <= radii[-1] + 100 * torch.finfo(y.dtype).eps * length
    factory = StepFactory(y)
    box = factory.box(*(bound if bound is None else like(bound, y) for bound in (low, high)))

    def stage(i: int) -> Stage:
        radius, rho, relaxation = (values[i % len(values)] for values in (radii, *parameters[1:]))
        ball = Proximal(lambda q: prox.project_ball(q, radius, data))
        return Stage(
            subspace, [ball, _regularizer(name, 1 / rho, factory, differences), box], relaxation
        )

    stages = [stage(i) for i in range(max([len(values) for values in parameters]))]
    start = begin(y, stages[0].terms, [krylov.hessenberg[..., :1] * length, y, y])
    return stages, start, lambda x: turned(prox.project_box(x, low, high)), feasible


def _regularizer(name: str, step: Tensor, factory: StepFactory, differences: Differences) -> Split:
    if name == "tv":
        return TotalVariation(differences, step, "isotropic", from_zero=False)
    if name == "l1":
        return factory.box(None, None, step)

    def along_rows(q: Tensor) -> Tensor:
        weight = step.expand(*q.shape[:-2], 1, 1)[..., 0]
        return prox.tv1d(q.flatten(-2), weight).view(q.shape)

    return Proximal(along_rows)
