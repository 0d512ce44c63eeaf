"""From a TV problem to the terms and the solve that suit it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import Iterate, Split, Stage, begin
from tvtorch._admm.solves.conjugate import ConjugateSystem
from tvtorch._admm.solves.cosine import CosineSystem
from tvtorch._admm.solves.system import System, x_update
from tvtorch._admm.steps import StepFactory
from tvtorch._admm.terms import fidelity
from tvtorch._admm.terms.plain import Proximal
from tvtorch._inputs.checks import finite_bounds
from tvtorch._operators.boundary import extend
from tvtorch._operators.differences import Differences
from tvtorch._operators.frame import Frame
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._tensors import divide, last, like
from tvtorch._tv.blur import Blur
from tvtorch._tv.problem import Parameters, Problem

# The penalty of the data term, where it is split off: on K x, on x, and for a Kronecker product.
_BLURRED_PENALTY = 0.1
_PLAIN_PENALTY = 0.5
_KRONECKER_PENALTY = 0.05


class Splitting(NamedTuple):
    """A problem as the loop takes it. ``to_image`` turns its ``x`` into the user's image."""

    stages: Sequence[Stage]
    start: Iterate
    to_image: Callable[[Tensor], Tensor]


class _DataTerm(NamedTuple):
    """How the data term enters: in the solve, as a term on ``K x``, or as a term on ``x``."""

    system: System
    constant: Tensor | None = None
    ridge: float = 0.0
    term: Split | None = None
    blurred: bool = False
    penalty: float = 1.0


def build(problem: Problem, iterations: int) -> Splitting:
    image, weights, blur, options = problem.image, problem.weights, problem.blur, problem.options
    parameters = problem.parameters
    frame = _frame(image, blur)
    if weights is not None:
        y = _inpainted(image, weights, parameters, blur.ndim) / parameters.scale
    elif parameters.rescales:
        y = (like(image, image) - parameters.offset).div_(parameters.scale)
    else:
        y = like(image, image)
    mirrored = blur.constrained and blur.boundary == "reflect"
    y = frame.embed(y.contiguous(), "reflect" if mirrored else "nearest")
    differences = Differences(y, options.slopes(blur.ndim), frame.extent, closed=blur.symmetric)
    factory = StepFactory(differences, stationary=options.backward == "implicit")
    data = _data_term(problem, y, frame, factory)
    low, high = finite_bounds(options.bounds)
    constraint = _constraint(problem, frame)

    stages = []
    schedules = parameters.gamma, parameters.rho, parameters.relaxation
    for i in range(max([len(values) for values in schedules])):
        gamma, rho, relaxation = (values[i % len(values)] for values in schedules)
        variation = factory.variation(frame.embed(gamma / rho), options.tv)
        stages.append(_stage(variation, data, constraint, rho, relaxation))

    def to_image(x: Tensor) -> Tensor:
        x = frame.crop(x)
        x = (
            (x * parameters.scale).add_(parameters.offset)
            if parameters.rescales
            else x.contiguous()
        )
        return prox.project_box(x, low, high)

    start = begin(y, stages[0].terms, [y] * len(stages[0].terms))
    return Splitting(stages * iterations if len(stages) == 1 else stages, start, to_image)


def _stage(
    variation: Split, data: _DataTerm, constraint: Split | None, rho: Tensor, relaxation: Tensor
) -> Stage:
    """The constraint shares TV's penalty. All are relative to that of the term on ``K x``."""
    rho = rho / data.penalty if data.blurred else rho
    terms, penalties = [variation], []
    if data.term is not None:
        terms.append(data.term)
        penalties += [] if data.blurred else [like(data.penalty, rho)]
    if constraint is not None:
        terms.append(constraint)
        penalties.append(rho)
    solve = x_update(
        data.system,
        rho,
        split=data.blurred,
        penalties=penalties,
        data=data.constant,
        ridge=data.ridge,
    )
    return Stage(solve, terms, relaxation)


def _frame(image: Tensor, blur: Blur) -> Frame:
    sides = tuple(image.shape[-blur.ndim :])
    if blur.boundary == "periodic" or blur.symmetric or (blur.responses and not blur.exact):
        return Frame.exact(sides, periodic=blur.boundary == "periodic")
    return Frame.padded(sides, blur.taps, unknown=blur.boundary == "unknown")


def _data_term(problem: Problem, y: Tensor, frame: Frame, factory: StepFactory) -> _DataTerm:
    weights, blur, options = problem.weights, problem.blur, problem.options
    data_weight = problem.parameters.data_weight
    quadratic = weights is None and options.noise == "gaussian"
    system: System
    if blur.operator is not None and not blur.exact:
        system = ConjugateSystem(
            blur.operator, blur.responses, factory.differences, factory.stationary
        )
    elif blur.kernel is not None and blur.symmetric:
        system = CosineSystem(blur.kernel, factory.differences)
    else:
        system = factory.fourier(blur.kernel)

    if isinstance(blur.operator, KroneckerBlur) and blur.exact:
        step = fidelity.kronecker(frame.crop(y), blur.operator, _KRONECKER_PENALTY)
        return _DataTerm(system, term=Proximal(step), penalty=_KRONECKER_PENALTY)
    blurred = blur.kernel is not None or blur.operator is not None
    if quadratic and not blurred:
        return _DataTerm(system, constant=y, ridge=1.0)
    if quadratic and frame.shape == frame.image and not blur.constrained:
        return _DataTerm(*system.absorb(y))

    penalty = _BLURRED_PENALTY if blurred else _PLAIN_PENALTY
    if quadratic:
        step_size = frame.place(y.new_full([1] * y.ndim, 1 / penalty))
    else:
        step_size = frame.place(
            data_weight / penalty * (1 if weights is None else like(weights, y))
        )
    term = factory.data(options.noise, y, step_size)
    return _DataTerm(system, term=term, blurred=blurred, penalty=penalty)


def _constraint(problem: Problem, frame: Frame) -> Proximal | None:
    """The bounds, and a margin that follows from the image. One projection meets both."""
    blur, parameters, bounds = (
        problem.blur,
        problem.parameters,
        finite_bounds(problem.options.bounds),
    )
    low, high = (None if b is None else (b - parameters.offset) / parameters.scale for b in bounds)

    def project(q: Tensor) -> Tensor:
        if not blur.constrained:
            return prox.project_box(q, low, high)
        image = prox.project_box(frame.nearest_image(q, blur.boundary), low, high)
        return frame.place(image) if blur.boundary == "zero" else frame.embed(image, "reflect")

    return Proximal(project) if blur.constrained or bounds != (None, None) else None


def _inpainted(image: Tensor, weights: Tensor, parameters: Parameters, ndim: int) -> Tensor:
    """The image less its offset, with each ignored pixel started at the mean of its neighbours."""
    valid = (weights > 0).expand(image.shape)
    known = torch.where(valid, like(image, image), parameters.offset) - parameters.offset
    near = torch.stack([known, like(valid, image)])
    for axis in last(ndim):
        positions = torch.arange(-1, image.shape[axis] + 1, device=image.device)
        near = extend(near, positions, axis, "zero").unfold(axis, 3, 1).sum(-1)
    return torch.where(valid, known, divide(near[0], near[1]))
