"""From a TV problem to the terms and the solve that suit it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import Iterate, Split, Stage, begin
from tvtorch._admm.solves.conjugate import ConjugateSystem
from tvtorch._admm.solves.system import System, x_update
from tvtorch._admm.steps import StepFactory, variant_blur
from tvtorch._admm.terms import fidelity
from tvtorch._admm.terms.linearized import Linearized, norm_bound
from tvtorch._admm.terms.plain import Proximal
from tvtorch._inputs.checks import finite_bounds
from tvtorch._operators.base import Linear, Map
from tvtorch._operators.boundary import extend
from tvtorch._operators.convolution import convolve, filtered
from tvtorch._operators.differences import PRIORS
from tvtorch._operators.frame import Frame
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.spectra import transfer
from tvtorch._tensors import divide, last, like
from tvtorch._tv.blur import Blur
from tvtorch._tv.problem import Parameters, Problem

# The penalty of the data term, where it is split off: on K x, on x, and for a Kronecker product.
_BLURRED_PENALTY = 0.1
_PLAIN_PENALTY = 0.5
_KRONECKER_PENALTY = 0.05
_LINEARIZED_PENALTY = 0.04


class Splitting(NamedTuple):
    """A problem as the loop takes it. ``to_image`` turns its ``x`` into the user's image."""

    stages: Sequence[Stage]
    start: Iterate
    to_image: Callable[[Tensor], Tensor]
    to_blurred: Callable[[Tensor], Tensor]  # Or into what the camera would have seen of that.


class _DataTerm(NamedTuple):
    """How the data term enters: in the solve, as a term on ``K x``, or as a term on ``x``."""

    system: System
    constant: Tensor | None = None
    ridge: float = 0.0
    term: Split | None = None
    blurred: bool = False
    penalty: Tensor | float = 1.0
    operator: Map | None = None  # The blur on the image, unless it is a kernel.


def build(problem: Problem, iterations: int) -> Splitting:
    image, weights, blur, options = problem.image, problem.weights, problem.blur, problem.options
    parameters = problem.parameters
    frame, clipped = _frame(image, blur), None
    if options.saturation is not None:
        image = like(image, image)
        clipped = frame.embed(image >= options.saturation)
        image = image.clamp_max(options.saturation)
    if weights is not None:
        y = _inpainted(image, weights, parameters, blur.ndim) / parameters.scale
    elif parameters.rescales:
        y = (like(image, image) - parameters.offset).div_(parameters.scale)
    else:
        y = like(image, image)
    mirrored = blur.constrained and blur.boundary == "reflect"
    y = frame.embed(y.contiguous(), "reflect" if mirrored else "nearest")
    operator = PRIORS[options.prior]
    differences = operator(y, options.slopes(blur.ndim), frame.extent, closed=blur.symmetric)
    factory = StepFactory(differences, stationary=options.backward == "implicit")
    data = _data_term(problem, y, clipped, frame, factory)
    low, high = _bounds(problem)
    # The 1-norm's prox meets the bounds too.
    merged = options.prior == "sparse" and not blur.constrained
    constraint = None if merged else _constraint(blur, low, high, frame, factory)

    def prior(threshold: Tensor) -> Split:
        if options.prior != "sparse":
            return factory.variation(frame.embed(threshold), options.tv)
        if not merged:
            return factory.box(None, None, frame.place(threshold))
        bounds = [None if bound is None else frame.embed(bound) for bound in (low, high)]
        threshold = frame.embed(threshold)
        if problem.weighs_margin and blur.kernel is not None and frame.shape != frame.image:
            threshold = threshold * _seen_share(blur.kernel, frame)
        return factory.box(bounds[0], bounds[1], threshold)

    stages = []
    schedules = parameters.gamma, parameters.rho, parameters.relaxation
    for i in range(max([len(values) for values in schedules])):
        gamma, rho, relaxation = (values[i % len(values)] for values in schedules)
        stages.append(_stage(prior(gamma / rho), data, constraint, rho, relaxation))

    def in_units(x: Tensor) -> Tensor:
        if parameters.rescales:
            return (frame.crop(x) * parameters.scale).add_(parameters.offset)
        return frame.crop(x).contiguous()

    def to_blurred(x: Tensor) -> Tensor:
        x = prox.project_box(x, *(v if v is None else frame.embed(v) for v in (low, high)))
        if blur.kernel is None:
            return in_units(x if data.operator is None else data.operator(frame.crop(x)))
        if blur.symmetric:
            return in_units(convolve(x, blur.kernel, blur.ndim, "reflect"))
        return in_units(factory.convolution(blur.kernel)(x))

    start = begin(y, stages[0].terms, [y] * len(stages[0].terms))
    stages = stages * iterations if len(stages) == 1 else stages
    return Splitting(stages, start, lambda x: feasible(in_units(x), problem), to_blurred)


def usual_iterations(problem: Problem) -> int:
    """Enough for the picture to settle."""
    options, blur = problem.options, problem.blur
    if options.saturation is not None or options.prior == "sparse":
        return 200
    if options.noise != "gaussian" or blur.constrained or options.prior == "hessian":
        return 100
    bounded = finite_bounds(options.bounds) != (None, None) or problem.given.background is not None
    return 60 if problem.weights is not None or bounded or blur.operator is not None else 40


