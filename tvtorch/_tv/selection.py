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

from tvtorch._admm.backward import solution
from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.tiles import Span, Tile
from tvtorch._operators.filters import smoothed
from tvtorch._tensors import like
from tvtorch._tv.build import build
from tvtorch._tv.calibration import calibrate
from tvtorch._tv.gain import amplified, gain_of, light_sums
from tvtorch._tv.sensors import mean_frame
from tvtorch._tv.shapes import is_point_like, is_solid, is_thick
from tvtorch._tv.task import Schedule, Task
from tvtorch.priors._norms import NORMS

# The sides of the sample, by the number of axes. Each has enough pixels to tell gammas apart.
_SAMPLE_SIDES = ((20_000,), (192, 192), (40, 56, 56))
# With this share of the pixels held out, the rest still want nearly the same gamma.
_HELD_OUT = 0.15
# Gamma is searched in steps of this factor, which spans the whole range in so many steps.
_STEP, _MOST_STEPS = 3.0, 5
# A gain below this shows that the 1-norm's solution has not settled.
_LEAST_GAIN = 0.98
# By how many standard errors the held-out pixels must favour a prior that the shapes do not.
_CERTAIN, _CERTAIN_OF_POINTS = 3.0, 8.0
# Factors on gamma in a stack. That for thin objects applies in full only well below this TV gamma.
_FOR_THICK, _FOR_THIN, _DIM_GAMMA = 1.7, 0.25, 0.008
# The Hessian's gamma falls as this power of the brightness, since bright parts curve more.
_BRIGHTNESS_POWER = 0.75
# The least brightness, as a share of the mean, and the width in pixels over which it is smoothed.
_LEAST_BRIGHTNESS, _BRIGHTNESS_WIDTH = 0.1, 1.5


class Choice(NamedTuple):
    """Gamma falls where the image is brighter than the level, and rises where it is darker."""

    prior: str
    gamma: float
    level: float
    stiffness: float = 1.0  # A factor on the automatic rho.

    def gamma_map(self, task: Task) -> Tensor:
        if self.prior != "hessian" or task.blur.reshapes:
            return like(self.gamma, task.image).view([1] * len(task.shape))
        relative = _brightness(task) / self.level
        return self.gamma * (relative + _LEAST_BRIGHTNESS) ** -_BRIGHTNESS_POWER

    def applied(self, task: Task) -> Task:
        given = task.given._replace(gamma=Schedule.of(self.gamma_map(task)))
        if not given.rho.values:
            given = given._replace(rho=Schedule((), [self.stiffness]))
        return with_prior(task._replace(given=given), self.prior)


def with_prior(task: Task, name: str) -> Task:
    return task._replace(prior=NORMS[name], options=replace(task.options, prior=name))


class _Trial(NamedTuple):
    choice: Choice
    losses: Tensor  # Of each held-out pixel.
    x: Tensor
    blurred: Tensor
    gain: float


@torch.no_grad()
def choose(task: Task) -> Choice:
    sample = task.cut(_sample(task))._replace(loop=LoopOptions(task.loop.iterations))
    image, generator = sample.image, torch.Generator().manual_seed(0)
    lots = torch.rand(image.shape[-sample.blur.ndim :], generator=generator, device="cpu")
    held = (lots < _HELD_OUT).to(image.device).expand(image.shape)
    weights = like(1.0 if sample.weights is None else sample.weights, image)
    given = sample.given._replace(weights=weights * ~held, start=None)
    seen = sample._replace(given=given, filled=False)
    level = max(float(_brightness(sample).mean()), 1e-30)
    tv, hessian = (_best_gamma(seen, weights * held, prior, level) for prior in ("tv", "hessian"))
    # The blur hides most of what tells these two apart, so the objects' shape has the first say.
    best, other = (tv, hessian) if is_solid(hessian.x, sample) else (hessian, tv)
    best = other if _surely_better(other, best) else best
    if task.options.tv != "color":
        # A smooth prior predicts the sky better, while nearly all of its error is in the stars.
        points = is_point_like(hessian.x, hessian.blurred, sample)
        sparse = _best_gamma(seen, weights * held, "sparse", level, None if points else best)
        doubt = _CERTAIN_OF_POINTS if points else 0
        if _surely_better(sparse, best, -doubt):
            return _settled(sparse, seen, weights * held).choice
    return best.choice._replace(gamma=best.choice.gamma * _factor_in_depth(tv, best, sample))


