"""Any solve that is diagonal by FFT or by DCT, in two or three dimensions, on the CPU.

    x = (right + Kᵀ target) / (|K|² + rho DᵀD + shift)

The rows' spectra are ``(B, depth, blocks, H, 16)``. ``K`` and ``DᵀD`` are in the order in which the
last transform meets them, which `arranged` gives.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends.cpu import cosine, fft
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Complex, Memory, Value, cases, count, simd

# For one axis: the FFT's stages, twiddles and slots, and the DCT's twiddles if it is one.
Axis = tuple[Array, Array, Array, Array]


def arranged(spectrum: Tensor, width: int, fill: float = 0) -> Tensor:
    """``(B, depth, H, W // 2 + 1)``, as ``(B, blocks, H, depth, lanes)``."""
    parts = torch.view_as_real(spectrum) if spectrum.is_complex() else spectrum[..., None]
    dtype, blocks = parts[:0].numpy().dtype, width // (2 * LANES) + 1
    for axis in (1, 2):
        if parts.shape[axis] > 1:
            order = torch.from_numpy(fft.plan(parts.shape[axis], dtype).frequencies)
            parts = parts.index_select(axis, order)
    parts = F.pad(parts, (0, 0, 0, blocks * LANES - parts.shape[3]), value=fill)
    return parts.unflatten(3, (blocks, LANES)).permute(0, 3, 2, 1, 5, 4).flatten(-2).contiguous()


@compiled
def divide(
    start: int,
    stop: int,
    spectra: Array,
    targets: Array,
    otf: Array,
    laplacian: Array,
    rho: Array,
    shift: Array,
    scale: float,
    across: Array,
    down: Axis,
    deep: Axis,
    scratch: Array,
) -> None:
    """Work on a range of blocks, counted through all images. The targets become ``K x``.

    ``across`` has the DCT's twiddles for the rows, or none under the FFT.
    """
    depth, blocks, height = spectra.shape[1:4]
    sources, inputs = (spectra, targets), 2 if len(targets) else 1
    first, rest = fft.as_line(scratch, depth)
    second, room = fft.as_line(rest, depth)
    lines, kind = (first, second), inputs + (2 if len(across) else 0)
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        kernel, rough = otf[p % len(otf), block], laplacian[0, block]
        system = rho[p], shift[p], scale, across[block:]
        for n in range(inputs):
            for k in range(depth):
                _forward(sources[n][p, k, block], down, room)
        if depth == 1:
            target = sources[inputs - 1][p, 0, block]
            _solve(kind, spectra[p, 0, block], target, kernel, rough, height, *system)
        for i in range(height if depth > 1 else 0):
            for n in range(inputs):
                _copy(lines[n], 1, sources[n][p, 0, block, i], blocks * height, depth)
                _forward(lines[n], deep, room)
            _solve(kind, first, second, kernel[i], rough[i], depth, *system)
            for n in range(inputs):
                _inverse(lines[n], deep, room)
                _copy(sources[n][p, 0, block, i], blocks * height, lines[n], 1, depth)
        for n in range(inputs):
            for k in range(depth):
                _inverse(sources[n][p, k, block], down, room)


@compiled
def _forward(line: Array, axis: Axis, room: Array) -> None:
    fft.forward(line, len(line), axis[0], axis[1], room)
    cosine.from_fourier(line, axis[2], axis[3], len(axis[3]))


@compiled
def _inverse(line: Array, axis: Axis, room: Array) -> None:
    cosine.to_fourier(line, axis[2], axis[3], len(axis[3]))
    fft.inverse(line, len(line), axis[0], axis[1], room)


@simd
def _copy(to: Memory, step: Value, source: Memory, stride: Value, length: Value) -> None:
    for k in count(length):
        to[k * step] = source[k * stride]


@simd
def _solve(
    kind: Value,
    line: Memory,
    target: Memory,
    otf: Memory,
    laplacian: Memory,
    length: Value,
    rho: Value,
    shift: Value,
    scale: Value,
    twiddles: Memory,
) -> None:
    """The kinds are the FFT without and with a target, and then the DCT likewise."""
    for case in cases(kind, (1, 2)):
        for i in count(length):
            k, rough = otf[i], laplacian.load(i * LANES)
            gain = scale / (k.real * k.real + k.imag * k.imag + rho * rough + shift)
            line[i] = x = (line[i] if case == 1 else line[i] + k.conj() * target[i]) * gain
            if case == 2:
                target[i] = k * x
    # Once turned, the real and imaginary parts are coefficients of the DCT in their own right.
    for case in cases(kind, (3, 4)):
        turn = twiddles[length * 0]
        for i in count(length):
            k, x = otf[i], line[i] * turn
            x = x if case == 3 else x + _by_parts(k, target[i] * turn)
            total = _by_parts(k, k) + laplacian[i] * rho
            x = _by_parts(x, Complex(scale / (total.real + shift), scale / (total.imag + shift)))
            line[i] = x * turn.conj()
            if case == 4:
                target[i] = _by_parts(k, x) * turn.conj()


def _by_parts(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real, a.imag * b.imag)
