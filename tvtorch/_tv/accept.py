"""From a call's arguments to a `Task`, or to an error that says what is wrong with them."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.blur import Camera, read_blur
from tvtorch._inputs.checks import (
    Extremes,
    check_shape,
    check_values,
    finite_bounds,
    fit_map,
    fit_per_image,
    warn_if_all_clipped,
)
from tvtorch._inputs.containers import Container, accept_image
from tvtorch._inputs.spikes import spikes, without_spikes
from tvtorch._tensors import (
    blank,
    check_choice,
    last,
    like,
    may_probe,
    readable,
)
from tvtorch._tv.background import background_of
from tvtorch._tv.blur import Wishes, describe
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import Rules
from tvtorch._tv.schedules import check_signs, read_start, with_parameters
from tvtorch._tv.sensors import on_solution, with_data_on_solution
from tvtorch._tv.task import Given, Task
from tvtorch.priors._base import Prior

# Masks of these types are kept as they are, which saves memory.
_COMPARABLE = (torch.bool, torch.uint8, torch.float64)


class Call(NamedTuple):
    """The arguments of a function or of a layer's call."""

    container: Container
    camera: Camera
    prior: Prior
    options: TVOptions
    loop: LoopOptions
    given: Given
    rules: Rules = Rules()
    check: bool = True  # Whether to read values on the host, to check them.
    extremes: Extremes | None = None  # Given these, the image and the camera are checked already.


class Accepted(NamedTuple):
    task: Task
    noise_std: Tensor | None  # In the layout of the data, where that is not the solution's.
    untouched: Tensor | None  # Which pixels come back as they were.


def unwrap(
    image: Any, blur: Any, channel_axis: int | None, options: TVOptions
) -> tuple[Container, Camera]:
    """The image's container, and the blur, whose number of axes may follow from the image's."""
    camera = read_blur(blur, options.ndim, options.boundary)
    told = options.ndim is not None or _tells_ndim(camera)
    guard = options.ndim is None and camera.ndim == 2
    container = accept_image(image, channel_axis, camera.ndim if told else None, guard)
    if not told and container.tensor.ndim - (channel_axis is not None) < 2:
        camera = read_blur(blur, 1, options.boundary)
    return container, camera


def _tells_ndim(camera: Camera) -> bool:
    """Whether the blur says how many axes it has, as neither a function nor its absence does."""
    return camera.ndim != 2 or (bool(camera.views) and camera.views[0].blur is not None)


def accept(call: Call, colors_together: bool = False) -> Accepted:
    """Shapes are always checked. With ``colors_together``, TV couples the channels of RGB."""
    container, camera, prior, options, loop, given, rules, check, extremes = call
    y, ndim = container.tensor, camera.ndim
    if isinstance(given.background, str):
        check_choice("background", given.background, ("auto",))
        options, given = replace(options, finds_background=True), given._replace(background=None)
    weights = container.weights(given.weights)
    noise_std = container.beside("noise_std", given.noise_std)
    if check:
        weights = _checked_weights(weights)
        check_signs("noise_std", [noise_std])
        if extremes is None:
            camera.check()
            extremes = check_values(y, weights, options.noise)
        warn_if_all_clipped(y, options.saturation)
    check_shape(y, ndim, ndim)
    if torch.compiler.is_dynamo_compiling():
        # The frame is found by factorising the sides, so a graph serves one image size.
        for axis in range(y.ndim - ndim, y.ndim):
            torch._dynamo.mark_static(y, axis)
    weights = None if weights is None else fit_map("weights", weights, y, convert=False)
    noise_std = None if noise_std is None else fit_per_image("noise_std", noise_std, y, ndim)

    start = read_start(given.start, container)
    quadratic = weights is None and options.saturation is None and options.noise == "gaussian"
    mirrors, tiled = options.prior == "tv", options.tile is not None
    shape = tuple(start.shape) if isinstance(start, Tensor) else None
    blur = describe(camera, y, Wishes(rules, check, mirrors, quadratic, tiled, shape))
    x = y if blur.shape == y.shape else blank(blur.shape, y)
    if colors_together and x.shape[-ndim - 1 : -ndim] == (3,):
        options = replace(options, tv="color")
    check_shape(x, ndim, ndim + (options.tv == "color"))
    loop = container.with_callback(loop)
    given = given._replace(weights=weights, noise_std=noise_std)
    task = Task(y, blur, prior, options, loop, given, rules, container.has_channels(x.shape, ndim))
    task = task._replace(
        extremes=extremes, may_read=may_probe(y, check), states_noise=noise_std is not None
    )
    task = with_parameters(task, container, start, check)

    untouched = None
    if check and rules.ignores_spikes and not given.gamma.values:
        cell = camera.views[0].sampling.cell if camera.views else 1
        task, untouched = ignoring_spikes(task, cell)
    task, reported = with_data_on_solution(task._replace(pedestal=_pedestal(task)), camera)
    task = _with_background(task, call)
    keeps_light = _keeps_light(task)
    task = task._replace(keeps_light=keeps_light, weighs_margin=keeps_light)
    return Accepted(task, reported, untouched)


