"""The parts of a shot that its blur does not explain, such as a subject that is sharp already."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._inputs.tiles import Tile, blended, tiles
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean, detail_power, dilated
from tvtorch._photo.judge import CELL, JudgeNet, clues_of
from tvtorch._photo.pyramid import grey
from tvtorch._photo.regions import without_blown_areas
from tvtorch._photo.shot import Shot
from tvtorch._photo.trial import Trial, tried
from tvtorch._photo.weights import packaged
from tvtorch._tensors import divide, known_zero, like

_TILE = 1024
# The most that one pixel counts for, and how many pixels far the costs are averaged, twice over.
_MOST_COST, _REACH = 4.0, 7
# The network's log odds of harm between which a pixel passes from restored to kept, and how many
# pixels round such a place stay too.
_HARMLESS, _HARMFUL, _AROUND = 0.5, 2.0, 4
# A subject is sure from these odds on, if no blur costs so much less than the blur there.
_SURE, _EXCESS = 3.0, 0.1
# Weaker evidence counts so many pixels from a sure place, and fades over so many.
_NEAR, _FADE = 40, 8
# The most that one pixel's vote counts for, and the votes that a blur has to win by, over the root
# of their number. An estimate was fitted to these very pixels, so a few of them prove little.
_MOST_VOTE, _MARGIN = 10.0, 15.0
# More is asked as the kept share of the detail grows. A soft background wins narrowly, and the
# shaken scene behind a date stamp wins by far.
_MARGIN_IF_KEPT = 60.0
# What passes for detail under a heavy blur is mostly noise, which favours no blur by this much.
_BIAS = 0.3
# No kernel fits a lamp's trail exactly. But one that gathers it to this much light wins such votes.
# The short solve also leaves ghosts round a lamp of the greater light. White print stays dimmer.
_LAMP, _GLARING, _LAMP_VOTE = 5.0, 10.0, 5.0


class Verdict(NamedTuple):
    kept: Tensor  # (B, 1, H, W): the share of each pixel that is to stay as it is.
    votes: Tensor  # Alike in shape: by how much the blur explains each pixel better than none.

    def refutes(self, shot: Shot) -> bool:
        """Whether, in every image, the blur fails the fine detail that it would restore."""
        detail = fine_detail(shot) / shot.noise.square()
        clipped = dilated(like(shot.clipped.any(1, keepdim=True), detail), [2, 2])
        weights = detail.sqrt() * (1 - clipped)
        lead = _sums((1 - self.kept) * (weights * self.votes + _BIAS * weights.sign()))
        margin = _MARGIN + _MARGIN_IF_KEPT * divide(_sums(detail * self.kept), _sums(detail))
        return bool((lead <= margin * _sums(((1 - self.kept) * weights).square()).sqrt()).all())


@torch.no_grad()
def judged(shot: Shot, field: KernelField) -> Verdict:
    kept, votes = _by_tiles(shot, field, _verdict, 2).split(1, 1)
    return Verdict(box_mean(kept, 3), votes)


def harmed(shot: Shot, field: KernelField) -> Tensor:
    """The share of each pixel that the network alone would keep."""
    return box_mean(_by_tiles(shot, field, lambda *tile: _spoilt(_odds(*tile)), 1), 3)


def fine_detail(shot: Shot) -> Tensor:
    """The local power of the finest detail, above that of the noise."""
    image = shot.image.mean(1, keepdim=True)
    return (detail_power(image, 2) - shot.noise.square()).clamp_min(0)


def near(sure: Tensor) -> Tensor:
    """From 0 to 1: whether a pixel may belong to a subject that these places are part of."""
    return box_mean(dilated((1.5 * sure).clamp_max(1), [_NEAR] * 2), _FADE)


def _by_tiles(
    shot: Shot, field: KernelField, maps: Callable[[Shot, KernelField, Trial], Tensor], count: int
) -> Tensor:
    """So many maps, from the trial of each tile in grey."""
    shot = grey(shot)
    field = field._replace(kernels=field.kernels.mean(1, keepdim=True), exact=None)
    shape = (len(shot.image), count, *shot.image.shape[-2:])

    def of(tile: Tile) -> Tensor:
        part, own = shot.cut(tile), field.cut(tile)
        return maps(part, own, tried(part, own))

    return blended(tiles(shape, field.taps, max(_TILE, 10 * max(field.taps)), 3, group=True), of)


def _verdict(shot: Shot, field: KernelField, trial: Trial) -> Tensor:
    cost, lamps = trial.cost, _near_lamps(shot, trial.light.frame.crop(trial.light.x), field)
    votes = (-cost.clamp_max(_MOST_VOTE)).lerp((_LAMP_VOTE - cost).clamp_min(0), lamps)
    if shot.blind:
        return torch.cat([_spoilt(_odds(shot, field, trial)), votes], 1)
    return torch.cat([_surely_spoilt(shot, field, trial, lamps), votes], 1)


def _odds(shot: Shot, field: KernelField, trial: Trial) -> Tensor:
    """A wrong blur costs little on a soft part of a scene, so the costs alone would miss harm."""
    odds = box_mean(packaged(JudgeNet, trial.x).both_ways(clues_of(shot, field, trial)), 1)
    height, width = trial.x.shape[-2:]
    return F.interpolate(odds, scale_factor=CELL, mode="bilinear")[..., :height, :width]


def _spoilt(odds: Tensor) -> Tensor:
    return dilated(((odds - _HARMLESS) / (_HARMFUL - _HARMLESS)).clamp(0, 1), [_AROUND] * 2)


def _surely_spoilt(shot: Shot, field: KernelField, trial: Trial, lamps: Tensor) -> Tensor:
    """For a blur that is given. The network alone would doubt a mild one, though it is true."""
    costly = (_excess(trial.cost * (1 - lamps) * ~shot.clipped, field) / _EXCESS).clamp(0, 1)
    if known_zero(costly):
        return costly
    odds = _odds(shot, field, trial)
    return _spoilt(odds) * near(costly * ((odds - _HARMFUL) / (_SURE - _HARMFUL)).clamp(0, 1))


def _excess(cost: Tensor, field: KernelField) -> Tensor:
    # The rim rests on a margin that so short a solve has not filled in.
    rim = [min(side // 4 + 1, n // 4) for side, n in zip(field.taps, cost.shape[-2:], strict=True)]
    widths = [rim[1], rim[1], rim[0], rim[0]]
    cost = F.pad(F.pad(cost.clamp_max(_MOST_COST), [-n for n in widths]), widths)
    return box_mean(box_mean(cost, _REACH), _REACH)


def _near_lamps(shot: Shot, light: Tensor, field: KernelField) -> Tensor:
    rest = without_blown_areas(shot) if shot.blind else None
    if rest is not None and rest.valid is not None:
        # A wrong estimate piles up light there, which would excuse its errors all round them.
        light = light * rest.valid
    light, half = light / shot.curve.decode(shot.ceiling), [side // 2 for side in field.taps]
    trails = dilated(like(light > _LAMP, light), half)
    ghosts = dilated(like(light > _GLARING, light), list(field.taps))
    return trails.maximum(ghosts * dilated(like(shot.clipped, light), half))


def _sums(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3))
