"""Any solve that is diagonal by FFT, in two or three dimensions, on the CPU.

    x = gains · (right + Kᵀ target)

The rows' spectra are ``(B, depth, blocks, H, 16)``. The gains and ``K`` are in the order in which
the last transform meets them, which `arranged` gives.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._backends.cpu import fft
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Value, cases, count, simd


def arranged(spectrum: Tensor, width: int) -> Array:
    """``(B, depth, H, W // 2 + 1)``, as ``(B, blocks, H, depth, lanes)``."""
    parts = torch.view_as_real(spectrum) if spectrum.is_complex() else spectrum[..., None]
    dtype, blocks = parts[:0].numpy().dtype, width // (2 * LANES) + 1
    for axis in (1, 2):
        if parts.shape[axis] > 1:
            order = torch.from_numpy(fft.plan(parts.shape[axis], dtype).frequencies)
            parts = parts.index_select(axis, order)
    parts = F.pad(parts, (0, 0, 0, blocks * LANES - parts.shape[3])).unflatten(3, (blocks, LANES))
    return parts.permute(0, 3, 2, 1, 5, 4).flatten(-2).contiguous().numpy()


@compiled
def divide(
    start: int,
    stop: int,
    spectra: Array,
    targets: Array,
    otf: Array,
    gains: Array,
    stages: Array,
    twiddles: Array,
    deep_stages: Array,
    deep_twiddles: Array,
    scratch: Array,
) -> None:
    """Work on a range of blocks, counted through all images. The targets become ``K x``."""
    depth, blocks, height = spectra.shape[1:4]
    sources, inputs = (spectra, targets), 2 if len(targets) else 1
    lines = scratch, scratch[2 * LANES * depth :]
    for index in range(start, stop):
        p, block = divmod(index, blocks)
        kernel, gain = otf[p % len(otf), block], gains[p % len(gains), block]
        for n in range(inputs):
            for k in range(depth):
                fft.forward(sources[n][p, k, block], height, stages, twiddles)
        if depth == 1:
            target = sources[inputs - 1][p, 0, block]
            _multiply(inputs, spectra[p, 0, block], target, kernel, gain, height)
        for i in range(height if depth > 1 else 0):
            for n in range(inputs):
                _copy(lines[n], 1, sources[n][p, 0, block, i], blocks * height, depth)
                fft.forward(lines[n], depth, deep_stages, deep_twiddles)
            _multiply(inputs, lines[0], lines[1], kernel[i], gain[i], depth)
            for n in range(inputs):
                fft.inverse(lines[n], depth, deep_stages, deep_twiddles)
                _copy(sources[n][p, 0, block, i], blocks * height, lines[n], 1, depth)
        for n in range(inputs):
            for k in range(depth):
                fft.inverse(sources[n][p, k, block], height, stages, twiddles)


@simd
def _copy(to: Memory, step: Value, source: Memory, stride: Value, length: Value) -> None:
    for k in count(length):
        to[k * step] = source[k * stride]


@simd
def _multiply(
    inputs: Value, line: Memory, target: Memory, otf: Memory, gains: Memory, length: Value
) -> None:
    for number in cases(inputs, (1, 2)):
        for i in count(length):
            if number == 1:
                line[i] *= gains.load(i * LANES)
            else:
                x = (line[i] + otf[i].conj() * target[i]) * gains.load(i * LANES)
                line[i], target[i] = x, otf[i] * x
