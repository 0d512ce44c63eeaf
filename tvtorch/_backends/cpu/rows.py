"""The real FFT of rows, sixteen at a time: eight as real parts and eight as imaginary parts.

Half spectra are stored as ``(planes, blocks, H, 16)``, where a block is eight columns. Planes have
at least eight rows and columns.
"""

from collections.abc import Callable
from operator import add, sub
from typing import Any

import numpy as np

from tvtorch._backends.cpu import fft
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import (
    LANES,
    Memory,
    Value,
    count,
    simd,
    transposed,
    vectors,
)
from tvtorch._backends.cpu.threads import parallel

_BAND = 2 * LANES


def spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    planes, height, width = shape
    return planes, width // _BAND + 1, height, 2 * LANES


def forward(
    planes: Array,
    spectra: Array,
    gain: Array | None = None,
    offset: Array | None = None,
    weight: Array | None = None,
) -> None:
    """Transform ``gain planes + weight offset``. With no planes, a factor is 1 and an offset 0."""
    none = np.empty(0, planes.dtype)
    factors = none if gain is None else gain, none if weight is None else weight
    by_bands(_forward_rows, planes, *factors, planes[:0] if offset is None else offset, spectra)


def inverse(spectra: Array, planes: Array) -> None:
    by_bands(_inverse_rows, planes, spectra)


def by_bands(kernel: Callable[..., None], planes: Array, *arguments: Any, more: int = 0) -> None:
    """The kernel also gets the plan for rows, and room: a line with its spare slot, and more."""
    _, height, width = planes.shape
    rows, bands = fft.plan(width, planes.dtype), len(planes) * -(-height // _BAND)
    tables = rows.stages, rows.twiddles, rows.slots
    room = _BAND * (width + 1) + rows.room + more
    parallel(kernel, bands, planes.size, planes, *arguments, *tables, scratch=room)


@compiled
def band_at(index: int, height: int) -> tuple[int, int, int]:
    """A band's plane, and the first rows of its halves. The last may repeat some rows."""
    plane, band = divmod(index, -(-height // _BAND))
    return plane, min(band * _BAND, height - LANES), min(band * _BAND + LANES, height - LANES)


@compiled
def seam(index: int, height: int) -> int:
    """Where a thread's share starts. Bands that overlap go to one thread, or they would race."""
    bands = -(-height // _BAND)
    return index + (bands > 1 and index % bands == bands - 1 and 0 < height % _BAND < LANES)


@compiled
def _forward_rows(
    start: int,
    stop: int,
    planes: Array,
    gain: Array,
    weight: Array,
    offset: Array,
    spectra: Array,
    stages: Array,
    twiddles: Array,
    slots: Array,
    scratch: Array,
) -> None:
    _, height, width = planes.shape
    (line, room), pitch = fft.as_line(scratch, width + 1), _BAND * height
    for index in range(seam(start, height), seam(stop, height)):
        p, upper, lower = band_at(index, height)
        factor = gain[p] if len(gain) else planes.dtype.type(1)
        other = weight[p] if len(weight) else planes.dtype.type(1)
        for part, row in enumerate((upper, lower)):
            if len(offset):
                gather(line, part, planes[p, row], factor, other, width, offset[p, row])
            else:
                gather(line, part, planes[p, row], factor, other, width)
        soon = (spectra[p, 0, upper:], pitch), (planes[p, upper + _BAND :], fft.RUN)
        fft.forward_fetching(line, width, stages, twiddles, room, soon)
        untangle(line, slots, spectra[p], spectra.shape[1], height, upper, lower)


@compiled
def _inverse_rows(
    start: int,
    stop: int,
    planes: Array,
    spectra: Array,
    stages: Array,
    twiddles: Array,
    slots: Array,
    scratch: Array,
) -> None:
    _, height, width = planes.shape
    (line, room), pitch = fft.as_line(scratch, width + 1), _BAND * height
    for index in range(seam(start, height), seam(stop, height)):
        p, upper, lower = band_at(index, height)
        tangle(line, slots, spectra[p], spectra.shape[1], height, upper, lower)
        soon = (planes[p, upper:], fft.RUN), (spectra[p, 0, upper + _BAND :], pitch)
        fft.inverse_fetching(line, width, stages, twiddles, room, soon)
        for part, row in enumerate((upper, lower)):
            scatter(line, part, planes[p, row], width)


@simd
def gather(
    line: Memory,
    part: Value,
    rows: Memory,
    gain: Value,
    weight: Value,
    width: Value,
    *offsets: Memory,
) -> None:
    """It takes half of the rows' values, since `untangle` doubles them."""
    gain, weight = gain * 0.5, weight * 0.5
    for j, _ in vectors(width):
        places = [width * row + j for row in range(LANES)]
        values = [
            sum((x.load(at) * weight for x in offsets), rows.load(at) * gain) for at in places
        ]
        for k, column in enumerate(transposed(values)):
            line.store(((j + k) * 2 + part) * LANES, column)


@simd
def scatter(line: Memory, part: Value, rows: Memory, width: Value) -> None:
    for j, _ in vectors(width):
        columns = [line.load(((j + k) * 2 + part) * LANES) for k in range(LANES)]
        for row, values in enumerate(transposed(columns)):
            rows.store(width * row + j, values)


def _mirrored_slots(slots: Memory, block: Value) -> list[tuple[Value, Value]]:
    """Where the real parts of each frequency and of its mirror start in the line."""
    offsets = [(block * LANES + k) * 2 for k in range(LANES)]
    return [(slots.item(at) * _BAND, slots.item(at + 1) * _BAND) for at in offsets]


@simd
def untangle(
    line: Memory,
    slots: Memory,
    spectra: Memory,
    blocks: Value,
    height: Value,
    upper: Value,
    lower: Value,
) -> None:
    """From the transform of ``a + ib``, store the half spectra of ``2a`` and of ``2b``.

    The four parts go one after another, since the registers hold only one. Where the halves
    of a band overlap, both parts come from ``b``.
    """
    for block in count(blocks):
        pairs = _mirrored_slots(slots, block)
        a, b = (block * height + upper) * _BAND, (block * height + lower) * _BAND
        for to, part, combine in (
            (a, 0, add),
            (a + LANES, LANES, sub),
            (b + LANES, 0, lambda own, mirror: mirror - own),
            (b, LANES, add),
        ):
            columns = [combine(line.load(i + part), line.load(j + part)) for i, j in pairs]
            for k, row in enumerate(transposed(columns)):
                spectra.store(to + k * _BAND, row)


@simd
def tangle(
    line: Memory,
    slots: Memory,
    spectra: Memory,
    blocks: Value,
    height: Value,
    upper: Value,
    lower: Value,
) -> None:
    """From the half spectra of ``a`` and of ``b``, make the transform of ``a + ib``."""
    for block in count(blocks):
        a, b = (block * height + upper) * _BAND, (block * height + lower) * _BAND
        for mirrored, part, first, second, combine in (
            (0, 0, a, b + LANES, sub),
            (0, LANES, a + LANES, b, add),
            (1, 0, a, b + LANES, add),
            (1, LANES, b, a + LANES, sub),
        ):
            places = [(first + k * _BAND, second + k * _BAND) for k in range(LANES)]
            rows = [combine(spectra.load(i), spectra.load(j)) for i, j in places]
            for pair, column in zip(_mirrored_slots(slots, block), transposed(rows), strict=True):
                line.store(pair[mirrored] + part, column)
