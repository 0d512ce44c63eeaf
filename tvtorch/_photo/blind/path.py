"""The path of a camera that turns, and the kernel that it leaves at each place of the frame.

A pose is three small turns, each in pixels: how far the centre moves down and across, and how far
the roll moves a corner. A place ``(y, x)`` is in units of the distance to a corner, and moves by::

    down · (1 + c·y²) + across · c·x·y + roll · x
    down · c·x·y + across · (1 + c·x²) - roll · y

where the perspective ``c`` is the square of that distance over the focal length. Each turn is a
polynomial in time with a mean of 0, so every kernel is centred.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind.support import normalized
from tvtorch._tensors import like

DEGREE, _POSES = 10, 48
# The variance, in square pixels, with which a level's own pixels spread a point.
_PIXEL = 0.12
# The kernels of a grid are so many pixels apart, or up to so many to a side.
_PITCH, _MOST_CELLS = 24, 32
# Taps below this share of a kernel's peak are left out, which makes the blur faster.
_FAINT = 0.015


class Places(NamedTuple):
    """Where kernels are wanted, on a level of this scale.

    The kernel of a patch is a mean over its pixels, whose distance from its centre is ``radius``.
    """

    centres: Tensor  # (P, 2)
    scale: float = 1.0
    radius: float = 0.0

    def motion(self, perspective: Tensor) -> Tensor:
        """``(N, P, 2, 3)``: how far each turn moves each place, for ``(N,)`` perspectives."""
        y, x = self.centres.T
        zero, one = torch.zeros_like(x), torch.ones_like(x)
        flat = torch.stack([one, zero, x, zero, one, -y], 1)
        curved = torch.stack([y * y, x * y, zero, x * y, x * x, zero], 1)
        return self.scale * (flat + perspective[:, None, None] * curved).unflatten(2, (2, 3))


class Paths(NamedTuple):
    """``(N, 3·DEGREE + 2)``: the polynomials, the perspective, and the variance of a point."""

    values: Tensor

    @property
    def turns(self) -> Tensor:
        """``(N, DEGREE, 3)``. The square of their norm is the variance of the pose."""
        return self.values[:, :-2].unflatten(1, (DEGREE, 3))

    @property
    def spread(self) -> float:
        """The deviation of one path's poses."""
        return float(self.turns.norm())

    def kernels(self, places: Places, margin: int = 4) -> Tensor:
        """``(P, 1, h, w)``, of the first path."""
        shifts, variances = Paths(self.values[:1])._shifts(places, _POSES * 3)
        return traced(shifts[0], variances[0], margin)

    def spectra(self, places: Places, frequencies: tuple[Tensor, Tensor]) -> Tensor:
        """``(N, P, h, w)``, at these angular frequencies down and across."""
        down, across = self._waves(places, frequencies)
        return down.mT @ across / _POSES

    def moments(self, places: Places, frequencies: tuple[Tensor, Tensor]) -> Tensor:
        """``(N, P, 1 + DEGREE, h, w)``: the spectra, with the poses weighted by each polynomial.

        Each place has a track of its own, with two polynomials of each degree. A moment, times
        ``-i`` and the frequency down or across, is the spectrum's derivative by one of those.
        """
        down, across = self._waves(places, frequencies)
        basis = F.pad(like(polynomials(_POSES), self.values), (1, 0), value=1) / _POSES
        waves = torch.view_as_real(down.mT.contiguous()).flatten(-2)[:, :, None]
        weighted = waves * basis.T.repeat_interleave(2, 1)[:, None]
        weighted = torch.view_as_complex(weighted.flatten(2, 3).unflatten(-1, (-1, 2)))
        return (weighted @ across).unflatten(2, (1 + DEGREE, -1))

    def track_slopes(self, places: Places) -> Tensor:
        """``(N, P, 2·DEGREE, 3·DEGREE + 1)``: of each track, by the turns and the perspective."""
        motion = places.motion(self.values[:, -2])
        by_turns = torch.einsum("de,npia->npdiea", torch.eye(DEGREE).to(motion), motion).flatten(4)
        bends = self.turns[:, None] @ (places.motion(self.values[:, -2] + 1) - motion).mT
        return torch.cat([by_turns, bends[..., None]], 4).flatten(2, 3)

    def _shifts(self, places: Places, count: int) -> tuple[Tensor, Tensor]:
        """``(N, P, T, 2)``, and each pose's variance as ``(N, 1, T, 1)``."""
        poses = (like(polynomials(count), self.values) @ self.turns)[:, None]
        variances = self.values[:, -1, None, None, None] + (places.radius * poses[..., 2:]).square()
        return poses @ places.motion(self.values[:, -2]).mT, places.scale**2 * variances + _PIXEL

    def _waves(self, places: Places, frequencies: tuple[Tensor, Tensor]) -> list[Tensor]:
        shifts, variances = self._shifts(places, _POSES)
        waves = []
        for along, angles in zip(shifts.split(1, -1), frequencies, strict=True):
            size, phase = (-variances / 2 * angles.square()).clamp_min(-15).exp(), -along * angles
            waves.append(torch.complex(size * phase.cos(), size * phase.sin()))
        return waves


def joined(*paths: Paths) -> Paths:
    return Paths(torch.cat([one.values for one in paths]))


def traced(shifts: Tensor, variances: Tensor, margin: int) -> Tensor:
    """``(P, 1, h, w)``: the kernels of a spot that takes ``(P, T, 2)`` shifts at even times."""
    spots = []
    for along in shifts.unbind(-1):
        reach = math.ceil(float(along.abs().max())) + margin
        taps = torch.arange(-reach, reach + 1).to(along)
        logs = -(taps - along[..., None]).square() / (2 * variances)
        spots.append(logs.clamp_min(-30).softmax(-1))
    return (spots[0].mT @ spots[1] / shifts.shape[1])[:, None]


def grid_of(kernels_at: Callable[[Places, int], Tensor], shot: Tensor, widest: int) -> Tensor:
    """``(rows, columns, h, w)``, for the centres of equal cells of a shot."""
    sides = shot.shape[-2:]
    counts = [min(max(round(side / _PITCH), 2), _MOST_CELLS) for side in sides]
    pairs = zip(sides, counts, strict=True)
    centres = torch.cartesian_prod(
        *(((torch.arange(n) + 0.5) / n - 0.5) * side for side, n in pairs)
    )
    kernels = kernels_at(Places(like(centres, shot) * 2 / math.hypot(*sides)), 2)
    down, across = (max(side - (widest - 1 | 1), 0) // 2 for side in kernels.shape[2:])
    kernels = F.pad(kernels, (-across, -across, -down, -down)) + 1e-12
    kernels = normalized(kernels * (kernels > _FAINT * kernels.amax((2, 3), keepdim=True)))
    return kernels.view(*counts, *kernels.shape[2:])


def polynomials(count: int) -> Tensor:
    """Legendre's, from the first degree on, with a mean square of 1 over so many even times."""
    return torch.from_numpy(_legendre(count))


@cache
def _legendre(count: int) -> np.ndarray:
    times = (2 * np.arange(count) + 1) / count - 1
    values = np.polynomial.legendre.legvander(times, DEGREE)[:, 1:]
    return (values - values.mean(0)) * np.sqrt(2 * np.arange(1, DEGREE + 1) + 1)
