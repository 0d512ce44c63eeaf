"""What turns the FFT into the DCT-II of the same length (Makhoul, 1980).

Put the even samples first and the odd ones, reversed, after them. With ``V`` the FFT of that and
``w = exp(-iπk / 2N)``, the DCT is given by ``w V[k] = X[k] - i X[N - k]``.
"""

from functools import lru_cache

import numpy as np

from tvtorch._backends.cpu import fft, rows
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Complex, Memory, Value, count, simd


@lru_cache(maxsize=64)
def twiddles(length: int, dtype: np.dtype) -> Array:
    """``w`` for ``k`` from 1 to half the length, as ``(k, 2)``."""
    turns = np.exp(-0.5j * np.pi * np.arange(1, length // 2 + 1) / max(length, 1))
    return np.stack([turns.real, turns.imag], 1).astype(dtype)


@lru_cache(maxsize=64)
def block_twiddles(width: int, dtype: np.dtype) -> Array:
    """``w`` for the half spectrum of rows, as ``(blocks, 16)``."""
    blocks = width // (2 * LANES) + 1
    turns = np.exp(-0.5j * np.pi * np.arange(blocks * LANES) / width).reshape(blocks, LANES)
    return np.concatenate([turns.real, turns.imag], 1).astype(dtype)


def forward(
    planes: Array, spectra: Array, gain: Array, offset: Array, weight: Array, depth: int
) -> None:
    """`rows.forward` of volumes of this depth, reordered along all three axes."""
    arguments = gain, weight, offset, spectra, depth
    rows.by_bands(_forward_rows, planes, *arguments, more=LANES * planes.shape[2])


def inverse(spectra: Array, planes: Array, depth: int) -> None:
    rows.by_bands(_inverse_rows, planes, spectra, depth, more=LANES * planes.shape[2])


@compiled
def _forward_rows(
    start: int,
    stop: int,
    planes: Array,
    gain: Array,
    weight: Array,
    offset: Array,
    spectra: Array,
    depth: int,
    stages: Array,
    table: Array,
    slots: Array,
    scratch: Array,
) -> None:
    _, height, width = planes.shape
    line, strip = fft.as_line(scratch, width + 1)
    pairs, zero, one = width // (2 * LANES), planes.dtype.type(0), planes.dtype.type(1)
    for index in range(rows.seam(start, height), rows.seam(stop, height)):
        plane, upper, lower = rows.band_at(index, height)
        p = _source_plane(plane, depth)
        for part, first in enumerate((upper, lower)):
            for n in range(LANES):
                i, to = _source(first + n, height), strip[n * width :]
                row = planes[p, i]
                added, share = (offset[p, i], weight[p]) if len(offset) else (row, zero)
                _deinterleave(row, gain[p], added, share, to, width, pairs)
                for j in range(2 * LANES * pairs, width):
                    to[_place(j, width)] = gain[p] * row[j] + share * added[j]
            rows.gather(line, part, strip, one, one, width)
        soon = (spectra[plane, 0, upper:], 2 * LANES * height), (line, 0)
        fft.forward_fetching(line, width, stages, table, strip[LANES * width :], soon)
        rows.untangle(line, slots, spectra[plane], spectra.shape[1], height, upper, lower)


@compiled
def _inverse_rows(
    start: int,
    stop: int,
    planes: Array,
    spectra: Array,
    depth: int,
    stages: Array,
    table: Array,
    slots: Array,
    scratch: Array,
) -> None:
    _, height, width = planes.shape
    line, strip = fft.as_line(scratch, width + 1)
    pairs = width // (2 * LANES)
    for index in range(rows.seam(start, height), rows.seam(stop, height)):
        plane, upper, lower = rows.band_at(index, height)
        p = _source_plane(plane, depth)
        rows.tangle(line, slots, spectra[plane], spectra.shape[1], height, upper, lower)
        soon = (spectra[plane, 0, upper + 2 * LANES :], 2 * LANES * height), (line, 0)
        fft.inverse_fetching(line, width, stages, table, strip[LANES * width :], soon)
        for part, first in enumerate((upper, lower)):
            rows.scatter(line, part, strip, width)
            for n in range(LANES):
                row, source = planes[p, _source(first + n, height)], strip[n * width :]
                _interleave(row, source, width, pairs)
                for j in range(2 * LANES * pairs, width):
                    row[j] = source[_place(j, width)]


@compiled
def _place(index: int, length: int) -> int:
    return length - 1 - index // 2 if index % 2 else index // 2


@compiled
def _source(place: int, length: int) -> int:
    """The inverse of `_place`."""
    return 2 * place if 2 * place < length else 2 * (length - place) - 1


@compiled
def _source_plane(plane: int, depth: int) -> int:
    """`_source` within the plane's own volume."""
    return plane - plane % depth + _source(plane % depth, depth)


@simd
def _deinterleave(
    row: Memory, gain: Value, added: Memory, share: Value, to: Memory, width: Value, pairs: Value
) -> None:
    for n in count(pairs):
        both = row[n] * gain + added[n] * share
        low, high = both.real, both.imag
        to.store(n * LANES, low.shuffle(high, range(0, 2 * LANES, 2)))
        to.store(width - (n + 1) * LANES, low.shuffle(high, range(2 * LANES - 1, 0, -2)))


@simd
def _interleave(row: Memory, source: Memory, width: Value, pairs: Value) -> None:
    picks = [lane for k in range(LANES) for lane in (k, 2 * LANES - 1 - k)]
    for n in count(pairs):
        even, odd = source.load(n * LANES), source.load(width - (n + 1) * LANES)
        row[n] = Complex(even.shuffle(odd, picks[:LANES]), even.shuffle(odd, picks[LANES:]))


def _pair(n: Value, slots: Memory, table: Memory) -> tuple[Value, Value, Complex]:
    """The slots of the frequency ``n + 1`` and of its mirror, and its ``w``."""
    turn = Complex(table.item(n * 2), table.item(n * 2 + 1))
    return slots.item(n * 2 + 2), slots.item(n * 2 + 3), turn


@simd
def from_fourier(line: Memory, slots: Memory, table: Memory, pairs: Value) -> None:
    for n in count(pairs):
        a, b, turn = _pair(n, slots, table)
        first, second = line[a] * (turn * 0.5), line[b] * (turn * 0.5).conj()
        line[a], line[b] = first + second, (first - second) * 1j


@simd
def to_fourier(line: Memory, slots: Memory, table: Memory, pairs: Value) -> None:
    for n in count(pairs):
        a, b, turn = _pair(n, slots, table)
        first, second = line[a], line[b] * 1j
        line[a], line[b] = (first - second) * turn.conj(), (first + second) * turn
