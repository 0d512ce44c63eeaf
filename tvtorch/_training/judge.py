"""Training `JudgeNet` to tell which is nearer the truth in each cell: the trial, or the shot."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import box_mean
from tvtorch._photo.judge import CELL, JudgeNet, clues_of
from tvtorch._photo.trial import tried
from tvtorch._training.alignment import aligned
from tvtorch._training.mixed import random_mixed
from tvtorch._training.sampler import Sampler

# An error of this size is not seen, and no cell counts for more than this logarithm of a ratio.
_UNSEEN, _MOST_STAKE = 0.008, 2.5
# Where the blur is right, the full solve mends the trial's faults, such as the ghosts of lamps.
_LEAST_GAIN = 0.15


class Example(NamedTuple):
    """In half precision, since thousands are held."""

    clues: Tensor
    harm: Tensor  # In each cell, the logarithm of the trial's squared error over the shot's.


@torch.no_grad()
def example(images: Sequence[Tensor], seed: int) -> Example:
    shot, field, sharp, kernel, foreign = random_mixed(images, Sampler(seed))
    shot = shot.under_estimate(field.varies)
    trial = tried(shot, field)
    moved = aligned(sharp, field.middle(), kernel)
    # A subject has not moved with the background, so the nearer of the two truths counts.
    x = trial.x * shot.noise
    harm = _log_error(x, moved).minimum(_log_error(x, sharp)) - _log_error(shot.image, sharp)
    harm = torch.where(F.max_pool2d(foreign, CELL) > 0.1, harm, harm.clamp_max(-_LEAST_GAIN))
    return Example(clues_of(shot, field, trial).half(), harm.half())


def loss_of(network: JudgeNet, batch: Sequence[Tensor]) -> Tensor:
    clues, harm = batch
    stakes = harm.abs().clamp_max(_MOST_STAKE)
    return F.binary_cross_entropy_with_logits(network(clues), (harm > 0).float(), stakes)


def _log_error(values: Tensor, truth: Tensor) -> Tensor:
    return (box_mean(F.avg_pool2d((values - truth).square(), CELL), 1) + _UNSEEN**2).log()
