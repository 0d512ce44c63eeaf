"""A mixed-radix FFT of eight lines at once, one in each SIMD lane, in place.

The forward transform decimates in frequency and the inverse in time, so nothing is ever reordered:
a spectrum stays in the scrambled order that `Plan.frequencies` lists. Neither is scaled.

A line is ``(length, 16)``. Short radices take the prime factors up to 7. The rest of a length is
its tail, which Bluestein's algorithm turns into a convolution of a fast length.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Complex, Memory, Value, cases, count, simd
from tvtorch._operators.spectra import fast_length, is_fast

# A stored `DeconvNet` can amplify the last bit, which the radices and their order decide.
_RADICES = (8, 6, 7, 5, 4, 3, 2)
# In a multiple of this length, the eight rows of a butterfly compete for one set of the cache.
_CROWDED = 512
_SLOT = 2 * LANES
RUN = 16 * _SLOT
# Memory to fetch: as much as a line has, in runs of `RUN` that start this far apart, or none at 0.
Soon = tuple[Array, int]


class Plan(NamedTuple):
    """How to transform lines of one length.

    The first row of ``stages`` is (the number of the line's own stages, its tail, the tail's padded
    length). The others are (radix, stride, first twiddle), for the line and then for a padded tail.
    The twiddles start with the tail's chirp, and the spectrum of its filter.
    """

    stages: Array
    twiddles: Array
    frequencies: Array  # The frequency in each slot of a spectrum.
    slots: Array  # The slots of the frequencies k and -k, for the half spectrum of real lines.
    room: int  # How many numbers of scratch a transform needs.


@lru_cache(maxsize=64)
def plan(length: int, dtype: np.dtype) -> Plan:
    tail = 8 if is_fast(length) else length // math.gcd(length, 210**32)
    padded = 0 if tail in (1, 8) else fast_length(2 * tail - 1)
    twiddles = _chirps(tail, padded, dtype) if padded else [np.zeros(0, complex)]
    stages, frequencies = _stages(length, tail, twiddles)
    stages = [(len(stages), tail, padded), *stages, *_stages(padded or 8, 8, twiddles)[0]]

    # The half spectrum is padded to whole vectors, by a spare slot past the line's end.
    half = np.arange(length // 2 + 1)
    slots = np.full((LANES * (length // (2 * LANES) + 1), 2), length)
    slots[half] = np.argsort(frequencies)[np.stack([half, -half], 1)]
    table = np.concatenate(twiddles).view(float).astype(dtype)
    return Plan(np.array(stages, np.int64), table, frequencies, slots, 2 * LANES * padded)


def _stages(length: int, tail: int, twiddles: list[Array]) -> tuple[list[tuple[int, ...]], Array]:
    """The stages down to the tail, and the order that they leave. Their twiddles are appended."""
    stages: list[tuple[int, ...]] = []
    frequencies, span = np.zeros(1, np.int64), length
    while span > tail:
        radix = next(radix for radix in _RADICES if span // tail % radix == 0)
        radix = 4 if radix == 8 and length % _CROWDED == 0 else radix
        stages.append((radix, span // radix, sum(map(len, twiddles))))
        turns = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel() / span
        twiddles.append(np.exp(-2j * np.pi * turns))
        frequencies = np.add.outer(frequencies, np.arange(radix) * (length // span)).ravel()
        span //= radix
    return stages, np.add.outer(frequencies, np.arange(tail) * (length // tail)).ravel()


def _chirps(tail: int, padded: int, dtype: np.dtype) -> list[Array]:
    lags, response = np.arange(tail), np.zeros(padded, complex)
    chirp = np.exp(-1j * np.pi * (lags**2 % (2 * tail)) / tail)
    response[lags] = response[-lags] = chirp.conj()
    return [chirp, np.fft.fft(response)[plan(padded, dtype).frequencies] / padded]


def _dft(x: list[Complex], sign: int) -> list[Complex]:
    """The straight-line code of a short transform, by the roots ``exp(sign 2πi / n)``."""
    n = len(x)
    if n == 1:
        return x
    if n % 2 == 0:
        even, odd = _dft(x[::2], sign), _dft(x[1::2], sign)
        for k in range(1, n // 2):
            odd[k] *= sign * 1j if 4 * k == n else cmath.exp(sign * 2j * math.pi * k / n)
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    half = range(1, n // 2 + 1)
    sums, differences = {j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half}
    result = [reduce(add, sums.values(), x[0])] * n
    for k in half:
        angle = sign * 2 * math.pi * k / n
        cosines = reduce(add, (sums[j] * math.cos(angle * j) for j in half), x[0])
        sines = reduce(add, (differences[j] * math.sin(angle * j) for j in half)) * 1j
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def _fetch(soon: Memory, pitch: Value, first: Value, slots: int) -> None:
    for _ in cases(pitch.minimum(pitch.constant(1)), [1]):
        place = first * _SLOT + (first >> 4) * (pitch - RUN)
        for k in range(slots):
            soon.prefetch(place + k * _SLOT)


def _stage(sign: int) -> tuple[Callable[..., None], Callable[..., None]]:
    def run(
        line: Memory,
        groups: Value,
        size: Value,
        stride: Value,
        table: Memory,
        first: Value,
        soon: Memory,
        pitch: Value,
    ) -> None:
        for radix in cases(size, _RADICES):
            for group in count(groups):
                for j in count(stride):
                    _fetch(soon, pitch, (group * stride + j) * radix, radix)
                    slots = [(group * radix + k) * stride + j for k in range(radix)]
                    offsets = [(first + j * (radix - 1) + k) * 2 for k in range(radix - 1)]
                    x = [line[slot] for slot in slots]
                    x = _dft(x, sign) if sign < 0 else x
                    for k, offset in enumerate(offsets, 1):
                        twiddle = Complex(table.item(offset), table.item(offset + 1))
                        x[k] *= twiddle if sign < 0 else twiddle.conj()
                    for slot, value in zip(slots, x if sign < 0 else _dft(x, sign), strict=True):
                        line[slot] = value

    def run_last(line: Memory, groups: Value) -> None:
        for group in count(groups):
            for k, value in enumerate(_dft([line[group * 8 + k] for k in range(8)], sign)):
                line[group * 8 + k] = value

    return simd(run), simd(run_last)


_forward_stage, _forward_last = _stage(-1)
_inverse_stage, _inverse_last = _stage(+1)


@compiled
def as_line(scratch: Array, length: int) -> tuple[Array, Array]:
    """A line of this many slots, and the rest of the scratch."""
    size = 2 * LANES * length
    return scratch[:size].reshape(length, 2 * LANES), scratch[size:]


def _factor(table: Memory, index: Value, sign: Value) -> Complex:
    return Complex(table.item(index * 2), table.item(index * 2 + 1) * sign)


@simd
def _chirped(
    to: Memory, source: Memory, length: Value, padding: Value, table: Memory, sign: Value
) -> None:
    for i in count(length):
        to[i] = source[i] * _factor(table, i, sign)
    for i in count(padding):
        to[length + i] = Complex(to.constant(0), to.constant(0))


@simd
def _filtered(line: Memory, groups: Value, table: Memory, first: Value, sign: Value) -> None:
    """The last stage forward, a product, and the first stage back, all in registers."""
    for group in count(groups):
        slots = [group * 8 + k for k in range(8)]
        spectrum = zip(slots, _dft([line[slot] for slot in slots], -1), strict=True)
        products = [value * _factor(table, first + slot, sign) for slot, value in spectrum]
        for slot, value in zip(slots, _dft(products, +1), strict=True):
            line[slot] = value


@compiled
def forward(line: Array, length: int, stages: Array, twiddles: Array, room: Array) -> None:
    forward_fetching(line, length, stages, twiddles, room, ((line, 0), (line, 0)))


@compiled
def inverse(line: Array, length: int, stages: Array, twiddles: Array, room: Array) -> None:
    inverse_fetching(line, length, stages, twiddles, room, ((line, 0), (line, 0)))


@compiled
def forward_fetching(
    line: Array, length: int, stages: Array, twiddles: Array, room: Array, soon: Sequence[Soon]
) -> None:
    """While it computes, it brings into the cache two things that the caller will need next."""
    _forward_stages(line, length, stages[1 : 1 + stages[0, 0]], twiddles, soon)
    if stages[0, 1] == 8:
        _forward_last(line, length // 8)
    elif stages[0, 1] > 1:
        _bluestein(line, length, stages, twiddles, line.dtype.type(1), room)


@compiled
def inverse_fetching(
    line: Array, length: int, stages: Array, twiddles: Array, room: Array, soon: Sequence[Soon]
) -> None:
    if stages[0, 1] == 8:
        _inverse_last(line, length // 8)
    elif stages[0, 1] > 1:
        _bluestein(line, length, stages, twiddles, line.dtype.type(-1), room)
    _inverse_stages(line, length, stages[1 : 1 + stages[0, 0]], twiddles, soon)


@compiled
def _forward_stages(
    line: Array, length: int, stages: Array, twiddles: Array, soon: Sequence[Soon]
) -> None:
    for i in range(len(stages)):
        radix, stride, first = stages[i, 0], stages[i, 1], stages[i, 2]
        ahead, pitch = soon[i] if i < 2 else (line, 0)
        _forward_stage(
            line, length // (radix * stride), radix, stride, twiddles, first, ahead, pitch
        )


@compiled
def _inverse_stages(
    line: Array, length: int, stages: Array, twiddles: Array, soon: Sequence[Soon]
) -> None:
    for i in range(len(stages) - 1, -1, -1):
        radix, stride, first = stages[i, 0], stages[i, 1], stages[i, 2]
        ahead, pitch = soon[i] if i < 2 else (line, 0)
        _inverse_stage(
            line, length // (radix * stride), radix, stride, twiddles, first, ahead, pitch
        )


@compiled
def _bluestein(
    line: Array, length: int, stages: Array, twiddles: Array, sign: float, room: Array
) -> None:
    """Transform each tail of the line: forward for a sign of 1, and back for -1."""
    inner, tail, padded = stages[1 + stages[0, 0] :], stages[0, 1], stages[0, 2]
    wide = as_line(room, padded)[0]
    idle = (wide, 0), (wide, 0)
    for first in range(0, length, tail):
        part = line[first:]
        _chirped(wide, part, tail, padded - tail, twiddles, sign)
        _forward_stages(wide, padded, inner, twiddles, idle)
        _filtered(wide, padded // 8, twiddles, tail, sign)
        _inverse_stages(wide, padded, inner, twiddles, idle)
        _chirped(part, wide, tail, tail - tail, twiddles, sign)
