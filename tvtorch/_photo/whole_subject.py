"""The rest of a subject, of which the verdict has kept only a part.

That verdict is on the brightness, so it misses an edge between two colours that are equally bright.
It also misses the plain or soft places within a subject. Restored, they would get coloured halos.
"""

import torch
from torch import Tensor

from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import detail_power, dilated
from tvtorch._photo.pyramid import doubled, even, grey, reduced
from tvtorch._photo.shot import Shot
from tvtorch._photo.unexplained import harmed, near
from tvtorch._tensors import known_zero, like

# Red and blue, in which a colour differs most from the brightness.
_CHANNELS = (0, -1)
# An edge is of colour alone if that has so many times the power of the brightness's detail.
_COLORFUL = 6.0
# A fainter sign of a subject is not followed up.
_FAINT = 0.1
# A gap of up to twice this width is closed.
_GAP = 16


@torch.no_grad()
def with_whole_subjects(kept: Tensor, shot: Shot, field: KernelField) -> Tensor:
    """The share of each pixel that is to stay, which is nowhere less than ``kept``."""
    if shot.image.shape[1] > 1:
        kept = kept.maximum(_kept_for_color(kept, shot, field))
    return kept if known_zero(kept) else 1 - dilated(1 - dilated(kept, [_GAP] * 2), [_GAP] * 2)


def _kept_for_color(kept: Tensor, shot: Shot, field: KernelField) -> Tensor:
    """One colour is judged less surely, so it counts only near a sign of a subject."""
    # What is known to stay would spoil its neighbours, which would then stay too.
    half = _halved(shot.without(kept))
    signs = kept.maximum(doubled(_edges_of_color(half), kept))
    signs = signs * (signs > _FAINT)
    if known_zero(signs):
        return signs
    red, blue = harmed(*_red_and_blue(half, field.halved())).chunk(2)
    return near(signs) * doubled(red.maximum(blue), kept)


def _edges_of_color(shot: Shot) -> Tensor:
    brightness = grey(shot).image
    colors = detail_power(shot.image[:, list(_CHANNELS)] - brightness, 3).amax(1, keepdim=True)
    usual = _COLORFUL * (detail_power(brightness, 3) + shot.noise.square())
    return (colors / usual - 1).clamp(0, 1)


def _red_and_blue(shot: Shot, field: KernelField) -> tuple[Shot, KernelField]:
    """As one batch of grey images, with all the red ones first."""

    def both(value: Tensor) -> Tensor:
        each = value.expand(len(shot.image), *value.shape[1:])
        return torch.cat([each[:, [index]] for index in _CHANNELS])

    shared = field.kernels.shape[:2] == (1, 1)
    return shot.map(both), field if shared else field._replace(kernels=both(field.kernels))


def _halved(shot: Shot) -> Shot:
    """A camera's colour is no finer. Its noise is coarse, so halving leaves that as it is."""

    def padded(value: Tensor) -> Tensor:
        return even(like(value, shot.image)) if value.shape[-2:].numel() > 1 else value

    return reduced(shot.map(padded), 0.5)._replace(noise=shot.noise)
