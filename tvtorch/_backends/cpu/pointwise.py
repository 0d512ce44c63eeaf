"""The step of any pointwise term on the CPU, for inference, in place.

With ``z = (q + rhs) / 2``::

    q = q + alpha (gx - z)
    rhs = 2 prox(q) - q

The prox has three coefficients. For a data term they are ``y``, the step size, which is negative
where the pixel is clipped, and the background of photon noise. For a box they are the bounds, and a
threshold on ``|x|``. Arrays are ``(planes, H, W)``, but a coefficient may have one plane or row.
"""

import math

from tvtorch._backends.cpu.runtime import Array, compiled

KINDS = ("gaussian", "poisson", "impulse", "box")


@compiled
def step(
    start: int,
    stop: int,
    gx: Array,
    q: Array,
    rhs: Array,
    a: Array,
    b: Array,
    c: Array,
    alpha: Array,
    kind: int,
    scratch: Array,
) -> None:
    """Work on a range of rows, counted through all planes."""
    height, width = gx.shape[1:]
    z, half = scratch[:width], gx.dtype.type(0.5)
    for row in range(start, stop):
        p, i = divmod(row, height)
        given, state, out, rate = gx[p, i], q[p, i], rhs[p, i], alpha[p]
        first, second = a[p % len(a), i % a.shape[1]], b[p % len(b), i % b.shape[1]]
        for j in range(width):
            state[j] += rate * (given[j] - half * (state[j] + out[j]))
        _prox(kind, state, first, second, c[p % len(c), i % c.shape[1]], z)
        if kind < 3:
            for j in range(width):
                z[j] = state[j] if second[j] < 0 and state[j] > z[j] else z[j]
        for j in range(width):
            out[j] = z[j] + z[j] - state[j]


@compiled
def _prox(kind: int, q: Array, a: Array, b: Array, c: Array, z: Array) -> None:
    one, half = q.dtype.type(1), q.dtype.type(0.5)
    if kind == 0:
        for j in range(len(z)):
            z[j] = q[j] + abs(b[j]) / (abs(b[j]) + one) * (a[j] - q[j])
    elif kind == 1:
        for j in range(len(z)):
            middle = half * (q[j] + c[j] - abs(b[j]))
            root = math.sqrt(max(middle * middle + abs(b[j]) * (a[j] + c[j]), one - one))
            z[j] = middle + root - c[j] if b[j] != 0 else q[j]
    elif kind == 2:
        for j in range(len(z)):
            z[j] = q[j] - min(max(q[j] - a[j], -abs(b[j])), abs(b[j]))
    else:
        for j in range(len(z)):
            z[j] = min(max(q[j] - min(max(q[j], -c[j]), c[j]), a[j]), b[j])
