"""TV restoration of tensors: what the functions and the layers share."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.backward import solution
from tvtorch._admm.monitor import Info, Watch, run_watched
from tvtorch._fused import ops
from tvtorch._restore import problem
from tvtorch._restore.blur import Blur, blur_ndim, describe
from tvtorch._restore.calibration import Calibration, Setting, calibrate
from tvtorch._restore.checks import Extremes, check_shape, fit_map, fit_per_image
from tvtorch._restore.model import Model, finite_bounds
from tvtorch._restore.pieces import Piece, pieces
from tvtorch._tensors import as_result, full_precision, may_need_gradients, working_dtype


def restore(
    image: Tensor,
    given_blur: Any,
    model: Model,
    watch: Watch,
    *,
    weights: Tensor | None = None,
    noise_std: Tensor | float | None = None,
    gamma: Setting,
    rho: Setting,
    relaxation: Setting,
    may_read: bool = False,
    extremes: Extremes | None = None,
) -> tuple[Tensor, Info | None]:
    """Solve. Unless ``may_read``, or the watch measures, no value is read on the host."""
    ndim = blur_ndim(given_blur, model.ndim, image.ndim)
    together = ndim + (model.tv == "color")
    check_shape(image, ndim, together)
    if torch.compiler.is_dynamo_compiling():
        # The frame is found by factorising the sides, so a graph serves one image size.
        for axis in range(image.ndim - ndim, image.ndim):
            torch._dynamo.mark_static(image, axis)
    if weights is not None:
        weights = fit_map("weights", weights, image, convert=False)
    if noise_std is not None:
        noise_std = fit_per_image("noise_std", noise_std, image, ndim)
    gamma, rho, relaxation = _fitted(gamma, rho, relaxation, image, ndim, together)

    with full_precision(image):
        blur = describe(
            given_blur, image, model, ndim, weighted=weights is not None, may_read=may_read
        )
        numbers, used = calibrate(
            image,
            weights,
            model,
            blur,
            extremes=extremes,
            report=watch.return_info,
            noise_std=noise_std,
            gamma=gamma,
            rho=rho,
            relaxation=relaxation,
        )
        inputs = [image, *blur.tensors, numbers.strength, *numbers.gamma, *numbers.rho]
        inputs += numbers.relaxation + ([] if weights is None else [weights])
        needless = torch.is_grad_enabled() and not may_need_gradients(inputs)
        with torch.no_grad() if needless else nullcontext():
            x, residuals = _solve(image, weights, blur, numbers, model, watch, together)
    return as_result(x, image), None if residuals is None else watch.info(residuals, **used)


def _usual_iterations(model: Model, blur: Blur, weighted: bool) -> int:
    """Enough for the picture to settle."""
    if model.noise != "gaussian" or blur.constrained:
        return 100
    bounded = finite_bounds(model.bounds) != (None, None)
    return 60 if weighted or bounded or blur.operator is not None else 40


def _fitted(
    gamma: Setting, rho: Setting, relaxation: Setting, image: Tensor, ndim: int, together: int
) -> tuple[Setting, Setting, Setting]:
    if gamma.value is not None:
        value = fit_map("gamma", gamma.value, image)
        gamma = gamma._replace(value=value)
        if together > ndim and value.shape[-together] != 1:
            raise ValueError(
                'gamma differs between channels, which tv="color" couples. Give one for all.'
            )
    if rho.value is not None:
        rho = rho._replace(value=fit_per_image("rho", rho.value, image, together))
    if relaxation.value is not None:
        value = fit_per_image("relaxation", relaxation.value, image, together)
        relaxation = relaxation._replace(value=value)
    return gamma, rho, relaxation


def _solve(
    image: Tensor,
    weights: Tensor | None,
    blur: Blur,
    numbers: Calibration,
    model: Model,
    watch: Watch,
    together: int,
) -> tuple[Tensor, Tensor | None]:
    iterations = watch.count(_usual_iterations(model, blur, weights is not None))
    parts = _pieces(image, blur, model, watch, together)
    if len(parts) > 1:
        result = image.new_zeros(image.shape, dtype=working_dtype(image))
    histories = []
    with watch.bar(iterations * len(parts)) as tick:
        for piece in parts:
            whole = image, weights, blur, numbers
            part = _cut(piece, *whole) if len(parts) > 1 else whole
            stages, start, picture = problem.build(*part, model, iterations)
            if watch.looks:
                x, history = run_watched(stages, start, watch, tick, image.ndim - together, picture)
                histories.append(history)
            else:
                x = picture(solution(stages, start, model.backward))
            if len(parts) > 1:
                piece.add(result, x)
            else:
                result = x
    return result, _worst(histories) if watch.return_info else None


def _pieces(image: Tensor, blur: Blur, model: Model, watch: Watch, together: int) -> list[Piece]:
    if model.tile is not None and (blur.operator is not None or blur.boundary == "periodic"):
        raise ValueError(
            "tile needs a kernel and a boundary that is not periodic, since each tile is solved "
            "on its own. Leave tile out, or use the default boundary."
        )
    recorded = torch.is_grad_enabled() or torch.compiler.is_compiling()
    cached = ops.usable(image) and blur.operator is None and not recorded
    group = (cached or model.tile is not None) and not watch.measures and watch.callback is None
    return pieces(image.shape, blur.taps, model.tile, together, group=group)


def _cut(
    piece: Piece, image: Tensor, weights: Tensor | None, blur: Blur, numbers: Calibration
) -> tuple[Tensor, Tensor | None, Blur, Calibration]:
    if blur.kernel is not None:
        blur = blur._replace(kernel=piece.cut(blur.kernel, image.ndim - blur.ndim))
    offset, scale, strength = (piece.cut(value) for value in numbers[:3])
    gamma, rho, relaxation = ([piece.cut(value) for value in values] for values in numbers[3:6])
    numbers = Calibration(offset, scale, strength, gamma, rho, relaxation, numbers.rescales)
    return piece.cut(image), None if weights is None else piece.cut(weights), blur, numbers


def _worst(histories: list[Tensor]) -> Tensor:
    """The greatest residual among the tiles, where one that stopped repeats its last."""
    steps = torch.arange(max(len(history) for history in histories), device=histories[0].device)
    return torch.stack([h[steps.clamp_max(len(h) - 1)] for h in histories]).amax(0)
