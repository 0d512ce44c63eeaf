"""A sweep: the blur of a camera that turns steadily, which is a straight line at every place.

Along such a line, the derivative of the shot is the difference of two copies of the scene, which
lie the line's length apart. So its edges are echoed there with the opposite sign. The echo is
measured all over the frame, and needs no restoration, so it finds lines far too long for a patch.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.filters import box_mean, smoothed
from tvtorch._operators.spectra import fast_length
from tvtorch._photo.blind.patches import patches_of
from tvtorch._photo.blind.path import DEGREE, Paths, Places, traced
from tvtorch._photo.blind.support import zoomed
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

# On the coarsest level: the lengths that are tried, and the most by which a roll moves a corner.
# Any blur makes a faint echo up to the greater of the shortest lengths, so both are tried.
_SHORTEST, _LONGEST, _MOST_ROLL = (4.5, 6.5), 26, 14
# There the echo is gathered in up to so many cells to a side, and along so many directions.
_CELLS, _CELL_SIDES, _DIRECTIONS = 10, (14, 30), 8
# A usual perspective, and the variance of a point.
_PERSPECTIVE, _POINT = 0.3, 0.2
# The finer levels, the steps on each, and the first and last step in pixels of the level.
_LEVELS, _STEPS, _STEP_SIZES = 4, 8, (0.5, 0.08)
# How freely the lines depart from those of a rigid turn, as they do under a rolling shutter.
_FREEDOM = 0.6
_SAMPLES = 110  # Along a side.
# The share of a pixel's noise that is left in a smoothed second derivative.
_NOISE_SHARE = 0.3
# Sharp photographs have a weaker echo than this.
_PLAIN_ECHO = 0.12
# On the level where it has this length, a sweep must be this much likelier than no blur. The
# likelihood favours a kernel that is too short, so this share of the best kernel's lead will do.
_COMPARED_LENGTH, _LEAD_OVER_NONE, _SHARE_OF_LEAD = 12, 0.7, 0.87


class Sweep(NamedTuple):
    """The line at each place is a polynomial of that place, in pixels down and across.

    The echo is a correlation: 0 for none, and 1/2 for a straight blur with no noise.
    """

    coefficients: Tensor  # (6, 2), for `_powers`.
    echo: float

    @property
    def length(self) -> float:
        """That of the middle line, or what the roll gives a usual one if that is more."""
        return float(max(self.coefficients[0].norm(), self.coefficients[1:3].norm() / 2))

    def path(self) -> Paths:
        """The rigid turn whose lines are nearest to these, at a steady speed."""
        steps = like(torch.linspace(-0.6, 0.6, 5), self.coefficients)
        powers = _powers(torch.cartesian_prod(steps, steps))
        rigid = (powers @ _rigid(torch.eye(3).to(powers))).flatten(1)
        turn = (rigid @ rigid.T).inverse() @ rigid @ (powers @ self.coefficients).flatten()
        rest = turn.new_tensor([0] * 3 * (DEGREE - 1) + [_PERSPECTIVE, _POINT])
        return Paths(torch.cat([turn / math.sqrt(12), rest])[None])

    def lines(self, centres: Tensor) -> Tensor:
        return _powers(centres) @ self.coefficients

    def kernels(self, places: Places, margin: int = 4) -> Tensor:
        lines = self.lines(places.centres)
        count = math.ceil(2 * float(lines.norm(dim=1).max()) * places.scale) + 8
        times = (like(torch.arange(count), lines)[:, None] + 0.5) / count - 0.5
        return traced(places.scale * lines[:, None] * times, like(0.3, lines), margin)


class _Edges(NamedTuple):
    """A level's second derivatives, and the local mean of their square, as three planes each."""

    planes: Tensor
    noise: Tensor
    scale: float

    @classmethod
    def of(cls, shot: Shot, scale: float) -> "_Edges":
        small = reduced(shot, scale)
        light = smoothed(small.curve.decode(small.values()), (0.7, 0.7))
        down, across = light.diff(2, -2)[..., 1:-1], light.diff(2, -1)[..., 1:-1, :]
        slopes = light[..., 2:, :] - light[..., :-2, :]
        both = (slopes[..., 2:] - slopes[..., :-2]) / 4
        unit = small.curve.slope(box_mean(light[..., 1:-1, 1:-1], 4))
        a, b, c = down / unit, both / unit, across / unit
        squares = torch.cat([a * a + b * b, b * (a + c), b * b + c * c], 1)
        planes = torch.cat([a, b, c, box_mean(box_mean(squares, 2), 2)], 1)
        return cls(F.pad(planes, [1] * 4), _NOISE_SHARE * small.noise.flatten(), scale)

    def along(self, values: Tensor, down: Tensor | float, across: Tensor | float) -> Tensor:
        """The gradient of the derivative along a unit vector, over its local size."""
        a, b, c, aa, ab, cc = values.unbind()
        square = aa * down**2 + 2 * ab * down * across + cc * across**2
        gradient = torch.stack([a * down + b * across, b * down + c * across])
        return gradient * (square.clamp_min(0) + self.noise.square()).rsqrt()

    def echoes(self, points: Tensor, lines: Tensor, shortest: float) -> Tensor:
        """For points from -1 to 1 each way, and ``(..., points, 2)`` lines in pixels."""
        lengths = lines.norm(dim=-1) + 1e-6
        half, ends = lines / lines.new_tensor(self.planes.shape[2:]), []
        for where in (points - half, points + half):
            values = F.grid_sample(self.planes, where.flip(-1)[None], align_corners=False)[0]
            ends.append(self.along(values, *(lines / lengths[..., None]).unbind(-1)))
        return -(ends[0] * ends[1]).sum(0) * (lengths - shortest + 0.5).clamp(0, 1)