def _settled(sparse: _Trial, seen: Task, held: Tensor) -> _Trial:
    """The rho that lets a bright star grow leaves a faint field restless, which shows as light."""
    while sparse.gain < _LEAST_GAIN and sparse.choice.stiffness < _STEP**2:
        stiffer = sparse.choice._replace(stiffness=_STEP * sparse.choice.stiffness)
        sparse = _trial(stiffer, seen, held)
    return sparse


def _factor_in_depth(tv: _Trial, best: _Trial, task: Task) -> float:
    """A stack's blur hides so much that its best prediction is not quite its best picture."""
    if task.blur.ndim < 3 or task.options.noise != "poisson":
        return 1
    if is_thick(tv.x, task):
        return _FOR_THICK if best is tv else 1
    return min(max(math.sqrt(tv.choice.gamma / _DIM_GAMMA), _FOR_THIN), 1)


def _best_gamma(
    seen: Task, held: Tensor, prior: str, level: float, leader: _Trial | None = None
) -> _Trial:
    """Whole steps downhill from the usual rule's, and then the lowest point of a parabola."""
    ruled = calibrate(with_prior(seen, prior))
    first = float(ruled.parameters.reported["gamma"].mean())

    def attempt(step: int) -> _Trial:
        return _trial(Choice(prior, first * _STEP**step, level), seen, held)

    trials, best = {0: attempt(0)}, 0
    if leader is not None and _surely_better(leader, trials[0], 2 * _CERTAIN):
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


def _trial(choice: Choice, seen: Task, held: Tensor) -> _Trial:
    task = calibrate(choice.applied(seen))
    problem, _, to_image, to_blurred = build(task)
    x = solution(problem.stages(task.iterations), problem.begin(problem.steps.frame))
    blurred, y = to_blurred(x), like(task.image, x)
    v, gain = blurred, x.new_ones(())
    if not task.blur.reshapes:
        gain = gain_of(light_sums(task, blurred, blurred))
        v = amplified(blurred, gain, task.given.background)
    noise, saturation = task.options.noise, task.options.saturation
    counted = (held > 0) & (y < (math.inf if saturation is None else saturation))
    if task.pedestal is not None:
        v, y = v + task.pedestal, y + task.pedestal
    v, y, weights = (values[counted].cpu().double() for values in (v, y, held))
    if noise == "poisson":
        v = v.clamp_min(1e-3 * float(v.abs().mean()) + 1e-30)
        losses = v - y * v.log()
    else:
        losses = (v - y).abs() if noise == "impulse" else (v - y).square()
    return _Trial(choice, weights * losses, to_image(x), blurred, float(gain.min()))


def _score(trial: _Trial) -> float:
    return float(trial.losses.sum().nan_to_num(math.inf, math.inf))


def _brightness(task: Task) -> Tensor:
    """The smoothed light above the background."""
    (image, weights), background = mean_frame(task), task.given.background
    light = image if background is None or task.blur.reshapes else image - background
    widths = [_BRIGHTNESS_WIDTH] * task.blur.ndim
    light = smoothed(light.detach(), widths, weights).clamp_min(0)
    return light.mean(-task.blur.ndim - 1, keepdim=True) if task.options.tv == "color" else light


def _sample(task: Task) -> Tile:
    shape, ndim, weights = task.shape, task.blur.ndim, task.weights
    whole = [Span(0, side, (0, side)) for side in shape]
    if not task.blur.local:
        return Tile(tuple(whole), shape)
    places = (Tile((*whole[:-ndim], *spans), shape) for spans in windows(shape[-ndim:]))
    return max(
        places,
        key=lambda t: merit(t.cut(task.image), None if weights is None else t.cut(weights)),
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
