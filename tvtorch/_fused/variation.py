"""The TV term's step on the CPU, and its backward, each in one pass over the planes.

With ``P(q, t)`` the projection on the ball of radius ``t``, so that ``u = P`` and ``z = q - P``:

    after = before + alpha (D x - before + P(before, old))
    pull = Dᵀ(after - 2 P(after, new))

Both directions take differences of an image, work pointwise, and take the divergence of the result.
States are ``(2, planes, H, W)``. Thresholds are ``(planes, H or 1, W)``. Differences are penalised
within ``extent``, and an extent above the side takes in those that wrap round.
"""

import math

import numpy as np

from tvtorch._runtime import Array, compiled


@compiled
def _project(a: float, b: float, t: float, isotropic: bool) -> tuple[float, float]:
    if isotropic:
        length = math.sqrt(a * a + b * b)
        ratio = t / length
        return (a * ratio, b * ratio) if length > t else (a, b)
    return min(max(a, -t), t), min(max(b, -t), t)


@compiled
def _project_backward(
    a: float, b: float, t: float, grad_a: float, grad_b: float, isotropic: bool
) -> tuple[float, float, float]:
    """The gradients of `_project` for ``a``, ``b`` and ``t``."""
    zero = np.float32(0)
    if isotropic:
        length = math.sqrt(a * a + b * b)
        inverse = np.float32(1) / length
        a, b, ratio = a * inverse, b * inverse, t * inverse
        along = a * grad_a + b * grad_b
        turned = ratio * (grad_a - a * along), ratio * (grad_b - b * along), along
        return turned if length > t else (grad_a, grad_b, zero)
    clipped_a, clipped_b = grad_a if abs(a) > t else zero, grad_b if abs(b) > t else zero
    along = (clipped_a if a > 0 else -clipped_a) + (clipped_b if b > 0 else -clipped_b)
    return grad_a - clipped_a, grad_b - clipped_b, along


@compiled
def _differences(plane: Array, i: int, down: Array, across: Array) -> None:
    row, below, right = plane[i], plane[(i + 1) % len(plane)], plane[i, 1:]
    for j in range(len(row)):
        down[j] = below[j] - row[j]
    for j in range(len(right)):
        across[j] = right[j] - row[j]
    across[-1] = row[0] - row[-1]


@compiled
def _divergence(above: Array, down: Array, across: Array, out: Array) -> None:
    out[0] = above[0] - down[0] + across[-1] - across[0]
    above, down, right, out = above[1:], down[1:], across[1:], out[1:]
    for j in range(len(out)):
        out[j] = above[j] - down[j] + across[j] - right[j]


@compiled
def _penalised(i: int, extent: tuple[int, int]) -> tuple[np.int32, np.int32]:
    """How many of row ``i``'s vertical and horizontal differences count."""
    rows, columns = extent
    return np.int32(columns if i < rows - 1 else 0), np.int32(columns - 1 if i < rows else 0)


@compiled
def step(
    start: int,
    stop: int,
    x: Array,
    before: Array,
    old: Array,
    new: Array,
    alpha: Array,
    extent: tuple[int, int],
    isotropic: bool,
    after: Array,
    pull: Array,
) -> None:
    """Work on a range of rows, counted through all planes."""
    _, height, width = x.shape
    rows = np.empty((7, width), x.dtype)
    down, across, above, wa, wb = rows[0], rows[1], rows[2], rows[3], rows[4]
    zero = np.float32(0)
    for p in range(start // height, -(-stop // height)):
        first, last, rate = max(start - p * height, 0), min(stop - p * height, height), alpha[p]
        # The divergence needs the row above the range, which is another thread's to store.
        for row in range(first - 1, last):
            i = row % height
            out_a, out_b = (rows[5], rows[6]) if row < first else (after[0, p, i], after[1, p, i])
            qa, qb = before[0, p, i], before[1, p, i]
            t0, t1 = old[p, i % old.shape[1]], new[p, i % new.shape[1]]
            limit_a, limit_b = _penalised(i, extent)
            _differences(x[p], i, down, across)
            for j in range(width):
                on_a, on_b, a, b = np.int32(j) < limit_a, np.int32(j) < limit_b, qa[j], qb[j]
                ua, ub = _project(a if on_a else zero, b if on_b else zero, t0[j], isotropic)
                out_a[j], out_b[j] = a + rate * (down[j] - a + ua), b + rate * (across[j] - b + ub)
            for j in range(width):
                on_a, on_b, a, b = np.int32(j) < limit_a, np.int32(j) < limit_b, out_a[j], out_b[j]
                ua, ub = _project(a if on_a else zero, b if on_b else zero, t1[j], isotropic)
                wa[j], wb[j] = a - ua - ua, b - ub - ub
            if row >= first:
                _divergence(above, wa, wb, pull[p, i])
            above, wa = wa, above


@compiled
def step_backward(
    start: int,
    stop: int,
    grad_after: Array,
    grad_pull: Array,
    before: Array,
    after: Array,
    old: Array,
    new: Array,
    alpha: Array,
    extent: tuple[int, int],
    isotropic: bool,
    grad_x: Array,
    grad_before: Array,
    grad_old: Array,
    grad_new: Array,
    grad_alpha: Array,
) -> None:
    """Work on a range of planes, adding to the gradients of the thresholds and of ``alpha``."""
    _, height, width = grad_pull.shape
    rows = np.zeros((6, width), grad_pull.dtype)
    down, across, above, ga, gb, unused = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    zero = np.float32(0)
    for p in range(start, stop):
        rate = alpha[p]
        for row in range(-1, height):
            i = row % height
            qa, qb, ra, rb = before[0, p, i], before[1, p, i], after[0, p, i], after[1, p, i]
            t0, t1 = old[p, i % old.shape[1]], new[p, i % new.shape[1]]
            sum_new = unused if row < 0 else grad_new[p, i % new.shape[1]]
            in_a, in_b = grad_after[0, p, i], grad_after[1, p, i]
            limit_a, limit_b = _penalised(i, extent)
            _differences(grad_pull[p], i, down, across)
            for j in range(width):
                on_a, on_b, a, b = np.int32(j) < limit_a, np.int32(j) < limit_b, ra[j], rb[j]
                a, b, da, db = a if on_a else zero, b if on_b else zero, down[j], across[j]
                ja, jb, jt = _project_backward(a, b, t1[j], da, db, isotropic)
                ja, jb = ja if on_a else zero, jb if on_b else zero
                ga[j], gb[j] = rate * (in_a[j] + da - ja - ja), rate * (in_b[j] + db - jb - jb)
                sum_new[j] -= jt + jt
            if row >= 0:
                out_a, out_b = grad_before[0, p, i], grad_before[1, p, i]
                sum_old = grad_old[p, i % old.shape[1]]
                keep = (np.float32(1) - rate) / rate
                for j in range(width):
                    on_a, on_b, a, b = np.int32(j) < limit_a, np.int32(j) < limit_b, qa[j], qb[j]
                    a, b, da, db = a if on_a else zero, b if on_b else zero, ga[j], gb[j]
                    ja, jb, jt = _project_backward(a, b, t0[j], da, db, isotropic)
                    out_a[j] = keep * da + (ja if on_a else zero)
                    out_b[j] = keep * db + (jb if on_b else zero)
                    sum_old[j] += jt
                total = zero
                for j in range(width):
                    total += ga[j] * (ra[j] - qa[j]) + gb[j] * (rb[j] - qb[j])
                grad_alpha[p] += total / (rate * rate)
                _divergence(above, ga, gb, grad_x[p, i])
            above, ga = ga, above