def is_plain(sweep: Sweep, shot: Shot, kernel: Tensor, widest: int) -> bool:
    """Whether it plainly is a grey shot's blur. ``kernel`` is the best that was found for that."""
    if sweep.echo < _PLAIN_ECHO or sweep.coefficients[0].abs().max() > widest:
        return False
    # The ends of a curved path echo too, but a straight line then explains the shot badly.
    scale = min(_COMPARED_LENGTH / sweep.length, 1)
    level, places = patches_of(shot, scale, widest, 80, sweep.length)
    others = zoomed(kernel, level.scale), kernel.new_ones(1, 1, 1, 1)
    rivals = [sweep.kernels(places), *(k.expand(len(places.centres), -1, -1, -1) for k in others)]
    own, single, none = level.improbabilities(rivals).sum(1).tolist()
    return none - own > max(_LEAD_OVER_NONE, _SHARE_OF_LEAD * (none - single))


def strongest_sweep(shot: Shot, widest: int) -> Sweep:
    """The steady turn with the strongest echo, whether or not that is the shot's blur."""
    coarsest = min(_LONGEST / min(widest, min(shot.image.shape[-2:]) / 4), 1)
    scales = sorted({min(coarsest / RATIO**level, 1) for level in range(_LEVELS)})
    levels = [_Edges.of(shot, scale) for scale in scales]
    echoes, places = _echoes_in_cells(levels[0])
    turns = torch.stack([_best_turn(echoes, places, least) for least in _SHORTEST]).unique(dim=0)
    sweeps = [_refined(_rigid(turn / coarsest), levels) for turn in turns]
    return max(sweeps, key=lambda sweep: sweep.echo)


def _refined(coefficients: Tensor, levels: list[_Edges]) -> Sweep:
    """By steps of fixed sizes up the echo's slope. The echo is that of the level with the most."""
    sides = coefficients.new_tensor(levels[-1].planes.shape[2:])
    steps = like(torch.linspace(-1, 1, _SAMPLES), sides)
    points = torch.cartesian_prod(steps, steps)
    powers = _powers(points * sides / sides.norm())
    changes = _changes(powers)
    nudges = torch.cat([torch.eye(2), -torch.eye(2)]).to(sides)[:, None] / 2
    for edges in levels:
        for size in np.geomspace(*_STEP_SIZES, _STEPS).tolist():
            lines = edges.scale * powers @ coefficients
            ahead, behind = edges.echoes(points, lines + nudges, _SHORTEST[0]).chunk(2)
            change = (changes @ (powers.T @ (ahead - behind).T).flatten()).view(-1, 2)
            moved = edges.scale * (powers @ change).square().sum(1).mean().sqrt()
            coefficients = coefficients + change * (size / (moved + 1e-12))
    lines = (powers @ coefficients)[None]
    echo = max(float(e.echoes(points, e.scale * lines, _SHORTEST[1]).mean()) for e in levels)
    return Sweep(coefficients, echo)


