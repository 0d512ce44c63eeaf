"""The backward of a Fourier solve whose kernel is learned, in the same three passes.

With ``g`` the adjoint solution, the kernel's gradient is the correlation of ``g`` with
``target - K x``, plus that of ``x`` with ``grad_blurred - K g``. The pass over the columns has the
spectra of two of these at hand.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import fft, fourier, rows
from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.fourier import system_at
from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.simd import Memory, Value, count, simd
from tvtorch._backends.cpu.threads import parallel
from tvtorch._operators.spectra import around_origin


def learning_backward(*tensors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``g``, ``K g`` and the kernel's gradient."""
    grad_x, grad_blurred, otf, rho, shift, target, blurred, x, kernel = arrays(*tensors)
    (planes, height, width), dtype = x.shape, x.dtype
    spectra = [empty(rows.spectrum_shape(x.shape), dtype) for _ in range(4)]
    for image, spectrum in zip((grad_x, grad_blurred, x), spectra, strict=False):
        rows.forward(image, spectrum)
    rows.forward(blurred, spectra[3], np.full(planes, -1, dtype), target)

    plan, blocks = fft.plan(height, dtype), spectra[0].shape[1]
    sums = empty((len(kernel), *spectra[0].shape[1:]), dtype)
    system = otf, rho, shift, *fourier.laplacian(height, width, dtype), dtype.type(1 / x[0].size)
    arguments = sums, *spectra, *system, plan.stages, plan.twiddles
    parallel(_columns, len(sums) * blocks, 4 * x.size, *arguments, scratch=plan.room)

    results = [empty((number, height, width), dtype) for number in (planes, planes, len(sums))]
    for spectrum, result in zip((*spectra[:2], sums), results, strict=True):
        rows.inverse(spectrum, result)
    g, pulled, totals = map(torch.from_numpy, results)
    return g, pulled, around_origin(totals, kernel.shape[1:])


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(2, 16, 16, dtype=dtype, device="cpu")
    otf, number = torch.from_numpy(fourier.spectrum(image.numpy())), image[:, 0, 0]
    learning_backward(image, image, otf, number, number, image, image, image, image)


@compiled
def _columns(
    start: int,
    stop: int,
    sums: Array,
    grads: Array,
    grads_blurred: Array,
    xs: Array,
    misfits: Array,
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
    """With one plane of sums, they take in all planes."""
    blocks, height = sums.shape[1:3]
    for index in range(start, stop):
        k, block = divmod(index, blocks)
        total = sums[k, block]
        fourier.clear(total, height)
        for p in range(k, len(grads), len(sums)):
            lines = grads[p, block], grads_blurred[p, block], xs[p, block], misfits[p, block]
            for line in lines:
                fft.forward(line, height, stages, twiddles, room)
            system = otf[k, block], vertical, horizontal, block, rho[p], shift[p], scale
            _divide_and_correlate(total, height, *lines, *system)
            for line in lines[:2]:
                fft.inverse(line, height, stages, twiddles, room)
        fft.inverse(total, height, stages, twiddles, room)


@simd
def _divide_and_correlate(
    total: Memory,
    height: Value,
    grad: Memory,
    grad_blurred: Memory,
    x: Memory,
    misfit: Memory,
    *system: Any,
) -> None:
    for i in count(height):
        k, inverse = system_at(i, *system)
        g = (grad[i] + k.conj() * grad_blurred[i]) * inverse
        total[i] += g.conj() * misfit[i] + x[i].conj() * (grad_blurred[i] * system[-1] - k * g)
        grad[i], grad_blurred[i] = g, k * g
