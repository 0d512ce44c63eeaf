"""`diagonal` as functions of tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import cosine, diagonal, fft, rows
from tvtorch._backends.cpu.calls import Workspace, arrays, output
from tvtorch._backends.cpu.runtime import Array
from tvtorch._backends.cpu.threads import parallel


def spectral_table(values: Tensor, width: int, cosines: bool, fill: float = 0) -> Tensor:
    """``K`` or ``DᵀD`` as `diagonal_solve` takes it, from ``(B, depth, H, ...)``."""
    if cosines:
        half = torch.arange(width // 2 + 1, device="cpu")
        values = torch.complex(values[..., half], values[..., -half])
    return diagonal.arranged(values, width, fill)


def diagonal_solve(
    images: Sequence[Tensor | None],
    system: Sequence[Tensor],
    cosines: bool,
    work: Workspace | None,
    anchored: bool = False,
) -> list[Tensor]:
    """``x`` and ``K x``, from the rhs, the offset and the target, as ``(B, depth, H, W)``.

    The system is the tables of ``K`` and ``DᵀD``, and each image's rho and shift. Several frames
    have a table of ``K`` each, on a first axis, and one of the sum of their ``|K|²`` after it.
    If ``anchored``, the offset is multiplied by the shift.
    """
    otf, *sums, laplacian, rho, shift = arrays(*system)
    otf, power = (otf, sums[0]) if sums else (otf[None], laplacian)
    rhs, offset, target = (None if image is None else arrays(image)[0] for image in images)
    right = offset if rhs is None else rhs
    assert right is not None
    (_, depth, height, width), dtype, absent = right.shape, right.dtype, right[:0]
    added = absent if rhs is None or offset is None else offset
    target = absent if target is None else target
    weight, ones = shift if anchored else np.ones_like(rho), np.ones(len(target), dtype)
    room = rows.spectrum_shape((depth, height, width))

    def transformed(name: str, image: Array, gain: Array, added: Array, weight: Array) -> Array:
        result = output(work, name, image, (len(image), *room))
        if not len(image):
            return result
        given = _flat(image), _flat(result), gain.repeat(depth), _flat(added), weight.repeat(depth)
        if cosines:
            cosine.forward(*given, depth)
        else:
            rows.forward(*given)
        return result

    def inverted(name: str, source: Array, image: Array) -> Tensor:
        result = output(work, name, image)
        if len(image) and cosines:
            cosine.inverse(_flat(source), _flat(result), depth)
        elif len(image):
            rows.inverse(_flat(source), _flat(result))
        return torch.from_numpy(result)

    spectra = transformed("spectra", right, weight if rhs is None else rho, added, weight)
    targets = transformed("targets", target, ones, absent, ones)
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


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(1, 2, 16, 16, dtype=dtype, device="cpu")
    table, number = spectral_table(image, 16, True, 1), image[:, 0, 0, 0]
    diagonal_solve([image] * 3, [table, table, number, number], True, None)
