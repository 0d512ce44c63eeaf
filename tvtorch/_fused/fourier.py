"""The Fourier solve on the CPU: ``x = (KᵀK + rho DᵀD + shift)⁻¹ (rho pull + offset + Kᵀ target)``.

It takes three passes. The first transforms rows, sixteen at a time: eight as real parts and eight
as imaginary parts. It stores their half spectra as ``(planes, blocks, H, 16)``, where a block is
eight columns. The second takes each block through the forward transform, the division and the
inverse transform while it is in cache. The third undoes the first.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from tvtorch._fused import fft
from tvtorch._fused.simd import LANES, Complex, Memory, Value, count, simd, transposed
from tvtorch._runtime import Array, compiled, empty
from tvtorch._threads import parallel

_BAND = 2 * LANES


def spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    planes, height, width = shape
    return planes, width // _BAND + 1, height, 2 * LANES


def spectrum(planes: Array) -> Array:
    """The transform of real planes, in the blocked layout."""
    result = empty(spectrum_shape(planes.shape), planes.dtype)
    _by_bands(_forward_rows, planes, np.ones(len(planes), planes.dtype), planes[:0], result)
    columns = fft.plan(planes.shape[1], planes.dtype)
    blocks = result.reshape(-1, *result.shape[2:])
    parallel(_columns, len(blocks), planes.size, blocks, columns.stages, columns.twiddles)
    return result


def solve(
    pull: Array,
    offset: Array,
    target: Array,
    otf: Array,
    rho: Array,
    shift: Array,
    x: Array,
    blurred: Array,
    scratch: Array,
) -> None:
    """Write ``x``, and ``blurred = K x`` if there is a target. What is absent has no planes.

    ``otf`` is the `spectrum` of one kernel or of one per plane, and ``scratch`` has room for the
    spectra of ``x`` and ``target``. The coefficients have one value per plane.
    """
    planes, height, width = x.shape
    spectra, targets, ones = scratch[:planes], scratch[planes:], np.ones(planes, x.dtype)
    _by_bands(_forward_rows, *((pull, rho, offset) if len(pull) else (offset, ones, pull)), spectra)
    _by_bands(_forward_rows, target, ones, target[:0], targets)
    columns = fft.plan(height, x.dtype)
    parallel(
        _divide_columns,
        planes * scratch.shape[1],
        x.size + target.size,
        spectra,
        targets,
        otf,
        rho,
        shift,
        *_laplacian(height, width, x.dtype),
        x.dtype.type(1 / (height * width)),
        columns.stages,
        columns.twiddles,
    )
    _by_bands(_inverse_rows, x, spectra)
    _by_bands(_inverse_rows, blurred, targets)


@lru_cache(maxsize=64)
def _laplacian(height: int, width: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The spectrum of ``DᵀD`` is the outer sum of these two."""
    down = fft.plan(height, dtype).frequencies / height
    across = np.arange(len(fft.plan(width, dtype).slots)).clip(max=width // 2) / width
    vertical, horizontal = (4 * np.sin(np.pi * turns) ** 2 for turns in (down, across))
    return vertical.astype(dtype), horizontal.astype(dtype)


def _by_bands(kernel: Callable[..., None], planes: Array, *arguments: Array) -> None:
    """The kernel also gets the plan for rows, and room for a line with its spare slot."""
    if len(planes):
        _, height, width = planes.shape
        rows, bands = fft.plan(width, planes.dtype), len(planes) * -(-height // _BAND)
        tables = rows.stages, rows.twiddles, rows.slots
        parallel(
            kernel, bands, planes.size, planes, *arguments, *tables, scratch=_BAND * (width + 1)
        )


@compiled
def _band(index: int, height: int) -> tuple[int, int, int]:
    """A band's plane, and the first rows of its halves. A last band of 8 rows takes them twice."""
    plane, band = divmod(index, -(-height // _BAND))
    return plane, band * _BAND, min(band * _BAND + LANES, height - LANES)


@compiled
def _forward_rows(
    start: int,
    stop: int,
    planes: Array,
    gain: Array,
    offset: Array,
    spectra: Array,
    stages: Array,
    twiddles: Array,
    slots: Array,
    line: Array,
) -> None:
    _, height, width = planes.shape
    for index in range(start, stop):
        p, upper, lower = _band(index, height)
        for part, row in enumerate((upper, lower)):
            if len(offset):
                _gather_sum(line, part, planes[p, row], gain[p], offset[p, row], width, width // 8)
            else:
                _gather(line, part, planes[p, row], gain[p], width, width // 8)
        fft.forward(line, width, stages, twiddles)
        _untangle(line, slots, spectra[p], spectra.shape[1], height, upper, lower)


@compiled
def _inverse_rows(
    start: int,
    stop: int,
    planes: Array,
    spectra: Array,
    stages: Array,
    twiddles: Array,
    slots: Array,
    line: Array,
) -> None:
    _, height, width = planes.shape
    for index in range(start, stop):
        p, upper, lower = _band(index, height)
        _tangle(line, slots, spectra[p], spectra.shape[1], height, upper, lower)
        fft.inverse(line, width, stages, twiddles)
        for part, row in enumerate((upper, lower)):
            _scatter(line, part, planes[p, row], width, width // 8)


@compiled
def _columns(
    start: int, stop: int, blocks: Array, stages: Array, twiddles: Array, _: Array
) -> None:
    for index in range(start, stop):
        fft.forward(blocks[index], blocks.shape[1], stages, twiddles)


@compiled
def _divide_columns(
    start: int,
    stop: int,
    spectra: Array,
    targets: Array,
    otf: Array,
    rho: Array,
    shift: Array,
    vertical: Array,
    horizontal: Array,
    scale: float,
    stages: Array,
    twiddles: Array,
    _: Array,
) -> None:
    blocks, height = spectra.shape[1:3]
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        line = spectra[p, block]
        system = otf[p % len(otf), block], vertical, horizontal, block, rho[p], shift[p], scale
        fft.forward(line, height, stages, twiddles)
        if len(targets):
            fft.forward(targets[p, block], height, stages, twiddles)
            _divide_both(line, targets[p, block], height, *system)
            fft.inverse(targets[p, block], height, stages, twiddles)
        else:
            _divide(line, height, *system)
        fft.inverse(line, height, stages, twiddles)


@compiled
def scale_and_dot(
    start: int, stop: int, g: Array, excess: Array, rho: Array, scaled: Array, dots: Array, _: Array
) -> None:
    """``rho g`` and ``⟨g, excess⟩``, for a range of planes."""
    for p in range(start, stop):
        for i in range(g.shape[1]):
            row, other, out, factor = g[p, i], excess[p, i], scaled[p, i], rho[p]
            total = factor - factor
            for j in range(len(row)):
                out[j] = factor * row[j]
                total += row[j] * other[j]
            dots[p] += total


@compiled
def subtract_laplacian(start: int, stop: int, pull: Array, x: Array, out: Array, _: Array) -> None:
    """``pull - DᵀD x``, for a range of rows, counted through all planes."""
    height, width = x.shape[1:]
    for index in range(start, stop):
        p, i = divmod(index, height)
        above, row, below = x[p, i - 1], x[p, i], x[p, i + 1 if i + 1 < height else 0]
        _subtract_row(pull[p, i], above, row, below, out[p, i], width, width // LANES)


@simd
def _subtract_row(
    pull: Memory,
    above: Memory,
    row: Memory,
    below: Memory,
    out: Memory,
    width: Value,
    vectors: Value,
) -> None:
    for k in count(vectors):
        j, end = k * LANES, k * LANES + LANES
        here, before = row.load(j), (k * 0).less(j, j, width) - 1
        left = row.item(before).shuffle(here, range(LANES - 1, 2 * LANES - 1))
        right = here.shuffle(row.item(end.less(width, end, 0)), range(1, LANES + 1))
        rough = (here - left) + (here - right) + (here - above.load(j)) + (here - below.load(j))
        out.store(j, pull.load(j) - rough)


def _store_square(line: Memory, part: Value, square: Value, rows: list[Value]) -> None:
    for k, column in enumerate(transposed(rows)):
        line.store(((square * LANES + k) * 2 + part) * LANES, column)


@simd
def _gather(
    line: Memory, part: Value, rows: Memory, gain: Value, width: Value, squares: Value
) -> None:
    for square in count(squares):
        places = [width * row + square * LANES for row in range(LANES)]
        _store_square(line, part, square, [rows.load(at) * gain for at in places])


@simd
def _gather_sum(
    line: Memory, part: Value, rows: Memory, gain: Value, more: Memory, width: Value, squares: Value
) -> None:
    for square in count(squares):
        places = [width * row + square * LANES for row in range(LANES)]
        _store_square(line, part, square, [rows.load(at) * gain + more.load(at) for at in places])


@simd
def _scatter(line: Memory, part: Value, rows: Memory, width: Value, squares: Value) -> None:
    for square in count(squares):
        columns = [line.load(((square * LANES + k) * 2 + part) * LANES) for k in range(LANES)]
        for row, values in enumerate(transposed(columns)):
            rows.store(width * row + square * LANES, values)


def _transposed(values: list[Complex]) -> list[Complex]:
    real, imag = transposed([z.real for z in values]), transposed([z.imag for z in values])
    return list(map(Complex, real, imag))


def _mirrored_slots(slots: Memory, block: Value) -> list[tuple[Value, Value]]:
    offsets = [(block * LANES + k) * 2 for k in range(LANES)]
    return [(slots.item(offset), slots.item(offset + 1)) for offset in offsets]


@simd
def _untangle(
    line: Memory,
    slots: Memory,
    spectra: Memory,
    blocks: Value,
    height: Value,
    upper: Value,
    lower: Value,
) -> None:
    """From the transform of ``a + ib``, store the half spectra of ``a`` and of ``b``."""
    for block in count(blocks):
        pairs = _mirrored_slots(slots, block)
        for k, z in enumerate(_transposed([(line[i] + line[j].conj()) * 0.5 for i, j in pairs])):
            spectra[block * height + upper + k] = z
        for k, z in enumerate(_transposed([(line[i] - line[j].conj()) * 0.5 for i, j in pairs])):
            spectra[block * height + lower + k] = z * -1j


@simd
def _tangle(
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
        first, second = (
            _transposed([spectra[block * height + row + k] for k in range(LANES)])
            for row in (upper, lower)
        )
        for (i, j), a, b in zip(_mirrored_slots(slots, block), first, second, strict=True):
            line[i], line[j] = a + b * 1j, (a - b * 1j).conj()


def _system(
    i: Value,
    otf: Memory,
    vertical: Memory,
    horizontal: Memory,
    block: Value,
    rho: Value,
    shift: Value,
    scale: Value,
) -> tuple[Complex, Value]:
    """The kernel's spectrum at slot ``i``, and the scaled inverse of the system there."""
    k, laplacian = otf[i], vertical.item(i) + horizontal.load(block * LANES)
    return k, scale / (k.real * k.real + k.imag * k.imag + rho * laplacian + shift)


@simd
def _divide(line: Memory, height: Value, *system: Any) -> None:
    for i in count(height):
        line[i] *= _system(i, *system)[1]


@simd
def _divide_both(line: Memory, target: Memory, height: Value, *system: Any) -> None:
    for i in count(height):
        k, inverse = _system(i, *system)
        x = (line[i] + k.conj() * target[i]) * inverse
        line[i], target[i] = x, k * x
