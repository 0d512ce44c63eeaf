"""Choosing an image's prior and gamma, by how well each predicts pixels that it has not seen.

That needs neither the gain nor the noise level. It is done on a bounded sample.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.backward import unroll
from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.tiles import Span, Tile
from tvtorch._operators.filters import smoothed
from tvtorch._tensors import like
from tvtorch._tv.build import build, usual_iterations
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.light import amplified, gain_of, light_sums
from tvtorch._tv.problem import Problem, Schedule
from tvtorch._tv.shapes import is_point_like, is_solid, is_thick

_SAMPLE_SIDES = ((20_000,), (192, 192), (40, 56, 56))
_HELD_OUT = 0.15
_STEP, _MOST_STEPS = 3.0, 5
_LEAST_GAIN = 0.98
# By how many standard errors the held-out pixels must favour a prior that the shapes do not.
_CERTAIN, _CERTAIN_OF_POINTS = 3.0, 8.0
# Factors on gamma in a stack. That for thin objects applies in full only well below this TV gamma.
_FOR_THICK, _FOR_THIN, _DIM_GAMMA = 1.7, 0.25, 0.008
# The power of the brightness by which gamma falls, its floor, and its smoothing in pixels.
_RELIEF = {"tv": 0.0, "hessian": 0.75, "sparse": 0.0}
_FLOOR, _PILOT = 0.1, 1.5


class Choice(NamedTuple):
    """Gamma falls where the image is brighter than the level, and rises where it is darker."""

    prior: str
    gamma: float
    level: float
    stiffness: float = 1.0  # A factor on the automatic rho.

    def gamma_map(self, problem: Problem) -> Tensor:
        if not _RELIEF[self.prior]:
            return like(self.gamma, problem.image).view([1] * problem.image.ndim)
        relative = _brightness(problem) / self.level
        return self.gamma * (relative + _FLOOR) ** -_RELIEF[self.prior]

    def applied(self, problem: Problem) -> Problem:
        given = problem.given._replace(gamma=Schedule(self.gamma_map(problem)))
        if given.rho.value is None:
            given = given._replace(rho=Schedule(None, [self.stiffness]))
        return problem._replace(options=replace(problem.options, prior=self.prior), given=given)


class _Trial(NamedTuple):
    choice: Choice
    losses: Tensor  # Of each held-out pixel.
    x: Tensor
    blurred: Tensor
    gain: float


@torch.no_grad()
def choose(problem: Problem) -> Choice:
    sample = problem.cut(_sample(problem))._replace(loop=LoopOptions(problem.loop.iterations))
    image, generator = sample.image, torch.Generator().manual_seed(0)
    lots = torch.rand(image.shape[-sample.blur.ndim :], generator=generator, device="cpu")
    held = (lots < _HELD_OUT).to(image.device).expand(image.shape)
    weights = like(1.0 if sample.weights is None else sample.weights, image)
    seen = sample._replace(given=sample.given._replace(weights=weights * ~held))
    level = max(float(_brightness(sample).mean()), 1e-30)
    tv, hessian = (_best_gamma(seen, weights * held, prior, level) for prior in ("tv", "hessian"))
    # The blur hides most of what tells these two apart, so the objects' shape has the first say.
    best, other = (tv, hessian) if is_solid(hessian.x, sample) else (hessian, tv)
    best = other if _surely_better(other, best) else best
    if problem.options.tv != "color":
        # A smooth prior predicts the sky better, while nearly all of its error is in the stars.
        points = is_point_like(hessian.x, hessian.blurred, sample)
        sparse = _best_gamma(seen, weights * held, "sparse", level, None if points else best)
        doubt = _CERTAIN_OF_POINTS if points else 0
        if _surely_better(sparse, best, -doubt):
            return _settled(sparse, seen, weights * held).choice
    return best.choice._replace(gamma=best.choice.gamma * _factor_in_depth(tv, best, sample))


def _settled(sparse: _Trial, seen: Problem, held: Tensor) -> _Trial:
    """The rho that lets a bright star grow leaves a faint field restless, which shows as light."""
    while sparse.gain < _LEAST_GAIN and sparse.choice.stiffness < _STEP**2:
        stiffer = sparse.choice._replace(stiffness=_STEP * sparse.choice.stiffness)
        sparse = _trial(stiffer, seen, held)
    return sparse


def _factor_in_depth(tv: _Trial, best: _Trial, problem: Problem) -> float:
    """A stack's blur hides so much that its best prediction is not quite its best picture."""
    if problem.blur.ndim < 3 or problem.options.noise != "poisson":
        return 1
    if is_thick(tv.x, problem):
        return _FOR_THICK if best is tv else 1
    return min(max(math.sqrt(tv.choice.gamma / _DIM_GAMMA), _FOR_THIN), 1)


