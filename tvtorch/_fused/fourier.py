"""The Fourier solve on the CPU: ``x = (KᵀK + rho DᵀD + shift)⁻¹ (rho pull + offset + Kᵀ target)``.

It takes three passes. The first transforms the rows. The second takes each block of columns through
the forward transform, the division and the inverse transform while it is in cache. The third undoes
the first.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from tvtorch._fused import fft, rows
from tvtorch._fused.simd import LANES, Complex, Memory, Value, count, simd
from tvtorch._runtime import Array, compiled, empty
from tvtorch._threads import parallel


def spectrum(planes: Array) -> Array:
    """The transform of real planes, in the blocked layout."""
    result = empty(rows.spectrum_shape(planes.shape), planes.dtype)
    rows.forward(planes, np.ones(len(planes), planes.dtype), planes[:0], result)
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
    if len(pull):
        rows.forward(pull, rho, offset, spectra)
    else:
        rows.forward(offset, ones, offset[:0], spectra)
    rows.forward(target, ones, target[:0], targets)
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
    rows.inverse(spectra, x)
    rows.inverse(targets, blurred)


@lru_cache(maxsize=64)
def _laplacian(height: int, width: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The spectrum of ``DᵀD`` is the outer sum of these two."""
    down = fft.plan(height, dtype).frequencies / height
    across = np.arange(len(fft.plan(width, dtype).slots)).clip(max=width // 2) / width
    vertical, horizontal = (4 * np.sin(np.pi * turns) ** 2 for turns in (down, across))
    return vertical.astype(dtype), horizontal.astype(dtype)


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
