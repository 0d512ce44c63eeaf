"""From a call's arguments to a `Problem`, or to an error that says what is wrong with them."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.checks import (
    check_shape,
    check_values,
    finite_bounds,
    fit_map,
    fit_per_image,
    warn_if_all_clipped,
)
from tvtorch._inputs.containers import Container
from tvtorch._tensors import check_choice, check_range, like, readable
from tvtorch._tv.background import background_of
from tvtorch._tv.blur import blur_ndim, describe
from tvtorch._tv.options import TVOptions
from tvtorch._tv.problem import Given, Problem, Schedule

# Masks of these types are kept as they are, which saves memory.
_COMPARABLE = (torch.bool, torch.uint8, torch.float64)


def unwrap(
    image: Any, blur: Any, channel_axis: int | None, options: TVOptions
) -> tuple[Container, TVOptions]:
    """The image's container, and the options with what its shape adds to them."""
    ndim = options.ndim if blur is None else blur_ndim(blur, options.ndim, 2)
    container = Container(image, channel_axis, ndim)
    if options.ndim is None and ndim in (None, 2):
        container.check_channels_first()
    if channel_axis is not None and ndim is None and container.tensor.ndim == 2:
        options = replace(options, ndim=1)
    return container, options


def accept(
    container: Container,
    blur: Any,
    options: TVOptions,
    loop: LoopOptions,
    given: Given,
    check: bool,
) -> Problem:
    """Shapes are always checked. Values are read on the host only to ``check`` them."""
    image, extremes = container.tensor, None
    if isinstance(given.background, str):
        options = replace(options, finds_background=True)
    given = _laid_out(given, container)
    if check:
        given = _checked(given)
        extremes = check_values(image, given.weights, options.noise)
        warn_if_all_clipped(image, options.saturation)
    ndim = blur_ndim(blur, options.ndim, image.ndim)
    problem_ndim = ndim + (options.tv == "color")
    check_shape(image, ndim, problem_ndim)
    if torch.compiler.is_dynamo_compiling():
        # The frame is found by factorising the sides, so a graph serves one image size.
        for axis in range(image.ndim - ndim, image.ndim):
            torch._dynamo.mark_static(image, axis)
    given = _fitted(given, image, ndim, problem_ndim)
    weighted = given.weights is not None or options.saturation is not None
    # Only first differences are diagonal by DCT, which reading the kernel would allow.
    may_read = check and readable(image) and options.prior == "tv"
    described = describe(
        blur, image, options, ndim, weighted=weighted, may_read=may_read, stored=given.stored
    )
    loop = container.with_callback(loop)
    keeps_light = _keeps_light(options, given)
    problem = Problem(image, described, options, loop, given, extremes, keeps_light, keeps_light)
    if options.finds_background and given.background is None:
        problem = problem._replace(given=given._replace(background=background_of(problem)))
    if check and given.background is not None:
        _check_background(given.background, options)
    return problem


def _keeps_light(options: TVOptions, given: Given) -> bool:
    """Under Gaussian noise a prior on differences takes none."""
    takes = options.noise == "poisson" or options.prior in ("sparse", "auto")
    takes = takes or options.finds_background or given.background is not None
    chosen = given.gamma.value is None and not given.stored
    return chosen and takes and options.noise != "impulse"


def _check_background(background: Tensor, options: TVOptions) -> None:
    if not readable(background):
        return
    high = finite_bounds(options.bounds)[1]
    if not background.isfinite().all():
        raise ValueError('background holds NaN or infinity. Replace those values, or give "auto".')
    if high is not None and background.max() > high:
        raise ValueError(f"background exceeds the upper bound of {high:g}. Raise that bound.")


def _laid_out(given: Given, container: Container) -> Given:
    def schedule(name: str, parameter: Schedule) -> Schedule:
        return Schedule(container.beside(name, parameter.value), parameter.factors)

    if isinstance(given.background, str):
        check_choice("background", given.background, ("auto",))
        given = given._replace(background=None)
    return Given(
        container.weights(given.weights),
        container.beside("noise_std", given.noise_std),
        schedule("gamma", given.gamma),
        schedule("rho", given.rho),
        schedule("relaxation", given.relaxation),
        container.beside("background", given.background),
        given.stored,
    )


def _checked(given: Given) -> Given:
    for name in ("weights", "noise_std", "gamma", "rho", "relaxation"):
        value = getattr(given, name)
        tensor = value.value if isinstance(value, Schedule) else value
        if tensor is not None and tensor.numel() and tensor.dtype.is_signed:
            limit = 2 if name == "relaxation" else math.inf
            check_range(name, tensor, zero=name not in ("rho", "relaxation"), below=limit)
    weights = given.weights
    if weights is None:
        return given
    weights = weights if weights.dtype in _COMPARABLE else like(weights, weights)
    if readable(weights) and weights.numel() and not weights.any():
        raise ValueError("weights is 0 everywhere. Give some pixels a weight above 0.")
    return given._replace(weights=weights)


def _fitted(given: Given, image: Tensor, ndim: int, problem_ndim: int) -> Given:
    def per_image(name: str, parameter: Schedule) -> Schedule:
        if parameter.value is None:
            return parameter
        return parameter._replace(value=fit_per_image(name, parameter.value, image, problem_ndim))

    weights, noise_std, gamma = given.weights, given.noise_std, given.gamma
    if weights is not None:
        weights = fit_map("weights", weights, image, convert=False)
    if noise_std is not None:
        noise_std = fit_per_image("noise_std", noise_std, image, ndim)
    if gamma.value is not None:
        gamma = gamma._replace(value=fit_map("gamma", gamma.value, image))
        if problem_ndim > ndim and gamma.value.shape[-problem_ndim] != 1:
            raise ValueError(
                'gamma differs between channels, which tv="color" couples. Give one for all.'
            )
    rho, relaxation = per_image("rho", given.rho), per_image("relaxation", given.relaxation)
    background = (
        None if given.background is None else fit_map("background", given.background, image)
    )
    return Given(weights, noise_std, gamma, rho, relaxation, background, given.stored)
