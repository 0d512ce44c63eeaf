"""A mixed-radix FFT of eight lines at once, one in each SIMD lane, in place.

The forward transform decimates in frequency and the inverse in time, so nothing is ever reordered:
a spectrum stays in the scrambled order that `Plan.frequencies` lists. Neither is scaled.
"""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Complex, Memory, Value, cases, count, simd

_RADICES = (8, 6, 7, 5, 4, 3, 2)


class Plan(NamedTuple):
    """How to transform lines of one length."""

    stages: Array  # Rows of (radix, stride, first twiddle). A last stage of radix 8 is implied.
    twiddles: Array
    frequencies: Array  # The frequency in each slot of a spectrum.
    slots: Array  # The slots of the frequencies k and -k, for the half spectrum of real lines.


@lru_cache(maxsize=64)
def plan(length: int, dtype: np.dtype) -> Plan:
    """Plan for a multiple of 8 with no prime factor above 7."""
    stages, twiddles = [], [np.zeros(0, complex)]
    frequencies, span = np.zeros(1, np.int64), length
    while span > 8:
        radix = next(radix for radix in _RADICES if span // 8 % radix == 0)
        stages.append((radix, span // radix, sum(map(len, twiddles))))
        turns = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel() / span
        twiddles.append(np.exp(-2j * np.pi * turns))
        frequencies = np.add.outer(frequencies, np.arange(radix) * (length // span)).ravel()
        span //= radix
    frequencies = np.add.outer(frequencies, np.arange(8) * (length // 8)).ravel()

    # The half spectrum is padded to whole vectors, by a spare slot past the line's end.
    half = np.arange(length // 2 + 1)
    slots = np.full((LANES * (length // (2 * LANES) + 1), 2), length)
    slots[half] = np.argsort(frequencies)[np.stack([half, -half], 1)]
    table = np.concatenate(twiddles).view(float).astype(dtype)
    return Plan(np.array(stages, np.int64).reshape(-1, 3), table, frequencies, slots)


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


def _stage(sign: int) -> tuple[Callable[..., None], Callable[..., None]]:
    def run(
        line: Memory, groups: Value, size: Value, stride: Value, table: Memory, first: Value
    ) -> None:
        for radix in cases(size, _RADICES):
            for group in count(groups):
                for j in count(stride):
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
def forward(line: Array, length: int, stages: Array, twiddles: Array) -> None:
    for i in range(len(stages)):
        radix, stride, first = stages[i, 0], stages[i, 1], stages[i, 2]
        _forward_stage(line, length // (radix * stride), radix, stride, twiddles, first)
    _forward_last(line, length // 8)


@compiled
def inverse(line: Array, length: int, stages: Array, twiddles: Array) -> None:
    _inverse_last(line, length // 8)
    for i in range(len(stages) - 1, -1, -1):
        radix, stride, first = stages[i, 0], stages[i, 1], stages[i, 2]
        _inverse_stage(line, length // (radix * stride), radix, stride, twiddles, first)
