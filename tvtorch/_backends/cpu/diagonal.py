"""Any solve that is diagonal by FFT or by DCT, in two or three dimensions, on the CPU.

    x = (right + Kᵀ target) / (|K|² + rho DᵀD + shift)

The rows' spectra are ``(B, depth, blocks, H, 16)``. ``K`` and ``DᵀD`` are in the order in which the
last transform meets them, which `arranged` gives. Under the FFT, ``K`` may have several frames,
each with targets of its own, and ``power`` then has the sum of their ``|K|²``.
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
    power: Array,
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
    images, depth, blocks, height = spectra.shape[:4]
    frames, stride = len(targets) // images, blocks * height
    first, rest = fft.as_line(scratch, depth)
    second, room = fft.as_line(rest, depth)
    kind = (2 if frames == 1 else 1) + (2 if len(across) else 0)
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        own, total = p % otf.shape[1], power[p % len(power), block]
        rough, system = laplacian[p % len(laplacian), block], (rho[p], shift[p], scale)
        for k in range(depth):
            _forward(spectra[p, k, block], down, room)
            for f in range(frames):
                _forward(targets[f * images + p, k, block], down, room)
        # A plane is solved along its columns at once, and a volume one line in depth at a time.
        for i in range(height if depth > 1 else 1):
            length = depth if depth > 1 else height
            line = first if depth > 1 else spectra[p, 0, block]
            target = second if depth > 1 or not frames else targets[p, 0, block]
            if depth > 1:
                _copy(line, 1, spectra[p, 0, block, i], stride, depth)
                _forward(line, deep, room)
            for f in range(frames):
                if depth > 1:
                    _copy(target, 1, targets[f * images + p, 0, block, i], stride, depth)
                    _forward(target, deep, room)
                else:
                    target = targets[f * images + p, 0, block]
                if frames > 1:
                    _pull(line, target, otf[f, own, block, i], length)
            if len(otf) > 1:
                _divide(line, total[i], rough[i], length, *system)
            else:
                _solve(
                    kind,
                    line,
                    target,
                    otf[0, own, block, i],
                    rough[i],
                    length,
                    *system,
                    across[block:],
                )
            for f in range(frames):
                target = second if depth > 1 else targets[f * images + p, 0, block]
                if frames > 1:
                    _push(line, target, otf[f, own, block, i], length)
                if depth > 1:
                    _inverse(target, deep, room)
                    _copy(targets[f * images + p, 0, block, i], stride, target, 1, depth)
            if depth > 1:
                _inverse(line, deep, room)
                _copy(spectra[p, 0, block, i], stride, line, 1, depth)
        for k in range(depth):
            _inverse(spectra[p, k, block], down, room)
            for f in range(frames):
                _inverse(targets[f * images + p, k, block], down, room)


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
def _pull(line: Memory, target: Memory, otf: Memory, length: Value) -> None:
    for i in count(length):
        line[i] += otf[i].conj() * target[i]


@simd
def _push(line: Memory, target: Memory, otf: Memory, length: Value) -> None:
    for i in count(length):
        target[i] = otf[i] * line[i]


@simd
def _divide(
    line: Memory,
    power: Memory,
    laplacian: Memory,
    length: Value,
    rho: Value,
    shift: Value,
    scale: Value,
) -> None:
    for i in count(length):
        line[i] *= scale / (power.load(i * LANES) + rho * laplacian.load(i * LANES) + shift)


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
