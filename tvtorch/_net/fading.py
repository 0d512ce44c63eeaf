"""Where the data are nearly clean, the result for any camera fades into them or into TV's.

The network's own error outweighs a little noise. And no estimate can tell noise from a texture that
fills every frequency, which the network would then remove far more thoroughly than TV does.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import box_mean
from tvtorch._tensors import divide, is_capturing, known_zero, like, readable
from tvtorch._tv.accept import Call, accept
from tvtorch._tv.calibration import statistics
from tvtorch._tv.solver import solve
from tvtorch._tv.task import Task

# Each pair is a noise level up to which a share of TV serves, and one by which it has faded. They
# are relative to the contrast: with no blur, with no blur on texture, and under a blur.
_UNBLURRED, _ON_TEXTURE, _BLURRED = (0.005, 0.014), (0.014, 0.025), (0.0015, 0.005)
# The `Statistics.steepness` up to which the flattest blocks hold noise alone, and from which they
# hold texture. In colour the network tells the two apart better, so TV then has only this share.
_FLAT, _TEXTURED, _SHARE_IN_COLOR = 1.0, 2.0, 0.5
# How many pixels far the removed power is averaged, and how far chance takes it above the noise's.
_REACH, _CHANCE = 7, 1.1


def faded(x: Tensor, sigma: Tensor, task: Task, call: Call, refined: bool) -> Tensor:
    """``x`` is the network's result for the task, and ``call`` asks TV for the same.

    A network that has no refiner was stored, or is trained, with only the fade for no blur.
    """
    blur = task.blur
    if blur.kernel is None or blur.taps != (1, 1) or blur.periods or blur.stacked:
        # Between a sensor's samples, TV is far behind at any noise.
        sampled = blur.periods or blur.box is not None
        if sampled or not refined or not readable(sigma) or is_capturing(sigma):
            return x
        return _with_tv(x, below(sigma, *_BLURRED) / 2, call)
    share = below(sigma, *_UNBLURRED)
    if task.given.noise_std is None:
        share = share.lerp(torch.ones_like(share), _texture(task))
    elif refined:
        share = share.lerp(torch.ones_like(share), _texture(task) * below(sigma, *_ON_TEXTURE) / 2)
    if refined and task.options.noise == "gaussian":
        x = _within_the_noise(x, task)
    return _with_tv(x, share if task.weights is None else share * (task.weights > 0), call)


def below(sigma: Tensor, full: float, none: float) -> Tensor:
    """1 up to the first noise level, and 0 from the second."""
    return ((none - sigma) / (none - full)).clamp(0, 1)


def _texture(task: Task) -> Tensor:
    """From 0 to 1: how far even the flattest parts have texture."""
    steepness = statistics(task._replace(given=task.given._replace(noise_std=None))).steepness
    doubt = ((steepness.detach() - _FLAT) / (_TEXTURED - _FLAT)).clamp(0, 1)
    return _SHARE_IN_COLOR * doubt.mean(-3, keepdim=True) if task.options.tv == "color" else doubt


def _within_the_noise(x: Tensor, task: Task) -> Tensor:
    """Where more was removed than there is noise, the excess was detail, and is given back."""
    weights = like(1.0 if task.weights is None else task.weights, x).expand(x.shape)
    seen = weights > 0
    removed = (like(task.image, x) - x).where(seen, 0)

    def nearby(values: Tensor) -> Tensor:
        values = values.mean(-3, keepdim=True) if task.options.tv == "color" else values
        return box_mean(F.pad(values, [1] * 4), _REACH)[..., 1:-1, 1:-1]  # Zeros lie beyond.

    found = nearby(weights * removed.square())
    expected = _CHANCE * nearby(seen * task.parameters.reported["noise_std"].square())
    return x.addcmul(removed, divide((found - expected).clamp_min(0), found))


def _with_tv(x: Tensor, share: Tensor, call: Call) -> Tensor:
    if known_zero(share):
        return x
    return x.lerp(solve(accept(call, colors_together=True).task)[0], share)
