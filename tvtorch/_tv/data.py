"""The data term, in the form that suits the blur and the noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.loop import Resumable
from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.steps import StepFactory, variant_blur
from tvtorch._admm.terms import fidelity
from tvtorch._admm.terms.linearized import Linearized, norm_bound
from tvtorch._admm.terms.plain import Proximal
from tvtorch._operators.base import Linear, Map, adjoint_of
from tvtorch._operators.boundary import extend
from tvtorch._operators.convolution import Circulant, convolve
from tvtorch._operators.filters import tent_filled
from tvtorch._operators.frame import Frame
from tvtorch._operators.variant import Variant
from tvtorch._tensors import blank, divide, last, like
from tvtorch._tv.task import Task

# The penalty of the data term, where it is split off: on K x, on x, for a Kronecker product and
# for a linearised blur. Each converged fastest on generated photographs.
_BLURRED_PENALTY = 0.1
_PLAIN_PENALTY = 0.5
_KRONECKER_PENALTY = 0.05
_LINEARIZED_PENALTY = 0.04


class Data(NamedTuple):
    """The measurement in the units of the solve, on its frame, with every pixel filled in."""

    y: Tensor
    frame: Frame
    clipped: Tensor | None


class DataTerm(NamedTuple):
    term: SplitTerm
    predict: Map  # From x on the frame, what the camera would have seen of it.


def data_of(task: Task, frame: Frame) -> Data:
    image, blur, parameters, clipped = task.image, task.blur, task.parameters, None
    if blur.box is not None and not blur.box.exact:
        frame = Frame.exact(tuple(image.shape[-blur.ndim :]), periodic=False)
    if task.options.saturation is not None:
        image = like(image, image)
        clipped = frame.embed(image >= task.options.saturation)
        image = image.clamp_max(task.options.saturation)
    offset = offset_of_data(task)
    if task.weights is not None and not task.filled:
        y = _filled(image, task.weights, offset, blur.ndim, blur.periods) / parameters.scale
    elif parameters.rescales:
        y = (like(image, image) - offset).div_(parameters.scale)
    else:
        y = like(image, image)
    return Data(_with_margin(y, task, frame), frame, clipped)


def _with_margin(image: Tensor, task: Task, frame: Frame) -> Tensor:
    mirrored = task.blur.constrained and task.blur.boundary == "reflect"
    return frame.embed(image.contiguous(), "reflect" if mirrored else "nearest")


def offset_of_data(task: Task) -> Tensor:
    """The offset, as an operator that is no plain blur passes it on."""
    offset, box = task.parameters.offset, task.blur.box
    if box is None or task.given.background is None or box.gain is None:
        return offset
    if box.responses:
        return offset * box.gain
    return box.operator(box.frame.embed(offset.expand(task.shape).contiguous()))


def first_image(task: Task, data: Data, frame: Frame) -> Tensor:
    """The first ``x``: the frames' mean, or the level that a black box makes the data of."""
    blur, box, y = task.blur, task.blur.box, data.y
    if isinstance(task.given.start, Tensor):
        start = (task.given.start - task.parameters.offset) / task.parameters.scale
        return _with_margin(start, task, frame)
    if box is None or box.exact:
        return y.mean(0) if blur.stacked else y
    if box.keeps_shape:
        return frame.embed(y if box.gain is None else y / box.gain)
    ones = blank((*task.shape[: -blur.ndim], *frame.shape), y) + 1
    level, axes = box.operator(ones), last(box.coupled)
    return ones * divide((level * y).mean(axes, True), level.square().mean(axes, True))


def data_term(task: Task, data: Data, steps: StepFactory) -> DataTerm:
    blur, (y, frame, clipped) = task.blur, data
    quadratic = task.weights is None and clipped is None and task.options.noise == "gaussian"
    if blur.box is not None and blur.box.exact:
        product = blur.box.operator
        prox = fidelity.kronecker(frame.crop(y), product, _KRONECKER_PENALTY)
        term = SplitTerm(None, Proximal(prox), _KRONECKER_PENALTY, y)
        return DataTerm(term, lambda x: product(frame.crop(x)))
    if blur.variants:
        return _linearized(task, data, steps)
    operator: Circulant | Linear | None = None
    predict: Map = frame.crop
    if blur.box is not None:
        variant = Variant.of(blur.box.operator, y)
        predict = blur.box.operator if variant is None else variant_blur(variant.map(), y)
        operator = Linear(predict, adjoint_of(predict, steps.frame), blur.box.power)
    elif blur.kernel is not None:
        operator, predict = Circulant(blur.kernel, blur.symmetric), _convolution(task, frame, steps)
    whole = frame.shape == frame.image and not (blur.constrained or blur.stacked)
    if quadratic and (operator is None or whole):
        return DataTerm(SplitTerm(operator, None, 1.0, y), predict)
    usual = _PLAIN_PENALTY if operator is None else _BLURRED_PENALTY
    penalty = usual if task.parameters.penalty is None else task.parameters.penalty
    step_size = _step_size(task, data, penalty)
    first = y
    if isinstance(task.given.start, Tensor) and operator is not None:
        seen = steps.convolution(blur.kernel) if blur.kernel is not None else predict
        first = y.where(step_size > 0, (predict if blur.symmetric else seen)(steps.frame))
    elif isinstance(task.given.start, Tensor):
        first = y.where(step_size > 0, steps.frame)
    return DataTerm(
        SplitTerm(operator, _split(task, data, step_size, steps), penalty, first), predict
    )


