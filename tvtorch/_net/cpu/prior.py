"""The passes before and after each network of the learned prior, for inference on the CPU.

Images are ``(N, H, W)`` and fields ``(2, N, H, W)``. Differences that wrap round do not count.
"""

import math

from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.threads import parallel


def observe(x: Array, u: Array, unit: Array, seen: Array) -> Array:
    """``D x`` and ``Dᵀu`` in each plane's unit, and the ``(H, W)`` mask, as ``(N, H, W, 4)``."""
    inputs = empty((*x.shape, 4), x.dtype)
    parallel(_observe, len(x) * x.shape[1], x.size, x, u, unit, seen, inputs)
    return inputs


def shrink(
    x: Array, u: Array, gate: Array, offsets: Array, step: Array, threshold: float
) -> tuple[Array, Array]:
    """The new ``u``, and ``z - u``. The offsets are ``(N, 2, H, W)``, in each plane's step."""
    after, reflected = empty(u.shape, u.dtype), empty(u.shape, u.dtype)
    arguments = x, u, gate, offsets, step, x.dtype.type(threshold), after, reflected
    parallel(_shrink, len(x) * x.shape[1], x.size, *arguments, scratch=x.shape[2])
    return after, reflected


@compiled
def _observe(
    start: int, stop: int, x: Array, u: Array, unit: Array, seen: Array, inputs: Array, _: Array
) -> None:
    height, width = x.shape[1:]
    for line in range(start, stop):
        n, i = divmod(line, height)
        row, below, out = x[n, i], x[n, min(i + 1, height - 1)], inputs[n, i]
        above, down, across = u[0, n, i - 1], u[0, n, i], u[1, n, i]
        scale = x.dtype.type(1) / unit[n]
        for j in range(width):
            out[j, 0] = scale * (below[j] - row[j])
            out[j, 1] = scale * (row[min(j + 1, width - 1)] - row[j])
            out[j, 2] = scale * (above[j] - down[j] + across[j - 1] - across[j])
            out[j, 3] = seen[i, j]


@compiled
def _shrink(
    start: int,
    stop: int,
    x: Array,
    u: Array,
    gate: Array,
    offsets: Array,
    step: Array,
    threshold: float,
    after: Array,
    reflected: Array,
    room: Array,
) -> None:
    height, width = x.shape[1:]
    for line in range(start, stop):
        n, i = divmod(line, height)
        row, below, share = x[n, i], x[n, min(i + 1, height - 1)], room[:width]
        down, across = after[0, n, i], after[1, n, i]
        for j in range(width):
            down[j] = below[j] - row[j] + u[0, n, i, j]
        for j in range(width - 1):
            across[j] = row[j + 1] - row[j] + u[1, n, i, j]
        across[-1] = u[1, n, i, -1]
        for j in range(width):
            length = math.sqrt(down[j] * down[j] + across[j] * across[j] + threshold * threshold)
            share[j] = gate[n, i, j] * threshold / length
        for axis in range(2):
            q, offset, out = after[axis, n, i], offsets[n, axis, i], reflected[axis, n, i]
            for j in range(width):
                new = share[j] * q[j] + step[n] * offset[j]
                out[j], q[j] = q[j] - new - new, new
        across[-1], reflected[1, n, i, -1] = 0, row[0] - row[-1] + u[1, n, i, -1]
        if i == height - 1:
            for j in range(width):
                down[j], reflected[0, n, i, j] = 0, x[n, 0, j] - row[j] + u[0, n, i, j]
