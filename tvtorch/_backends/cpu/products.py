"""Convolution and correlation of periodic planes on the CPU, in the passes of the Fourier solve."""

from tvtorch._backends.cpu import fft, rows
from tvtorch._backends.cpu.fourier import clear
from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.simd import Complex, Memory, Value, count, simd
from tvtorch._backends.cpu.threads import parallel


def convolve(planes: Array, otf: Array, adjoint: bool, spectra: Array) -> None:
    """In place, by each kernel's `transfer` in turn. ``spectra`` is room for the planes' own."""
    _, height, width = planes.shape
    plan, scale = fft.plan(height, planes.dtype), planes.dtype.type(1 / (height * width))
    rows.forward(planes, spectra)
    arguments = spectra, otf, scale, -scale if adjoint else scale, plan.stages, plan.twiddles
    parallel(_convolve, len(planes) * spectra.shape[1], planes.size, *arguments, scratch=plan.room)
    rows.inverse(spectra, planes)


def correlate(first: Array, second: Array, totals: Array) -> None:
    """Write ``Σ first[j] second[j + lag]``, from the rows' spectra, which are used up.

    These are ``(terms, planes, ...)``. With one plane of totals, the sum takes in all planes.
    """
    number, height, width = totals.shape
    plan, scale = fft.plan(height, totals.dtype), totals.dtype.type(1 / (height * width))
    sums = empty(rows.spectrum_shape(totals.shape), totals.dtype)
    pairs = (spectra.reshape(-1, *sums.shape[1:]) for spectra in (first, second))
    arguments = sums, *pairs, scale, plan.stages, plan.twiddles
    parallel(_correlate, number * sums.shape[1], first.size, *arguments, scratch=plan.room)
    rows.inverse(sums, totals)


@compiled
def _convolve(
    start: int,
    stop: int,
    spectra: Array,
    otf: Array,
    real: float,
    imag: float,
    stages: Array,
    twiddles: Array,
    room: Array,
) -> None:
    blocks, height = spectra.shape[1:3]
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        fft.forward(spectra[p, block], height, stages, twiddles, room)
        _multiply(spectra[p, block], otf[p % len(otf), block], real, imag, height)
        fft.inverse(spectra[p, block], height, stages, twiddles, room)


@compiled
def _correlate(
    start: int,
    stop: int,
    sums: Array,
    first: Array,
    second: Array,
    scale: float,
    stages: Array,
    twiddles: Array,
    room: Array,
) -> None:
    blocks, height = sums.shape[1:3]
    for index in range(start, stop):
        total, block = divmod(index, blocks)
        clear(sums[total, block], height)
        for p in range(total, len(first), len(sums)):
            fft.forward(first[p, block], height, stages, twiddles, room)
            fft.forward(second[p, block], height, stages, twiddles, room)
            _add_product(sums[total, block], first[p, block], second[p, block], scale, height)
        fft.inverse(sums[total, block], height, stages, twiddles, room)


@simd
def _multiply(line: Memory, otf: Memory, real: Value, imag: Value, height: Value) -> None:
    for i in count(height):
        line[i] *= Complex(otf[i].real * real, otf[i].imag * imag)


@simd
def _add_product(total: Memory, first: Memory, second: Memory, scale: Value, height: Value) -> None:
    for i in count(height):
        total[i] += first[i].conj() * second[i] * scale
