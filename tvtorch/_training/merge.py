"""Training `MergeNet` to bring the network's draft nearer to the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.drafts import drafted
from tvtorch._photo.full_solve import full_solve
from tvtorch._photo.merge import MergeNet, condition_of, maps_of, planes_of
from tvtorch._photo.misfit import adapted
from tvtorch._training.long_shots import random_long_shot
from tvtorch._training.sampler import Sampler

# An error of this size is not seen. Errors are also judged in squares of this side.
_UNSEEN, _SQUARE = 0.004, 16


class Example(NamedTuple):
    """In half precision, since thousands are held."""

    maps: Tensor
    wanted: Tensor  # The change that would give the truth.
    condition: Tensor  # Like the noise, it has two last axes of length 1.
    noise: Tensor


@torch.no_grad()
def example(images: Sequence[Tensor], seed: int) -> Example:
    shot, field, sharp = random_long_shot(images, Sampler(seed))
    shot = adapted(shot, field)
    drafts = drafted(shot, field, full_solve(shot, field, draft=True))
    wanted = planes_of((shot.bounded(sharp) - drafts.net) / shot.noise)
    parts = maps_of(shot, drafts), wanted, condition_of(shot, field)[..., None, None], shot.noise
    return Example._make(part.half() for part in parts)


def loss_of(network: MergeNet, batch: Sequence[Tensor]) -> Tensor:
    """Half is for each square's own error, since the eye sees a faint ripple in a plain sky."""
    maps, wanted, condition, noise = batch
    errors = ((network(maps, condition.flatten(1)) - wanted) * noise).square().sum(1, keepdim=True)
    errors = F.avg_pool2d(errors, _SQUARE) + _UNSEEN**2
    return (errors.log().mean() + errors.mean((1, 2, 3)).log().mean()) / 2