def feasible(x: Tensor, problem: Problem) -> Tensor:
    """The nearest image above the background and within the bounds."""
    x = prox.project_box(x, problem.given.background, None)
    return prox.project_box(x, *finite_bounds(problem.options.bounds))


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


def _seen_share(kernel: Tensor, frame: Frame) -> Tensor:
    """Of each pixel's light, that which falls on the image.

    At full price, light from beyond the frame would be explained by false stars on its edge.
    """
    adjoint = transfer(kernel, frame.shape).conj()
    return filtered(frame.place(kernel.new_ones(())), adjoint, len(frame.shape)).clamp(0, 1)


def _frame(image: Tensor, blur: Blur) -> Frame:
    sides = tuple(image.shape[-blur.ndim :])
    if blur.boundary == "periodic" or blur.symmetric or blur.conjugate:
        return Frame.exact(sides, periodic=blur.boundary == "periodic")
    return Frame.padded(sides, blur.taps, unknown=blur.boundary == "unknown")


def _data_term(
    problem: Problem, y: Tensor, clipped: Tensor | None, frame: Frame, factory: StepFactory
) -> _DataTerm:
    weights, blur, options = problem.weights, problem.blur, problem.options
    data_weight = problem.parameters.data_weight
    quadratic = weights is None and clipped is None and options.noise == "gaussian"
    operator = blur.operator if blur.variant is None else variant_blur(blur.variant.map(), y)
    system: System
    if operator is not None and blur.conjugate:
        system = ConjugateSystem(operator, blur.responses, factory.differences, factory.stationary)
    elif blur.kernel is not None and blur.symmetric:
        system = factory.cosine(blur.kernel)
    else:
        system = factory.fourier(blur.kernel)

    if isinstance(blur.operator, KroneckerBlur) and blur.exact:
        step = fidelity.kronecker(frame.crop(y), blur.operator, _KRONECKER_PENALTY)
        return _DataTerm(system, term=Proximal(step), penalty=_KRONECKER_PENALTY, operator=operator)
    blurred = blur.kernel is not None or blur.operator is not None
    if quadratic and not blurred:
        return _DataTerm(system, constant=y, ridge=1.0)
    if quadratic and frame.shape == frame.image and not (blur.constrained or blur.linearized):
        return _DataTerm(*system.absorb(y), operator=operator)

    penalty = _BLURRED_PENALTY if blurred else _PLAIN_PENALTY
    penalty = _LINEARIZED_PENALTY if blur.linearized else penalty
    if quadratic:
        step_size = frame.place(y.new_full([1] * y.ndim, 1 / penalty))
    else:
        step_size = frame.place(
            data_weight / penalty * (1 if weights is None else like(weights, y))
        )
    sound = None if blur.variant is None else blur.variant.sound()
    step_size = step_size if sound is None else step_size * frame.place(sound)
    background = problem.given.background
    background = None if background is None else frame.embed(background / problem.parameters.scale)
    term = factory.data(options.noise, y, step_size, clipped, background)
    if blur.variant is None or not blur.linearized:
        return _DataTerm(system, term=term, blurred=blurred, penalty=penalty, operator=operator)

    assert isinstance(operator, Linear)
    absolute = variant_blur(blur.variant.map().absolute(), y)
    bound = norm_bound(absolute, y.new_empty(frame.image))
    term = Linearized(term, _on_frame(operator, frame), bound)
    seen = operator if sound is None else lambda x: operator(x).where(sound, frame.crop(y))
    return _DataTerm(system, term=term, penalty=penalty * bound, operator=seen)


def _on_frame(blur: Linear, frame: Frame) -> Linear:
    def placed(operator: Map) -> Map:
        return lambda x: frame.place(operator(frame.crop(x)))

    return blur if frame.shape == frame.image else Linear(placed(blur), placed(blur.adjoint))


def _bounds(problem: Problem) -> tuple[Tensor | None, Tensor | None]:
    """In the units of the solve, where any background is 0."""
    offset, scale = problem.parameters.offset, problem.parameters.scale
    bounds = finite_bounds(problem.options.bounds)
    low, high = (None if bound is None else (bound - offset) / scale for bound in bounds)
    if problem.given.background is not None:
        low = like(0.0, scale) if low is None else low.clamp_min(0)
    return low, high


def _constraint(
    blur: Blur, low: Tensor | None, high: Tensor | None, frame: Frame, factory: StepFactory
) -> Split | None:
    """The bounds, and a margin that follows from the image. One projection meets both."""
    if not blur.constrained:
        bounds = [None if bound is None else frame.embed(bound) for bound in (low, high)]
        return None if low is None and high is None else factory.box(*bounds)

    def project(q: Tensor) -> Tensor:
        image = prox.project_box(frame.nearest_image(q, blur.boundary), low, high)
        return frame.place(image) if blur.boundary == "zero" else frame.embed(image, "reflect")

    return Proximal(project)


def _inpainted(image: Tensor, weights: Tensor, parameters: Parameters, ndim: int) -> Tensor:
    """The image less its offset, with each ignored pixel started at the mean of its neighbours."""
    valid = (weights > 0).expand(image.shape)
    known = torch.where(valid, like(image, image), parameters.offset) - parameters.offset
    near = torch.stack([known, like(valid, image)])
    for axis in last(ndim):
        positions = torch.arange(-1, image.shape[axis] + 1, device=image.device)
        near = extend(near, positions, axis, "zero").unfold(axis, 3, 1).sum(-1)
    return torch.where(valid, known, divide(near[0], near[1]))
