"""With no blur, the network's result fades into TV's wherever the image may be nearly clean.

The network's own error outweighs a little noise. And no estimate can tell noise from a texture that
fills every frequency, which the network would then remove far more thoroughly than TV does.
"""

import torch
from torch import Tensor

from tvtorch._tensors import is_capturing, readable
from tvtorch._tv.accept import Call, accept
from tvtorch._tv.calibration import statistics
from tvtorch._tv.solver import solve
from tvtorch._tv.task import Task

# Relative to the contrast: TV serves in full below the first noise, and fades by the second.
_QUIET, _USUAL = 0.005, 0.014
# The `Statistics.steepness` up to which the flattest blocks hold noise alone, and from which they
# hold texture. In colour the network tells the two apart better, so TV then has only this share.
_FLAT, _TEXTURED, _SHARE_IN_COLOR = 1.0, 2.0, 0.5


def faded_if_unblurred(x: Tensor, sigma: Tensor, task: Task, call: Call) -> Tensor:
    """``x`` is the network's result for the task, and ``call`` asks TV for the same."""
    blur, color = task.blur, task.options.tv == "color"
    if blur.kernel is None or blur.taps != (1, 1) or blur.periods or blur.stacked:
        return x
    share = ((_USUAL - sigma) / (_USUAL - _QUIET)).clamp(0, 1)
    if task.given.noise_std is None:
        steepness = statistics(task).steepness.detach()
        doubt = ((steepness - _FLAT) / (_TEXTURED - _FLAT)).clamp(0, 1)
        doubt = _SHARE_IN_COLOR * doubt.mean(-3, keepdim=True) if color else doubt
        share = share.lerp(torch.ones_like(share), doubt)
    if readable(share) and not is_capturing(share) and not share.any():
        return x
    smooth = solve(accept(call, colors_together=True).task)[0]
    return x.lerp(smooth, share if task.weights is None else share * (task.weights > 0))
