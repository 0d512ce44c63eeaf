"""The general kernels as functions of tensors. They work in place, and have no backward."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import cosine, diagonal, fft, pointwise, rows, stencil
from tvtorch._backends.cpu.calls import Workspace, arrays, output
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


def spectral_table(values: Tensor, width: int, cosines: bool, fill: float = 0) -> Tensor:
    """``K`` or ``DᵀD`` as `diagonal_solve` takes it, from ``(B, depth, H, ...)``."""
    if cosines:
        half = torch.arange(width // 2 + 1, device="cpu")
        values = torch.complex(values[..., half], values[..., -half])
    return diagonal.arranged(values, width, fill)


def diagonal_solve(
    images: Sequence[Tensor | None], system: Sequence[Tensor], cosines: bool, work: Workspace | None
) -> list[Tensor]:
    """``x`` and ``K x``, from the rhs, the offset and the target, as ``(B, depth, H, W)``.

    The system is the tables of ``K`` and ``DᵀD``, and each image's rho and shift. Several frames
    have a table of ``K`` each, on a first axis, and one of the sum of their ``|K|²`` after it.
    """
    otf, *sums, laplacian, rho, shift = arrays(*system)
    otf, power = (otf, sums[0]) if sums else (otf[None], laplacian)
    rhs, offset, target = (None if image is None else arrays(image)[0] for image in images)
    right = offset if rhs is None else rhs
    assert right is not None
    (_, depth, height, width), dtype, absent = right.shape, right.dtype, right[:0]
    added = absent if rhs is None or offset is None else offset
    target, ones = absent if target is None else target, np.ones_like(rho)
    room = rows.spectrum_shape((depth, height, width))

    def transformed(name: str, image: Array, gain: Array, added: Array) -> Array:
        result = output(work, name, image, (len(image), *room))
        if len(image) and cosines:
            shuffled = output(work, "shuffled", image)
            parallel(cosine.shuffle, image.size // width, image.size, image, gain, added, shuffled)
            rows.forward(_flat(shuffled), _flat(result))
        elif len(image):
            rows.forward(_flat(image), _flat(result), gain.repeat(depth), _flat(added))
        return result

    def inverted(name: str, source: Array, image: Array) -> Tensor:
        result = output(work, name, image)
        if len(image) and cosines:
            shuffled = output(work, "shuffled", image)
            rows.inverse(_flat(source), _flat(shuffled))
            parallel(cosine.unshuffle, image.size // width, image.size, shuffled, result)
        elif len(image):
            rows.inverse(_flat(source), _flat(result))
        return torch.from_numpy(result)

    spectra = transformed("spectra", right, ones if rhs is None else rho, added)
    targets = transformed("targets", target, np.ones(len(target), dtype), absent)
    plans = {side: fft.plan(side, dtype) for side in (height, depth)}
    down, deep = (
        (plans[n].stages, plans[n].twiddles, plans[n].slots, cosine.twiddles(n * cosines, dtype))
        for n in (height, depth)
    )
    across = cosine.block_twiddles(width, dtype)[: None if cosines else 0]
    scale, scratch = dtype.type(1 / right[0].size), 32 * depth + max(p.room for p in plans.values())
    arguments = spectra, targets, otf, power, laplacian, rho, shift, scale, across, down, deep
    parallel(
        diagonal.divide, len(right) * room[1], right.size + target.size, *arguments, scratch=scratch
    )
    return [inverted("x", spectra, right), inverted("blurred", targets, target)]


def _flat(volumes: Array) -> Array:
    return volumes.reshape(-1, *volumes.shape[2:])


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
    image = torch.ones(1, 2, 16, 16, dtype=dtype, device="cpu")
    table, number = spectral_table(image, 16, True, 1), image[:, 0, 0, 0]
    diagonal_solve([image] * 3, [table, table, number, number], True, None)
