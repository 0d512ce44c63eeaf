"""Bringing the data of a sensor, of several frames or of a black box to the solution's layout."""

import torch
from torch import Tensor

from tvtorch._inputs.blur import Camera
from tvtorch._inputs.checks import fit_map
from tvtorch._inputs.statistics import Statistics, measure
from tvtorch._inputs.views import frame_statistics, frames_of, spread
from tvtorch._operators.filters import tent_filled
from tvtorch._tensors import blank, divide, last, like
from tvtorch._tv.task import Task

# No frame counts as cleaner than this share of its contrast, so that none takes all the weight.
_LEAST_NOISE = 1e-3


def with_data_on_solution(task: Task, camera: Camera) -> tuple[Task, Tensor | None]:
    """The task, measured while the data are as they came, and their noise in their own layout."""
    y, blur, given = task.image, task.blur, task.given
    if blur.reshapes:
        return _folded(task)
    if not (blur.stacked or blur.periods):
        return task, None
    ndim, pedestal = blur.ndim, task.pedestal
    if pedestal is not None:
        pedestal = frames_of(camera, pedestal).amax(0)
    kernel = blur.middle if given.noise_std is None else None
    lifted = y if task.pedestal is None else y + task.pedestal
    found = frame_statistics(camera, lifted, given.weights, task.options.noise, kernel)
    if given.noise_std is not None:
        found = found._replace(noise=frames_of(camera, given.noise_std).expand(found.noise.shape))
    reported = found.noise[0] if camera.dim is None else found.noise.movedim(0, camera.dim)
    reported = reported.reshape(*y.shape[:-ndim], *[1] * ndim)

    sides = blur.shape[-ndim:]
    weights = y.new_ones([1] * y.ndim, dtype=torch.bool) if given.weights is None else given.weights
    weights = (
        spread(camera, weights, y, sides) if blur.periods or given.weights is not None else None
    )
    image, filled = spread(camera, like(y, y), y, sides), given.weights is None
    if filled and weights is not None:
        # The lattice alone is the same for every frame, which makes this cheaper here than later.
        image = tent_filled(image, like(weights, y), blur.periods)
    measured = Statistics._make(value.mean(0) for value in found)
    if blur.stacked and (given.noise_std is not None or not given.gamma.values):
        # The channels of a frame count alike, so that coupled ones keep their balance.
        variance = found.noise.square() + (_LEAST_NOISE * measured.scale).square()
        precision = 1 / variance.mean(last(task.ndim), keepdim=True)
        shares = precision / precision.mean(0)
        weights = shares if weights is None else shares * weights
        measured = measured._replace(
            noise=(shares * found.noise.square()).mean(0).clamp_min(1e-30).sqrt()
        )
    given = given._replace(weights=weights, noise_std=None)
    task = task._replace(image=image, given=given, measured=measured, pedestal=pedestal)
    return task._replace(filled=filled), reported


def on_solution(background: Tensor, y: Tensor, task: Task, camera: Camera) -> Tensor:
    """A background may lie on the solution's pixels, or on those of a sensor."""
    x, blur = blank(task.shape, y), task.blur
    sides = background.shape[-blur.ndim :]
    if blur.periods and sides == y.shape[-blur.ndim :] != x.shape[-blur.ndim :]:
        values = fit_map("background", background, y)
        lattice = spread(camera, torch.ones_like(values), y, x.shape[-blur.ndim :])
        background = spread(camera, values, y, x.shape[-blur.ndim :])
        background = tent_filled(background, lattice, blur.periods)
    if blur.stacked and background.ndim > x.ndim:
        background = background.mean(0)
    return fit_map("background", background, x)


def mean_frame(task: Task) -> tuple[Tensor, Tensor | None]:
    """The frames as one image, with its weights."""
    image, weights = like(task.image, task.image), task.weights
    if not task.blur.stacked:
        return image, weights
    if weights is None:
        return image.mean(0), None
    weights = like(weights, image).expand(image.shape)
    total = weights.sum(0)
    return divide((image.where(weights > 0, 0) * weights).sum(0), total), total


def _folded(task: Task) -> tuple[Task, Tensor]:
    y, box, given = task.image, task.blur.box, task.given
    assert box is not None
    if task.options.finds_background:
        raise ValueError(
            'background="auto" needs an operator whose pixels are known, and this function changes '
            "the image's shape. Give the level, or build the operator from Subsample and Stack."
        )

    def each(value: Tensor) -> Tensor:
        return value.mean(last(box.coupled), keepdim=True)

    image, weights = box.folded(y), given.weights
    weights = None if weights is None else box.folded(weights.expand(y.shape))
    pedestal = task.pedestal
    if pedestal is not None:
        pedestal = box.folded(pedestal.expand(y.shape)).amax(last(box.coupled), keepdim=True)
    lifted = image if pedestal is None else image + pedestal
    found = measure(lifted, task.blur.ndim, weights, task.options.noise, robust=True)
    if given.noise_std is not None:
        found = found._replace(noise=box.folded(given.noise_std.expand(y.shape)))
    measured, given = (
        Statistics._make(map(each, found)),
        given._replace(weights=weights, noise_std=None),
    )
    batch = image.shape[: -box.coupled]
    reported = measured.noise.reshape(*batch, *[1] * (y.ndim - len(batch)))
    return task._replace(image=image, given=given, measured=measured, pedestal=pedestal), reported
