"""The noise level under a huge kernel, from trial solves.

A mask of scattered dots passes every frequency, so neither flat blocks nor the spectrum show the
noise. A fit's residual does. It is too small on the pixels that were fitted and too large on those
that were held out, and for a linear fit the product of the two is the noise's variance.
"""

import torch
from torch import Tensor

from tvtorch._admm.loop import run
from tvtorch._admm.monitor import LoopOptions
from tvtorch._operators.probing import probe_image
from tvtorch._tensors import divide, last, like, root
from tvtorch._tv.build import build
from tvtorch._tv.calibration import calibrate, statistics
from tvtorch._tv.task import Given, Task
from tvtorch.priors._norms import NORMS

_HELD_OUT = 0.04
# Each round lowers an estimate that is too high by a factor of two or three.
_ROUNDS, _ITERATIONS = 4, 120


def with_piloted_noise(task: Task) -> Task:
    """The task as it was, unless its kernel is huge and gamma has to follow from the noise."""
    given, ndim = task.given, task.blur.ndim
    wanted = task.blur.is_huge and task.options.noise == "gaussian" and not given.gamma.values
    if not wanted or task.states_noise:
        return task
    found, y = statistics(task), like(task.image, task.image)
    weights = like(1.0 if task.weights is None else task.weights, y).expand(y.shape)
    held = probe_image(y.new_empty(y.shape[-ndim:])) > 1 - 2 * _HELD_OUT

    def deviation(residual: Tensor, counted: Tensor) -> Tensor:
        sums = (counted * residual.where(counted > 0, 0).square(), counted)
        square, total = (v.sum(last(ndim), keepdim=True) for v in sums)
        return root(
            divide(square.sum(0), total.sum(0)) if task.blur.stacked else divide(square, total)
        )

    trial = task._replace(
        given=Given(weights * ~held, background=given.background),
        prior=NORMS["tv"],
        loop=LoopOptions(_ITERATIONS),
        filled=False,
    )
    saved = None
    with torch.no_grad():
        for _round in range(_ROUNDS):
            problem, _, _, to_blurred = build(calibrate(trial._replace(measured=found)))
            first = problem.begin(problem.steps.frame) if saved is None else problem.resumed(saved)
            last_iterate = run(problem.stages(_ITERATIONS), first)
            saved, residual = (
                problem.saved(last_iterate, _ITERATIONS),
                to_blurred(last_iterate.x) - y,
            )
            noise = (
                deviation(residual, weights * held) * deviation(residual, weights * ~held)
            ).sqrt()
            found = found._replace(noise=found.noise.minimum(noise))
    return task._replace(measured=found)