def _with_background(task: Task, call: Call) -> Task:
    background = call.container.beside("background", task.given.background, task.shape)
    if background is not None:
        background = on_solution(background, call.container.tensor, task, call.camera)
    elif task.options.finds_background:
        background = background_of(task)
    if call.check and background is not None:
        _check_background(background, task.options)
    return task._replace(given=task.given._replace(background=background))


def ignoring_spikes(task: Task, cell: int = 1) -> tuple[Task, Tensor | None]:
    """Hot pixels get no weight, so that they sway no automatic value.

    With no blur they cannot be told from stars, so they come back as they were, with no warning.
    """
    y, blur = task.image, task.blur
    if task.options.noise == "impulse" or not readable(y) or (blur.box and not blur.points):
        return task, None
    found = spikes(y, blur.ndim, task.weights, blur.points, blur.periods or (1, 1), cell)
    if found is None:
        return task, None
    if blur.box is not None:
        task = task._replace(blur=blur._replace(box=blur.box._replace(exact=False)))
    if blur.points:
        weights, found = without_spikes(task.weights, found), None
    else:
        weights = ~found if task.weights is None else task.weights * ~found
    return task._replace(given=task.given._replace(weights=weights)), found


def _pedestal(task: Task) -> Tensor | None:
    """Read noise is taken for the photon noise of as much light as lifts every count to 0."""
    y = task.image
    if task.options.noise != "poisson" or not task.rules.takes_read_noise or not y.dtype.is_signed:
        return None
    if task.extremes is not None and task.extremes[0] >= 0:
        return None
    counted = like(y, y) if task.weights is None else like(y, y).where(task.weights > 0, 0)
    return -counted.amin(last(task.blur.ndim), keepdim=True).clamp_max(0)


def _keeps_light(task: Task) -> bool:
    """Under Gaussian noise a prior on differences takes none."""
    options, given = task.options, task.given
    takes = options.noise == "poisson" or task.prior.takes_light or options.prior == "auto"
    takes = (takes or given.background is not None) and options.noise != "impulse"
    return takes and not given.gamma.values and task.rules.keeps_light and not task.blur.reshapes


def _check_background(background: Tensor, options: TVOptions) -> None:
    if not readable(background):
        return
    high = finite_bounds(options.bounds)[1]
    if not background.isfinite().all():
        raise ValueError('background holds NaN or infinity. Replace those values, or give "auto".')
    if high is not None and background.max() > high:
        raise ValueError(f"background exceeds the upper bound of {high:g}. Raise that bound.")


def _checked_weights(weights: Tensor | None) -> Tensor | None:
    if weights is None:
        return None
    check_signs("weights", [weights])
    weights = weights if weights.dtype in _COMPARABLE else like(weights, weights)
    if readable(weights) and weights.numel() and not weights.any():
        raise ValueError("weights is 0 everywhere. Give some pixels a weight above 0.")
    return weights
