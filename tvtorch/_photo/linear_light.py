"""TV deconvolution in linear light, with the errors of a camera in its weights.

It minimises ``½ Σ w·(k∗x - y)² + γ Σ t·|Dx|`` over ``x ≥ 0``, where a clipped pixel only bounds
``k∗x`` from below. The weights ``w`` and ``t`` follow ``x``, and are renewed every few iterations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.loop import Resumable, Stage, run
from tvtorch._admm.problem import Problem
from tvtorch._admm.solves.choice import SplitTerm, choose_solve
from tvtorch._admm.steps import StepFactory
from tvtorch._admm.terms.linearized import Linearized, norm_bound
from tvtorch._operators.base import Linear
from tvtorch._operators.convolution import Circulant
from tvtorch._operators.differences import Differences
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean
from tvtorch._operators.frame import Frame
from tvtorch._photo.shot import Shot
from tvtorch._tensors import divide, like

# These are fitted on generated shots. Gamma is that for a noise of 0.01 and a usual kernel.
_GAMMA, _GAMMA_POWER = 0.001, 1.2
# Bright lamps converge slowly under any higher penalties. TV's is a factor on gamma.
_DATA_PENALTY, _BOUND_PENALTY, _TV_PENALTY = 0.1, 0.001, 5.0
_LINEARIZED_PENALTY = 0.04
# The step in light at which an edge costs half as much, and the light from which a pixel is a lamp.
_EDGE, LAMP = 1.2, 0.5
# The share of a lamp's light that the kernel may misplace.
_SPREAD = 0.03
# The squared residual, over the noise's variance, that halves a pixel's weight.
_OUTLIER = 9.0
# How fully TV follows the tone curve, and how far the weights move in a round.
_TONE, _DAMPING = 0.75, 0.8
ROUNDS = (25,) * 4


class Light(NamedTuple):
    """A solution on its frame, which has a margin."""

    frame: Frame
    blur: Linear
    x: Tensor
    blurred: Tensor
    trust: Tensor  # From 0 to 1: the share of each pixel's weight that is left.
    residuals: Tensor  # (iterations, B): how far x moved in the last iteration of that round.


class _Data(NamedTuple):
    blur: Linear
    term: Callable[[Resumable], SplitTerm]  # The data term, from what does its prox.
    penalty: float


def solve_light(
    shot: Shot,
    field: KernelField,
    rounds: tuple[int, ...] = ROUNDS,
    lamp: Tensor | float = LAMP,
    taps: tuple[int, ...] | None = None,
    enough: Callable[[int, Tensor], bool] | None = None,
) -> Light:
    """The margin has room for so many ``taps``, which by default are all of the field's.

    From the number of rounds so far and the image's light, ``enough`` says whether to end there.
    """
    frame = Frame.padded(tuple(shot.image.shape[-2:]), taps or field.taps, unknown=True)
    curve = shot.curve
    y, clipped = curve.decode(frame.embed(shot.values())), frame.embed(shot.clipped)
    seen = frame.place(like(1.0 if shot.valid is None else shot.valid, y))
    noise = frame.embed(shot.variance()) * curve.slope(box_mean(y, 1), 2)

    steps, differences = StepFactory(y), Differences(y, (1, 1), frame.extent)
    blur, data_term, penalty = (_linearized if field.varies else _exact)(field, frame, steps, seen)
    sharpness = field.peak().mean(1).sqrt().view(-1, 1, 1, 1)
    relative = shot.noise / shot.contrast
    gamma = _GAMMA * (relative / 0.01) ** _GAMMA_POWER * (sharpness / 0.18).sqrt()
    threshold = shot.contrast / _TV_PENALTY
    rho = _TV_PENALTY * gamma / penalty
    bound = SplitTerm(None, steps.box(like(0.0, y), None), _BOUND_PENALTY / penalty)

    def terms_for(x: Tensor, trust: Tensor) -> list[SplitTerm]:
        variation = steps.variation(differences, threshold * _edge_weights(x, shot), "isotropic")
        data = steps.data("gaussian", y, seen * trust / (penalty * noise), clipped)
        return [SplitTerm(differences, variation, rho), data_term(data), bound]

    x, trust, residuals = y, torch.ones_like(y), []
    terms = terms_for(x, trust)
    solve, iterate = choose_solve(terms, steps)(terms), Problem(steps, [terms], []).begin(y)
    for i, count in enumerate(rounds):
        splits = [term.split for term in (terms_for(x, trust) if i else terms)]
        iterate = run([Stage(solve, splits, like(1.8, y))] * count, iterate)
        x, (_, blurred, _) = solve(iterate.rhs_parts, iterate.x)
        blurred = blur(x) if field.varies else blurred
        residuals += [divide(_norm(x - iterate.x), _norm(x))] * count
        residual = torch.where(clipped, (y - blurred).clamp_min(0), y - blurred)
        # A wrong kernel errs in proportion to the light that it spreads.
        spread = _SPREAD * blur(box_mean((x - lamp).clamp_min(0), 1))
        doubt = spread.square() + residual.square() / _OUTLIER
        trust = trust.lerp(1 / (1 + doubt / (noise * shot.noise.square())), _DAMPING)
        if enough is not None and enough(i + 1, frame.crop(x)):
            break
    trust = trust * seen * ~(clipped & (blurred > y))
    return Light(frame, blur, x, blurred, trust, torch.stack(residuals))


def _exact(field: KernelField, frame: Frame, steps: StepFactory, seen: Tensor) -> _Data:
    """One kernel, for which the FFT solves."""
    kernel = Circulant(field.middle())
    return _Data(steps.convolution(kernel.kernel), partial(SplitTerm, kernel), _DATA_PENALTY)


def _linearized(field: KernelField, frame: Frame, steps: StepFactory, seen: Tensor) -> _Data:
    whole = steps.varying(field, frame)
    # Where the frame's ends meet, unlike kernels would raise the norm. Nothing is seen there.
    inside = frame.place(seen.new_ones(1, 1, 1, 1))
    blur = Linear(lambda x: whole(x) * inside, lambda y: whole.adjoint(y * inside))
    with torch.no_grad():
        bound = 1.02 * norm_bound(blur, steps.frame)

    def term(split: Resumable) -> SplitTerm:
        return SplitTerm(None, Linearized(split, blur, bound, steps.frame * inside), bound)

    return _Data(whole, term, _LINEARIZED_PENALTY)


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.detach(), dim=(1, 2, 3))


def _edge_weights(x: Tensor, shot: Shot) -> Tensor:
    """TV counts as it would in the file's values, and the edge of a lamp is cheap."""
    squares = (x.roll(-1, -1) - x).square() + (x.roll(-1, -2) - x).square()
    if x.shape[1] > 1:
        squares = squares.lerp(squares.mean(1, keepdim=True), 0.5)
    return shot.curve.slope(x, -_TONE) / (1 + (squares + 1e-12).sqrt() / _EDGE)
