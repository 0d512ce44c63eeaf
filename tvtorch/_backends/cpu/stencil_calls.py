"""`stencil` as functions of tensors, with the tables that describe the filters to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import stencil
from tvtorch._backends.cpu.calls import arrays, output
from tvtorch._backends.cpu.runtime import Array
from tvtorch._backends.cpu.simd import LANES
from tvtorch._backends.cpu.stencil_rows import BLOCK
from tvtorch._backends.cpu.threads import parallel

# A band has about so many rows, or so many slices of a volume.
_ROWS, _SLICES = 32, 4


class Table(NamedTuple):
    """The kernels copy rows to their scratch, ``stride`` apart and after ``pad`` numbers."""

    sources: Array  # The rows that a line reads: each one's channel, and its offsets in two axes.
    starts: Array  # Where each component's taps begin.
    offsets: Array  # Each tap's place among the copies of the sources.
    starts_back: Array  # For the adjoint, where each source's taps begin,
    offsets_back: Array  # and their places among the copies of the components.
    groups: Array  # Where each group's components begin.
    limits: Array  # For each component, the slices and the rows that count, and its row of masks.
    masks: Array  # For the columns: none, all, and then those of the components.
    stride: int
    pad: int
    reach: int
    closed: int


class Stencils:
    """The kernels for one ``D``, on images of shape ``(C, depth, H, W)``.

    Args:
        taps: Rows of a component, a channel and three offsets, in the order of the components.
        groups: Where each group's components begin, and where the last ends.
        limits: ``(components, 3, 2)``, the range in which each is penalised along each axis.
        closed: Whether a component is 0 outside that range.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        taps: Array,
        groups: Array,
        limits: Array,
        closed: bool,
    ) -> None:
        (_, depth, height, width), count = shape, len(limits)
        reach, block = int(np.abs(taps[:, 4]).max()), BLOCK * LANES
        self.padded, pad = width + -width % LANES, reach + -reach % LANES
        stride = width + -width % block + 2 * pad
        sources, source = np.unique(taps[:, 1:4], axis=0, return_inverse=True)
        source = source.flatten()
        self.order = np.argsort(source, kind="stable")
        spans, span = np.unique(limits[:, 2], axis=0, return_inverse=True)
        spans, columns = np.concatenate([[[0, 0], [0, width]], spans]), np.arange(self.padded)
        masks = torch.from_numpy((columns >= spans[:, :1]) & (columns < spans[:, 1:])).to(dtype)
        self.table = Table(
            np.ascontiguousarray(sources),
            np.searchsorted(taps[:, 0], np.arange(count + 1)),
            source * stride + pad + taps[:, 4],
            np.searchsorted(source[self.order], np.arange(len(sources) + 1)),
            (taps[:, 0] * stride + pad - taps[:, 4])[self.order],
            groups,
            np.column_stack([limits[:, :2].reshape(count, 4), span.flatten() + 2]),
            masks.numpy(),
            stride,
            pad,
            reach,
            int(closed),
        )
        self.state = depth * height, count, self.padded
        self.room = (stencil.WORK_ROWS + 2 * len(sources) + count) * stride
        if depth > 1:
            self.bands = _bands(depth, max(_SLICES, int(np.ptp(taps[:, 2]))), height)
        else:
            self.bands = _bands(height, max(_ROWS, int(np.ptp(taps[:, 3]))), 1)

    def step(self, in_place: bool, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """From ``x``, the state, the old and new levels, ``alpha`` and the taps' weights."""
        x, before, *given, weights = arrays(*tensors)
        after = before if in_place else output(None, "", x, (len(x), *self.state))
        rhs = _zeros(x)
        self._run(stencil.step, (x, before, *given, self._both(weights)), (after, rhs), after.size)
        return torch.from_numpy(after), torch.from_numpy(rhs)

    def step_backward(self, *tensors: Tensor) -> list[Tensor]:
        """From the gradients of the rhs and the state, ``x``, both states, and the rest as above.

        The gradients are those of `step`'s tensors, and each image has its own for the levels.
        """
        *given, weights = arrays(*tensors)
        (images, *_), x, after, old, new, alpha = given[0].shape, given[2], *given[4:]
        slots = sum(map(len, self.bands))
        shapes: list[tuple[int, ...]] = [
            (v.shape[1], slots if v.shape[2] == 1 else v.shape[2], 2) for v in (old, new)
        ]
        shapes = [(*shape, self.padded) for shape in (*shapes, (slots,))]
        shapes.append((slots, len(weights) * (len(x) > 0), LANES))
        grads = [_zeros(given[0]), output(None, "", after)]
        grads += [np.zeros((images, *shape), after.dtype) for shape in shapes]
        self._run(stencil.step_backward, (*given, self._both(weights)), grads, after.size)
        grads[4:] = grads[4].sum((1, 2)) / alpha, grads[5].sum((0, 1, 3))
        return [torch.from_numpy(grad) for grad in grads]

    def _both(self, weights: Array) -> Array:
        return np.stack([weights, weights[self.order]])

    def _run(self, kernel: object, given: Sequence[Array], out: Sequence[Array], size: int) -> None:
        for bands in self.bands:
            arguments = *given, self.table, bands, *out
            items = len(given[0]) * len(bands)
            parallel(kernel, items, size // len(self.bands), *arguments, scratch=self.room)


def _bands(side: int, least: int, lines: int) -> list[Array]:
    """The even bands and the odd ones: each band's first line, its end and its number."""
    count = max(2 * (side // (2 * least)), 1)
    ends = np.arange(count + 1) * side // count * lines
    bands = np.column_stack([ends[:-1], ends[1:], np.arange(count)])
    return [bands[parity::2].copy() for parity in range(min(count, 2))]


def _zeros(beside: Array) -> Array:
    result = output(None, "", beside)
    torch.from_numpy(result).zero_()
    return result


def _sample(dtype: torch.dtype) -> tuple[Stencils, Tensor, Tensor, Tensor, Tensor]:
    whole = np.zeros((1, 5), np.int64), np.arange(2), np.zeros((1, 3, 2), np.int64)
    shapes = (2, 1, 1, 8, 8), (2, 8, 1, 8), (1, 1, 1, 2, 8), (2,)
    x, state, levels, alpha = (torch.ones(shape, dtype=dtype, device="cpu") for shape in shapes)
    return Stencils((1, 1, 8, 8), dtype, *whole, False), x, state, levels, alpha


def warm_up(dtype: torch.dtype) -> None:
    stencils, x, state, levels, alpha = _sample(dtype)
    stencils.step(False, x, state, levels, levels, alpha, alpha[:1])


def warm_up_gradients(dtype: torch.dtype) -> None:
    stencils, x, state, levels, alpha = _sample(dtype)
    stencils.step_backward(x, state, x, state, state, levels, levels, alpha, alpha[:1])