def _best_gamma(
    seen: Problem, held: Tensor, prior: str, level: float, rival: _Trial | None = None
) -> _Trial:
    """Whole steps downhill from the usual rule's, and then the lowest point of a parabola."""
    ruled = calibrate(seen._replace(options=replace(seen.options, prior=prior)))
    first = float(ruled.parameters.reported["gamma"].mean())

    def attempt(step: int) -> _Trial:
        return _trial(Choice(prior, first * _STEP**step, level), seen, held)

    trials, best = {0: attempt(0)}, 0
    if rival is not None and _surely_better(rival, trials[0], 2 * _CERTAIN):
        return trials[0]
    for direction in (-1, 1):
        while abs(best) < _MOST_STEPS and best + direction not in trials:
            trials[best + direction] = attempt(best + direction)
            best = min(trials, key=lambda step: _score(trials[step]))
    before, here, after = (_score(trials.get(best + step, trials[best])) for step in (-1, 0, 1))
    bend = before - 2 * here + after
    step = best + (before - after) / (2 * bend) if 0 < bend < math.inf else best
    return trials[best]._replace(choice=Choice(prior, first * _STEP**step, level))


def _surely_better(one: _Trial, other: _Trial, errors: float = _CERTAIN) -> bool:
    lead = other.losses - one.losses
    return bool(lead.sum() > errors * lead.square().sum().sqrt())


def _trial(choice: Choice, seen: Problem, held: Tensor) -> _Trial:
    problem = calibrate(choice.applied(seen))
    splitting = build(problem, problem.loop.count(usual_iterations(problem)))
    x = unroll(splitting.stages, splitting.start)
    blurred, y = splitting.to_blurred(x), like(problem.image, x)
    gain = gain_of(light_sums(problem, blurred, blurred))
    v = amplified(blurred, gain, problem.given.background)
    noise, saturation = problem.options.noise, problem.options.saturation
    counted = (held > 0) & (y < (math.inf if saturation is None else saturation))
    v, y, weights = (values[counted].cpu().double() for values in (v, y, held))
    if noise == "poisson":
        v = v.clamp_min(1e-3 * float(v.abs().mean()) + 1e-30)
        losses = v - y * v.log()
    else:
        losses = (v - y).abs() if noise == "impulse" else (v - y).square()
    return _Trial(choice, weights * losses, splitting.to_image(x), blurred, float(gain.min()))


def _score(trial: _Trial) -> float:
    return float(trial.losses.sum().nan_to_num(math.inf, math.inf))


def _brightness(problem: Problem) -> Tensor:
    """The smoothed light above the background."""
    image, background = like(problem.image.detach(), problem.image), problem.given.background
    light = image if background is None else image - background.detach()
    light = smoothed(light, [_PILOT] * problem.blur.ndim, problem.weights).clamp_min(0)
    return light.mean(-problem.ndim, keepdim=True) if problem.options.tv == "color" else light


def _sample(problem: Problem) -> Tile:
    shape, ndim, weights = problem.image.shape, problem.blur.ndim, problem.weights
    whole = [Span(0, side, (0, side)) for side in shape]
    if not problem.blur.local:
        return Tile(tuple(whole), shape)
    places = (Tile((*whole[:-ndim], *spans), shape) for spans in windows(shape[-ndim:]))
    return max(
        places,
        key=lambda t: merit(t.cut(problem.image), None if weights is None else t.cut(weights)),
    )


def merit(window: Tensor, weights: Tensor | None) -> float:
    """How much structure a window has, where a few bright stars count for little."""
    values = like(window, window)
    values = values[values.isfinite() & (True if weights is None else weights > 0)]
    return float((values - values.median()).abs().sqrt().sum()) if len(values) else -1


def windows(shape: Sequence[int]) -> list[tuple[Span, ...]]:
    """Places for a sample, at most three along each axis."""
    choices = []
    for side, length in zip(shape, _SAMPLE_SIDES[len(shape) - 1], strict=True):
        room = max(side - length, 0)
        starts = sorted({room * n // 6 for n in ((3,) if room < length // 2 else (1, 3, 5))})
        choices.append([Span(at, min(at + length, side), (at, at + length)) for at in starts])
    return list(itertools.product(*choices))