def _powers(places: Tensor) -> Tensor:
    y, x = places.unbind(-1)
    return torch.stack([torch.ones_like(y), y, x, y * y, x * y, x * x], -1)


def _rigid(turns: Tensor) -> Tensor:
    """The coefficients of ``(..., 3)`` turns, as `path` defines them."""
    down, across, roll = turns.unbind(-1)
    zero, bent_down, bent_across = 0 * roll, _PERSPECTIVE * down, _PERSPECTIVE * across
    rows = down, across, zero, -roll, roll, zero, bent_down, zero, bent_across, bent_down
    return torch.stack([*rows, zero, bent_across], -1).unflatten(-1, (6, 2))


def _changes(powers: Tensor) -> Tensor:
    """From the echo's slope in the coefficients to a change, in which a rigid turn moves first."""
    gram = torch.kron(powers.T @ powers, torch.eye(2).to(powers))
    rigid = _rigid(torch.eye(3).to(powers)).flatten(1)
    return (rigid.T @ (rigid @ gram @ rigid.T).inverse() @ rigid).lerp(gram.inverse(), _FREEDOM)


def _best_turn(echoes: Tensor, places: Tensor, shortest: float) -> Tensor:
    """Among all turns by whole pixels. A turn and its reverse blur alike."""
    steps = like(torch.arange(-_LONGEST, _LONGEST + 1), places)
    echoes = echoes * (torch.hypot(steps[:, None], steps) > shortest)
    turns = torch.cartesian_prod(steps[_LONGEST:][: _MOST_ROLL + 1], steps, steps).roll(-1, 1)
    lines = _powers(places) @ _rigid(turns).permute(1, 0, 2).flip(-1).flatten(1)
    where = lines.view(len(places), 1, -1, 2) / _LONGEST
    return turns[F.grid_sample(echoes[:, None], where, align_corners=True).sum(0).argmax()]


def _echoes_in_cells(edges: _Edges) -> tuple[Tensor, Tensor]:
    """The echo at each offset for cells all over the frame, and their places."""
    sides, (least, most) = edges.planes.shape[2:], _CELL_SIDES
    side = min(max(min(sides) // _CELLS, least), most, *sides)
    starts = (torch.linspace(0, n - side, min(-(-n // side), _CELLS)).long() for n in sides)
    corners = torch.cartesian_prod(*starts)
    wide, padded = side + 2 * _LONGEST, F.pad(edges.planes[0], [_LONGEST] * 4)
    windows = torch.stack([padded[:, i : i + wide, j : j + wide] for i, j in corners.tolist()], 1)

    steps, shape = like(torch.arange(-_LONGEST, _LONGEST + 1), windows), [fast_length(wide)] * 2
    sectors = (torch.atan2(steps[:, None], steps) / math.pi * _DIRECTIONS).round() % _DIRECTIONS
    echoes = windows.new_zeros(len(corners), len(steps), len(steps))
    for sector in range(_DIRECTIONS):
        angle = math.pi * sector / _DIRECTIONS
        around = edges.along(windows, math.sin(angle), math.cos(angle))
        own = F.pad(around, [-_LONGEST] * 4)
        spectra = torch.fft.rfft2(around, shape) * torch.fft.rfft2(own, shape).conj()
        sums = torch.fft.irfft2(spectra.sum(0), shape)[:, : len(steps), : len(steps)]
        echoes = (-sums).where(sectors == sector, echoes)
    frame = windows.new_tensor(sides)
    return echoes + echoes.flip(1, 2), (2 * like(corners, windows) + side - frame) / frame.norm()
