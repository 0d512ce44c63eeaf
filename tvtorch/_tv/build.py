"""From a task to its problem: the prior's terms, the data term, and any constraint."""

from typing import NamedTuple

from torch import Tensor

from tvtorch import prox
from tvtorch._admm.backward import Readout
from tvtorch._admm.general import CONJUGATE_STEPS
from tvtorch._admm.loop import Resumable
from tvtorch._admm.problem import Problem, at
from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.steps import StepFactory
from tvtorch._admm.terms.plain import Proximal
from tvtorch._inputs.checks import finite_bounds
from tvtorch._operators.base import Map
from tvtorch._operators.convolution import filtered
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import transfer
from tvtorch._tensors import like
from tvtorch._tv.blur import Blur
from tvtorch._tv.data import data_of, data_term, first_image, offset_of_data
from tvtorch._tv.task import Task
from tvtorch.priors._base import Setting

Bounds = list[Tensor | None]


class Built(NamedTuple):
    problem: Problem
    readout: Readout
    to_image: Map  # It turns the loop's result into the user's image.
    to_blurred: Map  # Or into what the camera would have seen of that.


def build(task: Task) -> Built:
    blur, prior, options, parameters = task.blur, task.prior, task.options, task.parameters
    frame = blur.frame()
    data = data_of(task, frame)
    custom = prior.name == "custom"
    plain = not custom and (blur.box is None or bool(blur.box.responses))
    steps = StepFactory(
        first_image(task, data, frame),
        blur.ndim,
        options.backward == "implicit",
        task.ndim if custom else blur.coupled,
        **({} if plain else {"conjugate_steps": CONJUGATE_STEPS // 2}),
    )
    fit, predict = data_term(task, data, steps)
    bounds = _bounds(task)
    framed = [None if bound is None else frame.embed(bound) for bound in bounds]
    merged = prior.holds_bounds and not blur.constrained
    constraint = None if merged else _constraint(blur, bounds, framed, frame, steps)
    weighs = merged and task.weighs_margin and frame.shape != frame.image
    setting = Setting(
        steps,
        frame,
        options.slopes(blur.ndim),
        options.tv,
        blur.symmetric,
        parameters.offset if task.given.background is None else None,
        parameters.scale,
        task.has_channels,
        task.may_read,
        task.precision,
        framed if merged else None,
        _seen_share(blur, frame) if weighs else None,
    )
    schedules = parameters.gamma, parameters.rho
    count = max([len(values) for values in schedules])
    gammas, rhos = ([at(values, i) for i in range(count)] for values in schedules)
    # The constraint shares the prior's penalty.
    terms = [
        [*own, fit, *([] if constraint is None else [SplitTerm(None, constraint, at(rhos, i))])]
        for i, own in enumerate(prior.terms(setting, gammas, rhos))
    ]

    def to_image(x: Tensor) -> Tensor:
        if parameters.rescales:
            return feasible((frame.crop(x) * parameters.scale).add_(parameters.offset), task)
        return feasible(frame.crop(x).contiguous(), task)

    def to_blurred(x: Tensor) -> Tensor:
        return predict(prox.project_box(x, *framed)) * parameters.scale + offset_of_data(task)

    readout = (lambda iterate: iterate.states[0][1]) if prior.is_result else None
    return Built(Problem(steps, terms, parameters.relaxation), readout, to_image, to_blurred)


def feasible(x: Tensor, task: Task) -> Tensor:
    """The nearest image above the background and within the bounds."""
    x = prox.project_box(x, task.given.background, None)
    return prox.project_box(x, *finite_bounds(task.options.bounds))


def _seen_share(blur: Blur, frame: Frame) -> Tensor | None:
    """Of each pixel's light, that which falls on the image."""
    if blur.kernel is None:
        return None
    adjoint = transfer(blur.kernel.mean(0) if blur.stacked else blur.kernel, frame.shape).conj()
    return filtered(frame.place(blur.kernel.new_ones(())), adjoint, blur.ndim).clamp(0, 1)


def _bounds(task: Task) -> Bounds:
    """In the units of the solve, where any background is 0."""
    offset, scale = task.parameters.offset, task.parameters.scale
    bounds = finite_bounds(task.options.bounds)
    low, high = (None if bound is None else (bound - offset) / scale for bound in bounds)
    if task.given.background is not None:
        low = like(0.0, scale) if low is None else low.clamp_min(0)
    return [low, high]


def _constraint(
    blur: Blur, bounds: Bounds, framed: Bounds, frame: Frame, steps: StepFactory
) -> Resumable | None:
    """The bounds, and a margin that follows from the image. One projection meets both."""
    if not blur.constrained:
        return None if framed[0] is None and framed[1] is None else steps.box(*framed)

    def project(q: Tensor) -> Tensor:
        image = prox.project_box(frame.nearest_image(q, blur.boundary), *bounds)
        return frame.place(image) if blur.boundary == "zero" else frame.embed(image, "reflect")

    return Proximal(project)
