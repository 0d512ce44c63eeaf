"""The step of any norm of differences on the CPU, for inference, in place.

With ``z = (q + r) / 2``::

    q = q + alpha (D x - z)
    r = 2 shrink(q) - q
    rhs = Dᵀ r

Images are ``(B, C, depth, H, W)``, and states ``(B, C, depth, H, components, W)``. A row of
``taps`` is a component and its three offsets. ``limits`` has, for each component and axis, the
range in which it is penalised. The norm couples the channels.
"""

import math

from tvtorch._backends.cpu.runtime import Array, compiled


@compiled
def step(
    start: int,
    stop: int,
    x: Array,
    q: Array,
    r: Array,
    threshold: Array,
    alpha: Array,
    taps: Array,
    weights: Array,
    limits: Array,
    isotropic: int,
    closed: int,
    scratch: Array,
) -> None:
    """Work on a range of rows, counted through all images. ``closed`` drops the unpenalised."""
    channels, depth, height, components, width = q.shape[1:]
    zero, half, two = x.dtype.type(0), x.dtype.type(0.5), x.dtype.type(2)
    ratio = scratch[:width]
    for index in range(start, stop):
        (p, k), i = divmod(index // height, depth), index % height
        rate, levels = alpha[p], threshold[p % len(threshold)]
        level = levels[k % len(levels), i % levels.shape[1]]
        for j in range(width):
            ratio[j] = 1e-36
        for c in range(channels):
            state, out = q[p, c, k, i], r[p, c, k, i]
            for n in range(components):
                now, last = state[n], out[n]
                for j in range(width):
                    now[j] -= rate * half * (now[j] + last[j])
            for t in range(len(taps)):
                row = x[p, c, _wrap(k + taps[t, 1], depth), _wrap(i + taps[t, 2], height)]
                _add_shifted(state[taps[t, 0]], row, taps[t, 3], rate * weights[t])
            for n in range(components):
                first, end = _span(limits[n], k, i)
                counted, squares = state[n, first:end], ratio[first:end]
                for j in range(len(counted)):
                    squares[j] += counted[j] * counted[j]
        for j in range(width):
            ratio[j] = level[j] / max(math.sqrt(ratio[j]), level[j])
        for c in range(channels):
            for n in range(components):
                now, new = q[p, c, k, i, n], r[p, c, k, i, n]
                if isotropic:
                    for j in range(width):
                        new[j] = now[j] - two * ratio[j] * now[j]
                else:
                    for j in range(width):
                        new[j] = now[j] - two * min(max(now[j], -level[j]), level[j])
                first, end = _span(limits[n], k, i)
                for low, high in ((0, first), (end, width)):
                    for j in range(low, high):
                        now[j] = new[j] = zero if closed else now[j]


@compiled
def adjoint(
    start: int, stop: int, r: Array, taps: Array, weights: Array, rhs: Array, _: Array
) -> None:
    """Work on a range of rows, counted through all images and channels."""
    channels, depth, height = rhs.shape[1:4]
    for index in range(start, stop):
        (plane, k), i = divmod(index // height, depth), index % height
        field, out = (
            r[plane // channels, plane % channels],
            rhs[plane // channels, plane % channels, k, i],
        )
        for j in range(len(out)):
            out[j] = 0
        for t in range(len(taps)):
            row = field[_wrap(k - taps[t, 1], depth), _wrap(i - taps[t, 2], height), taps[t, 0]]
            _add_shifted(out, row, -taps[t, 3], weights[t])


@compiled
def _wrap(index: int, side: int) -> int:
    return index + side if index < 0 else index - side if index >= side else index


@compiled
def _span(limits: Array, k: int, i: int) -> tuple[int, int]:
    inside = limits[0, 0] <= k < limits[0, 1] and limits[1, 0] <= i < limits[1, 1]
    return (limits[2, 0], limits[2, 1]) if inside else (0, 0)


@compiled
def _add_shifted(out: Array, row: Array, shift: int, weight: float) -> None:
    """``out[j] += weight * row[j + shift]``, round the end, for a shift of at most 1."""
    ahead, behind = max(shift, 0), max(-shift, 0)
    source, target = row[ahead : len(row) - behind], out[behind : len(row) - ahead]
    for j in range(len(source)):
        target[j] += weight * source[j]
    if shift:
        out[-ahead] += weight * row[-behind]
