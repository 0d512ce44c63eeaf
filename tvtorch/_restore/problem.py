"""From a TV problem to the terms and the solve that suit it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm import fidelity
from tvtorch._admm.conjugate import ConjugateSystem
from tvtorch._admm.cosine import CosineSystem
from tvtorch._admm.fused import Kit
from tvtorch._admm.loop import Iterate, Split, Stage, begin
from tvtorch._admm.system import System, x_update
from tvtorch._admm.terms import Proximal
from tvtorch._operators.boundary import extend
from tvtorch._operators.differences import Differences
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._restore.blur import Blur
from tvtorch._restore.calibration import Calibration
from tvtorch._restore.frame import Frame
from tvtorch._restore.model import Model, finite_bounds
from tvtorch._tensors import divide, last, like

# The penalty of the data term, where it is split off: on K x, on x, and for a Kronecker product.
_BLURRED_PENALTY = 0.1
_PLAIN_PENALTY = 0.5
_KRONECKER_PENALTY = 0.05


class Problem(NamedTuple):
    """A problem that is ready for the loop. ``picture`` turns its ``x`` into the user's image."""

    stages: Sequence[Stage]
    start: Iterate
    picture: Callable[[Tensor], Tensor]


class _Data(NamedTuple):
    """How the data term enters: in the solve, as a term on ``K x``, or as a term on ``x``."""

    system: System
    constant: Tensor | None = None
    ridge: float = 0.0
    term: Split | None = None
    blurred: bool = False
    penalty: float = 1.0


def build(
    image: Tensor,
    weights: Tensor | None,
    blur: Blur,
    numbers: Calibration,
    model: Model,
    iterations: int,
) -> Problem:
    frame = _frame(image, blur)
    if weights is not None:
        y = _patched(image, weights, numbers, blur.ndim) / numbers.scale
    elif numbers.rescales:
        y = (like(image, image) - numbers.offset).div_(numbers.scale)
    else:
        y = like(image, image)
    mirrored = blur.constrained and blur.boundary == "reflect"
    y = frame.embed(y.contiguous(), "reflect" if mirrored else "nearest")
    differences = Differences(y, model.slopes(blur.ndim), frame.extent, closed=blur.symmetric)
    kit = Kit(differences, stationary=model.backward == "implicit")
    data = _data(y, weights, blur, numbers.strength, model, frame, kit)
    low, high = finite_bounds(model.bounds)
    constraint = _constraint(frame, blur, (low, high), numbers)

    stages = []
    for i in range(max(len(numbers.gamma), len(numbers.rho), len(numbers.relaxation))):
        gamma, rho, relaxation = (values[i % len(values)] for values in numbers[3:6])
        variation = kit.variation(frame.embed(gamma / rho), model.tv)
        stages.append(_stage(variation, data, constraint, rho, relaxation))

    def picture(x: Tensor) -> Tensor:
        x = frame.crop(x)
        x = (x * numbers.scale).add_(numbers.offset) if numbers.rescales else x.contiguous()
        return prox.project_box(x, low, high)

    start = begin(y, stages[0].terms, [y] * len(stages[0].terms))
    return Problem(stages * iterations if len(stages) == 1 else stages, start, picture)


def _stage(
    variation: Split, data: _Data, constraint: Split | None, rho: Tensor, relaxation: Tensor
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


def _data(
    y: Tensor,
    weights: Tensor | None,
    blur: Blur,
    strength: Tensor,
    model: Model,
    frame: Frame,
    kit: Kit,
) -> _Data:
    quadratic = weights is None and model.noise == "gaussian"
    system: System
    if blur.operator is not None and not blur.exact:
        system = ConjugateSystem(blur.operator, blur.responses, kit.differences, kit.stationary)
    elif blur.kernel is not None and blur.symmetric:
        system = CosineSystem(blur.kernel, kit.differences)
    else:
        system = kit.fourier(blur.kernel)

    if isinstance(blur.operator, KroneckerBlur) and blur.exact:
        step = fidelity.kronecker(frame.crop(y), blur.operator, _KRONECKER_PENALTY)
        return _Data(system, term=Proximal(step), penalty=_KRONECKER_PENALTY)
    blurred = blur.kernel is not None or blur.operator is not None
    if quadratic and not blurred:
        return _Data(system, constant=y, ridge=1.0)
    if quadratic and frame.shape == frame.image and not blur.constrained:
        return _Data(*system.absorb(y))

    penalty = _BLURRED_PENALTY if blurred else _PLAIN_PENALTY
    if quadratic:
        stiffness = frame.place(y.new_full([1] * y.ndim, 1 / penalty))
    else:
        stiffness = frame.place(strength / penalty * (1 if weights is None else like(weights, y)))
    term = kit.data(model.noise, y, stiffness)
    return _Data(system, term=term, blurred=blurred, penalty=penalty)


def _constraint(
    frame: Frame, blur: Blur, bounds: tuple[float | None, float | None], numbers: Calibration
) -> Proximal | None:
    """The bounds, and a margin that follows from the image. One projection meets both."""
    low, high = (None if b is None else (b - numbers.offset) / numbers.scale for b in bounds)

    def project(q: Tensor) -> Tensor:
        if not blur.constrained:
            return prox.project_box(q, low, high)
        image = prox.project_box(frame.nearest_image(q, blur.boundary), low, high)
        return frame.place(image) if blur.boundary == "zero" else frame.embed(image, "reflect")

    return Proximal(project) if blur.constrained or bounds != (None, None) else None


def _patched(image: Tensor, weights: Tensor, numbers: Calibration, ndim: int) -> Tensor:
    """The image less its offset, with each ignored pixel started at the mean of its neighbours."""
    valid = (weights > 0).expand(image.shape)
    known = torch.where(valid, like(image, image), numbers.offset) - numbers.offset
    near = torch.stack([known, like(valid, image)])
    for axis in last(ndim):
        positions = torch.arange(-1, image.shape[axis] + 1, device=image.device)
        near = extend(near, positions, axis, "zero").unfold(axis, 3, 1).sum(-1)
    return torch.where(valid, known, divide(near[0], near[1]))
