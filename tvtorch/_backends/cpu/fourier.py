"""The Fourier solve on the CPU: ``(KᵀK + rho DᵀD + shift) x = rho rhs + offset + Kᵀ target``.

It takes three passes. The first transforms the rows. The second takes each block of columns through
the forward transform, the division and the inverse transform while it is in cache. The third undoes
the first.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from tvtorch._backends.cpu import fft, rows
from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.simd import LANES, Complex, Memory, Value, count, simd
from tvtorch._backends.cpu.threads import parallel


def spectrum(planes: Array) -> Array:
    """The transform of real planes, in the blocked layout."""
    result = _row_spectra(planes)
    _transform_columns(result[:0], 0, result)
    return result


def transfer(kernels: Array, height: int, width: int) -> Array:
    """The `spectrum` of kernels, centred on index 0 of a periodic frame.

    Only the kernels' own few rows need a transform.
    """
    number, taps, _ = kernels.shape
    strip = np.zeros((number, taps + -taps % LANES, width), kernels.dtype)
    _wrap_rows(kernels, strip)
    result = empty(rows.spectrum_shape((number, height, width)), kernels.dtype)
    _transform_columns(_row_spectra(strip), taps // 2, result)
    return result


def solve(
    rhs: Array,
    offset: Array,
    target: Array,
    data: Array,
    otf: Array,
    rho: Array,
    shift: Array,
    x: Array,
    blurred: Array,
    scratch: Array,
    weight: Array | None,
) -> None:
    """Write ``x``, and ``blurred = K x`` if there is a target. What is absent has no planes.

    In place of a target that never changes, ``data`` may give its `spectrum`. ``otf`` is
    the `transfer` of one kernel or of one per plane, and ``scratch`` has room for the spectra of
    ``x`` and ``target``. The coefficients have one value per plane, as has any ``weight`` on the
    offset.
    """
    planes, height, width = x.shape
    spectra, targets = scratch[:planes], scratch[planes:]
    if len(rhs):
        rows.forward(rhs, spectra, rho, offset, weight)
    elif len(offset):
        rows.forward(offset, spectra, weight)
    if len(target):
        rows.forward(target, targets)
    columns = fft.plan(height, x.dtype)
    parallel(
        _divide_columns,
        planes * scratch.shape[1],
        x.size + target.size,
        spectra,
        len(rhs) + len(offset) > 0,
        targets,
        data,
        otf,
        rho,
        shift,
        *laplacian(height, width, x.dtype),
        x.dtype.type(1 / (height * width)),
        columns.stages,
        columns.twiddles,
        scratch=columns.room,
    )
    rows.inverse(spectra, x)
    if len(target):
        rows.inverse(targets, blurred)


def _row_spectra(planes: Array) -> Array:
    result = empty(rows.spectrum_shape(planes.shape), planes.dtype)
    rows.forward(planes, result)
    return result


def _transform_columns(strip: Array, center: int, spectra: Array) -> None:
    """In place. If there is a strip of rows, they take the place of all that the spectra held."""
    columns, blocks = fft.plan(spectra.shape[2], spectra.dtype), math.prod(spectra.shape[:2])
    tables = columns.stages, columns.twiddles
    parallel(_columns, blocks, spectra.size, spectra, strip, center, *tables, scratch=columns.room)


@lru_cache(maxsize=64)
def laplacian(height: int, width: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The spectrum of ``DᵀD`` is the outer sum of these two."""
    down = fft.plan(height, dtype).frequencies / height
    across = np.arange(len(fft.plan(width, dtype).slots)).clip(max=width // 2) / width
    vertical, horizontal = (4 * np.sin(np.pi * turns) ** 2 for turns in (down, across))
    return vertical.astype(dtype), horizontal.astype(dtype)


@compiled
def _wrap_rows(kernels: Array, strip: Array) -> None:
    number, taps, across = kernels.shape
    for j in range(across):
        column = (j - across // 2) % strip.shape[2]
        for p in range(number):
            for i in range(taps):
                strip[p, i, column] += kernels[p, i, j]


@compiled
def _columns(
    start: int,
    stop: int,
    spectra: Array,
    strip: Array,
    center: int,
    stages: Array,
    twiddles: Array,
    room: Array,
) -> None:
    blocks, height = spectra.shape[1:3]
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        line = spectra[p, block]
        if len(strip):
            clear(line, height)
            for row in range(strip.shape[2]):
                for lane in range(2 * LANES):
                    line[(row - center) % height, lane] += strip[p, block, row, lane]
        following = (line[height:], fft.RUN), (line, 0)
        fft.forward_fetching(line, height, stages, twiddles, room, following)


@compiled
def _divide_columns(
    start: int,
    stop: int,
    spectra: Array,
    filled: bool,
    targets: Array,
    data: Array,
    otf: Array,
    rho: Array,
    shift: Array,
    vertical: Array,
    horizontal: Array,
    scale: float,
    stages: Array,
    twiddles: Array,
    room: Array,
) -> None:
    blocks, height = spectra.shape[1:3]
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        line = spectra[p, block]
        system = otf[p % len(otf), block], vertical, horizontal, block, rho[p], shift[p], scale
        known = targets[p, block] if len(targets) else data[p, block] if len(data) else line
        soon = (system[0], fft.RUN), (known, fft.RUN)
        following = (line[height:], fft.RUN), (line, 0)
        if filled:
            fft.forward_fetching(line, height, stages, twiddles, room, soon)
        else:
            clear(line, height)
        if len(targets):
            fft.forward(targets[p, block], height, stages, twiddles, room)
            _divide_both(line, targets[p, block], height, *system)
            fft.inverse(targets[p, block], height, stages, twiddles, room)
        elif len(data):
            _divide_with(line, data[p, block], height, *system)
        else:
            _divide(line, height, *system)
        fft.inverse_fetching(line, height, stages, twiddles, room, following)


def system_at(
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
def clear(line: Memory, height: Value) -> None:
    for i in count(height):
        line[i] = Complex(line.constant(0), line.constant(0))


@simd
def _divide(line: Memory, height: Value, *system: Any) -> None:
    for i in count(height):
        line[i] *= system_at(i, *system)[1]


@simd
def _divide_with(line: Memory, data: Memory, height: Value, *system: Any) -> None:
    for i in count(height):
        k, inverse = system_at(i, *system)
        line[i] = (line[i] + k.conj() * data[i]) * inverse


@simd
def _divide_both(line: Memory, target: Memory, height: Value, *system: Any) -> None:
    for i in count(height):
        k, inverse = system_at(i, *system)
        x = (line[i] + k.conj() * target[i]) * inverse
        line[i], target[i] = x, k * x
