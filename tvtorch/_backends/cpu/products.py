"""Convolution of periodic planes on the CPU, in the passes of the Fourier solve."""

from tvtorch._backends.cpu import fft, rows
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import Complex, Memory, Value, count, simd
from tvtorch._backends.cpu.threads import parallel


def convolve(planes: Array, otf: Array, adjoint: bool, spectra: Array, result: Array) -> None:
    """By each kernel's `transfer` in turn. ``spectra`` is room for the planes' own."""
    _, height, width = planes.shape
    plan, scale = fft.plan(height, planes.dtype), planes.dtype.type(1 / (height * width))
    rows.forward(planes, spectra)
    arguments = spectra, otf, scale, -scale if adjoint else scale, plan.stages, plan.twiddles
    parallel(_convolve, len(planes) * spectra.shape[1], planes.size, *arguments, scratch=plan.room)
    rows.inverse(spectra, result)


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


@simd
def _multiply(line: Memory, otf: Memory, real: Value, imag: Value, height: Value) -> None:
    for i in count(height):
        line[i] *= Complex(otf[i].real * real, otf[i].imag * imag)
