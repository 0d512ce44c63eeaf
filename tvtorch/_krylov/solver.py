"""ADMM in a Krylov subspace: what `kadmm` and `KADMM` share."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.backward import solution
from tvtorch._admm.loop import Split, Stage, begin
from tvtorch._admm.monitor import Info, LoopOptions, run_monitored
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._inputs.checks import check_bounds, finite_bounds, fit_per_image
from tvtorch._inputs.statistics import measure
from tvtorch._krylov.arnoldi import arnoldi
from tvtorch._krylov.subspace import SubspaceSolve
from tvtorch._operators.base import Map
from tvtorch._operators.convolution import Convolution, convolve
from tvtorch._operators.differences import Differences
from tvtorch._operators.kernel import kernel_ndim
from tvtorch._tensors import (
    as_tensor,
    check_choice,
    check_count,
    check_range,
    full_precision,
    like,
)
from tvtorch._types import (
    Bounds,
)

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
    loop: LoopOptions,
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

        def to_image(x: Tensor) -> Tensor:
            return prox.project_box(x, low, high)

        count = loop.count(ITERATIONS)
        distinct = [stage(i) for i in range(max(len(radii), len(rho), len(relaxation)))]
        stages = [distinct[i % len(distinct)] for i in range(count)]
        start = begin(y, stages[0].terms, [krylov.hessenberg[..., :1] * length, y, y])
        if not loop.monitored:
            return to_image(solution(stages, start, backward)), feasible, None
        with loop.bar(count) as tick:
            x, residuals = run_monitored(stages, start, loop, tick, y.ndim - 2, to_image)
        x = to_image(x)
    if not loop.return_info:
        return x, feasible, None
    used = {"rho": rho[0], "noise_std": noise, "feasible": feasible[..., 0, 0]}
    return x, feasible, loop.info(residuals, **used)


def _regularizer(name: str, step: Tensor, differences: Differences) -> Split:
    if name == "tv":
        return TotalVariation(differences, step, "isotropic", from_zero=False)
    if name == "l1":
        return Proximal(lambda q: prox.soft_threshold(q, step))

    def along_columns(q: Tensor) -> Tensor:
        weight = step.expand(*q.shape[:-2], 1, 1)[..., 0]
        return prox.tv1d(q.mT.flatten(-2), weight).view(q.mT.shape).mT

    return Proximal(along_columns)