def _convolution(task: Task, frame: Frame, steps: StepFactory) -> Map:
    kernel, ndim = task.blur.kernel, task.blur.ndim
    assert kernel is not None
    if task.blur.symmetric:
        return lambda x: convolve(x, kernel, ndim, "reflect")
    return lambda x: frame.crop(steps.convolution(kernel)(x))


def _step_size(task: Task, data: Data, penalty: Tensor | float) -> Tensor:
    """Each pixel's weight over the penalty. It is 0 where nothing was measured."""
    y, weights = data.y, task.weights
    if weights is None and data.clipped is None and task.options.noise == "gaussian":
        return data.frame.place(y.new_full([1] * y.ndim, 1.0) / penalty)
    step_size = task.parameters.data_weight / penalty
    return data.frame.place(step_size if weights is None else step_size * like(weights, y))


def _split(task: Task, data: Data, step_size: Tensor, steps: StepFactory) -> Resumable:
    shifts = [] if task.given.background is None else [offset_of_data(task)]
    shifts += [] if task.pedestal is None else [task.pedestal]
    shift = data.frame.embed(sum(shifts[1:], shifts[0]) / task.parameters.scale) if shifts else None
    return steps.data(task.options.noise, data.y, step_size, data.clipped, shift)


def _linearized(task: Task, data: Data, steps: StepFactory) -> DataTerm:
    variants, stacked, (y, frame, _) = task.blur.variants, task.blur.stacked, data
    maps, wanted = [variant.map() for variant in variants], task.parameters.penalty
    operator = _joined([variant_blur(one, y) for one in maps], stacked)
    absolute = _joined([variant_blur(one.absolute(), y) for one in maps], stacked)
    penalty = _LINEARIZED_PENALTY * (1.0 if wanted is None else wanted / _BLURRED_PENALTY)
    step_size, masks = _step_size(task, data, penalty), [variant.sound() for variant in variants]
    sound = masks[0]
    if stacked and sound is not None:
        sound = torch.stack([m for m in masks if m is not None])
        sound = sound.view(-1, *[1] * (y.ndim - 3), *frame.image)
    step_size = step_size if sound is None else step_size * frame.place(sound)
    bound, on_frame = norm_bound(absolute, y.new_empty(frame.image)), _on_frame(operator, frame)
    first = (
        y.where(step_size > 0, on_frame(steps.frame)) if isinstance(task.given.start, Tensor) else y
    )
    split = Linearized(_split(task, data, step_size, steps), on_frame, bound, first)

    def predict(x: Tensor) -> Tensor:
        blurred = operator(frame.crop(x))
        return blurred if sound is None else blurred.where(sound, frame.crop(y))

    return DataTerm(SplitTerm(None, split, penalty * bound), predict)


def _joined(blurs: Sequence[Linear], stacked: bool) -> Linear:
    def adjoint(frames: Tensor) -> Tensor:
        parts = [blur.adjoint(frame) for blur, frame in zip(blurs, frames, strict=True)]
        return sum(parts[1:], parts[0])

    return (
        Linear(lambda x: torch.stack([blur(x) for blur in blurs]), adjoint) if stacked else blurs[0]
    )


def _on_frame(blur: Linear, frame: Frame) -> Linear:
    def placed(operator: Map) -> Map:
        return lambda x: frame.place(operator(frame.crop(x)))

    return blur if frame.shape == frame.image else Linear(placed(blur), placed(blur.adjoint))


def _filled(
    image: Tensor, weights: Tensor, offset: Tensor, ndim: int, periods: tuple[int, ...]
) -> Tensor:
    """The image less its offset, with each ignored pixel started from its neighbours."""
    valid = weights > 0
    known = torch.where(valid, like(image, image), offset) - offset
    if periods:
        return tent_filled(known, like(valid, image), periods)
    if valid.shape[-ndim:].numel() == 1:
        return known
    near = torch.stack([known, like(valid, image).expand(known.shape)])
    for axis in last(ndim):
        positions = torch.arange(-1, image.shape[axis] + 1, device=image.device)
        near = extend(near, positions, axis, "zero").unfold(axis, 3, 1).sum(-1)
    return torch.where(valid, known, divide(near[0], near[1]))
