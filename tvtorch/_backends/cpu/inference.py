"""The general kernels as functions of tensors. They work in place, and have no backward."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import diagonal, fft, pointwise, rows, stencil
from tvtorch._backends.cpu.calls import Workspace, arrays, output
from tvtorch._backends.cpu.diagonal import arranged
from tvtorch._backends.cpu.runtime import Array
from tvtorch._backends.cpu.threads import parallel


def pointwise_step(
    gx: Tensor, q: Tensor, rhs: Tensor, coefficients: Sequence[Tensor], alpha: Tensor, kind: str
) -> None:
    """Update ``q`` and ``rhs``, which are contiguous."""
    arguments = *arrays(gx, q, rhs, *coefficients, alpha), pointwise.KINDS.index(kind)
    planes, height, width = gx.shape
    parallel(pointwise.step, planes * height, gx.numel(), *arguments, scratch=width)


def stencil_step(
    x: Tensor,
    state: Sequence[Tensor],
    threshold: Tensor,
    alpha: Tensor,
    tables: Sequence[Tensor],
    isotropic: bool,
    closed: bool,
) -> None:
    """Update the state: ``q``, ``r`` and the rhs. The tables are taps, weights and limits."""
    (q, r, rhs), (taps, weights, limits) = arrays(*state), arrays(*tables)
    (image, levels, rates), (number, channels, depth, height, width) = (
        arrays(x, threshold, alpha),
        x.shape,
    )
    arguments = image, q, r, levels, rates, taps, weights, limits, int(isotropic), int(closed)
    parallel(stencil.step, number * depth * height, q.size, *arguments, scratch=width)
    parallel(stencil.adjoint, number * channels * depth * height, q.size, r, taps, weights, rhs)


def diagonal_solve(
    images: Sequence[Tensor | None], rho: Tensor, otf: Array, gains: Array, work: Workspace
) -> list[Tensor]:
    """``x`` and ``K x``, from the rhs, the offset and the target, as ``(planes, H, W)``."""
    rhs, offset, target = (None if image is None else arrays(image)[0] for image in images)
    assert rhs is not None
    target = rhs[:0] if target is None else target
    depth, height = gains.shape[3], rhs.shape[1]
    spectra, targets = (
        output(work, name, rhs, rows.spectrum_shape(image.shape))
        for name, image in (("spectra", rhs), ("targets", target))
    )
    rows.forward(rhs, spectra, arrays(rho)[0], offset)
    if len(target):
        rows.forward(target, targets)
    volumes = [array.reshape(-1, depth, *spectra.shape[1:]) for array in (spectra, targets)]
    plans = [table for side in (height, max(depth, 8)) for table in fft.plan(side, rhs.dtype)[:2]]
    blocks = len(volumes[0]) * spectra.shape[1]
    parallel(diagonal.divide, blocks, rhs.size, *volumes, otf, gains, *plans, scratch=32 * depth)
    x, blurred = output(work, "x", rhs), output(work, "blurred", target)
    rows.inverse(spectra, x)
    if len(target):
        rows.inverse(targets, blurred)
    return [torch.from_numpy(x), torch.from_numpy(blurred)]


def warm_up_pointwise(dtype: torch.dtype) -> None:
    image = torch.ones(2, 16, 16, dtype=dtype, device="cpu")
    pointwise_step(image, image, image, [image] * 3, image[:, 0, 0], "box")


def warm_up_stencil(dtype: torch.dtype) -> None:
    x, whole = (
        torch.ones(1, 1, 1, 2, 8, dtype=dtype, device="cpu"),
        torch.from_numpy(np.zeros(6, np.int64)),
    )
    tables = whole[None, :4], x[0, 0, 0, 0, :1], whole.view(1, 3, 2)
    stencil_step(x, [x[..., None, :], x[..., None, :], x], x[0], tables[1], tables, True, False)


def warm_up_diagonal(dtype: torch.dtype) -> None:
    image = torch.ones(8, 16, 16, dtype=dtype, device="cpu")
    spectrum = torch.fft.rfftn(image)[None]
    otf, gains = arranged(spectrum, 16), arranged(spectrum.real, 16)
    diagonal_solve([image] * 3, image[:, 0, 0], otf, gains, {})
