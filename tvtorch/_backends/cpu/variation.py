"""The TV term's step on the CPU, and its backward, each in one pass over the planes.

With ``P(q, t)`` the projection on the ball of radius ``t``, so that ``u = P`` and ``z = q - P``:

    after = before + alpha (D x - before + P(before, old))
    rhs = Dᵀ(after - 2 P(after, new))

Both directions take differences of an image, work pointwise, and take the divergence of the result.
States are ``(2, planes, H, W)`` and thresholds ``(planes, H or 1, W)``, with ``W`` at least 8.
Differences are penalised within ``extent``, and one above the side takes in those that wrap round.
"""

from collections.abc import Iterator
from typing import Any

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Value, cases, count, simd

SCRATCH_ROWS = 8
# The forward step works on bands of this many rows.
BAND = 32
Pair = tuple[Value, Value]


def _vectors(width: Value) -> Iterator[Pair]:
    """Each vector's start, and how many lanes it repeats: the last one ends with the row."""
    for k in count((width + (LANES - 1)) // LANES):
        j = (k * LANES).minimum(width - LANES)
        yield j, k * LANES - j


def _differences(row: Memory, below: Memory, j: Value, width: Value) -> Pair:
    here, end = row.load(j), j + LANES
    right = here.shuffle(row.item(end.less(width, end, 0)), range(1, LANES + 1))
    return below.load(j) - here, right - here


def _project(a: Value, b: Value, t: Value, isotropic: int) -> Pair:
    if isotropic:
        ratio = t / (a * a + b * b + 1e-36).sqrt().maximum(t)
        return a * ratio, b * ratio
    return a.maximum(-t).minimum(t), b.maximum(-t).minimum(t)


def _project_backward(
    a: Value, b: Value, t: Value, grad_a: Value, grad_b: Value, isotropic: int
) -> tuple[Value, Value, Value]:
    """The gradients of `_project` for ``a``, ``b`` and ``t``."""
    if isotropic:
        length = (a * a + b * b).sqrt()
        inverse = 1 / length
        a, b, ratio = a * inverse, b * inverse, t * inverse
        along = a * grad_a + b * grad_b
        return (
            t.less(length, ratio * (grad_a - a * along), grad_a),
            t.less(length, ratio * (grad_b - b * along), grad_b),
            t.less(length, along, 0),
        )
    up_a, down_a = t.less(a, grad_a, 0), t.less(-a, grad_a, 0)
    up_b, down_b = t.less(b, grad_b, 0), t.less(-b, grad_b, 0)
    return grad_a - up_a - down_a, grad_b - up_b - down_b, up_a - down_a + up_b - down_b


@simd
def _step_row(kind: Value, width: Value, alpha: Value, *rows: Any) -> None:
    x, below, old, new, on_a, on_b, in_a, in_b, out_a, out_b, next_a, next_b, down, across = rows
    for isotropic in cases(kind, (0, 1)):
        for j, _ in _vectors(width):
            (da, db), a, b = _differences(x, below, j, width), in_a.load(j), in_b.load(j)
            ua, ub = _project(a * on_a.load(j), b * on_b.load(j), old.load(j), isotropic)
            next_a.store(j, a + alpha * (da - a + ua))
            next_b.store(j, b + alpha * (db - b + ub))
        # In one loop, the second root and division would wait for the first.
        for j, _ in _vectors(width):
            a, b = next_a.load(j), next_b.load(j)
            out_a.store(j, a)
            out_b.store(j, b)
            ua, ub = _project(a * on_a.load(j), b * on_b.load(j), new.load(j), isotropic)
            down.store(j, a - ua * 2)
            across.store(j + 1, b - ub * 2)


@simd
def _step_row_backward(kind: Value, width: Value, alpha: Value, *rows: Any) -> None:
    grad_rhs, below, old, new, on_a, on_b, before_a, before_b, after_a, after_b = rows[:10]
    in_a, in_b, out_a, out_b, sum_old, sum_new, sum_alpha, down, across = rows[10:]
    for isotropic in cases(kind, (0, 1)):
        for j, repeated in _vectors(width):
            ma, mb, (da, db) = on_a.load(j), on_b.load(j), _differences(grad_rhs, below, j, width)
            qa, qb, ra, rb = before_a.load(j), before_b.load(j), after_a.load(j), after_b.load(j)
            ja, jb, to_new = _project_backward(ra * ma, rb * mb, new.load(j), da, db, isotropic)
            ga, gb = in_a.load(j) + da - ja * ma * 2, in_b.load(j) + db - jb * mb * 2
            ha, hb = alpha * ga, alpha * gb
            ja, jb, to_old = _project_backward(qa * ma, qb * mb, old.load(j), ha, hb, isotropic)
            out_a.store(j, ga - ha + ja * ma)
            out_b.store(j, gb - hb + jb * mb)
            down.store(j, ha)
            across.store(j + 1, hb)
            to_alpha = ga * (ra - qa) + gb * (rb - qb)
            for total, part in ((sum_old, to_old), (sum_new, to_new * -2), (sum_alpha, to_alpha)):
                total.store(j, total.load(j) + part.without_first(repeated))


@simd
def _divergence(width: Value, above: Memory, down: Memory, across: Memory, out: Memory) -> None:
    """``across`` starts with the element that wraps round, and so is one longer."""
    for j, _ in _vectors(width):
        out.store(j, above.load(j) - down.load(j) + across.load(j) - across.load(j + 1))


@compiled
def _rows(scratch: Array, width: int, columns: int) -> tuple[tuple[Array, ...], ...]:
    """Masks for no difference, vertical ones and horizontal ones; and five rows to work in."""
    n = width + LANES
    masks = scratch, scratch[n:], scratch[2 * n :]
    for j in range(width):
        masks[1][j], masks[2][j] = j < columns, j < columns - 1
    rest = scratch[3 * n :]
    return masks, (rest, rest[n:], rest[2 * n :], rest[3 * n :], rest[4 * n :])


@compiled
def _surroundings(
    x: Array, old: Array, new: Array, masks: Any, i: int, rows: int
) -> tuple[Array, ...]:
    """Of one plane: row ``i`` and the next, its thresholds, and its masks."""
    below = x[i + 1 if i + 1 < len(x) else 0]
    on_a, on_b = masks[1] if i < rows - 1 else masks[0], masks[2] if i < rows else masks[0]
    return x[i], below, old[min(i, len(old) - 1)], new[min(i, len(new) - 1)], on_a, on_b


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
    isotropic: int,
    after: Array,
    rhs: Array,
    seams: Array,
    scratch: Array,
) -> None:
    """Work on a range of bands, counted through all planes. `join` has to follow.

    ``before`` may be one row for all, or ``after`` itself. So a band cannot read the state above
    it, and leaves in ``seams`` what its last row owes the divergence of the next.
    """
    (height, width), bands = x.shape[1:], seams.shape[1]
    masks, (above, down, across, next_a, next_b) = _rows(scratch, width, extent[1])
    for index in range(start, stop):
        p, band = divmod(index, bands)
        for j in range(width):
            above[j] = 0
        for i in range(band * BAND, min((band + 1) * BAND, height)):
            given = _surroundings(x[p], old[p], new[p], masks, i, extent[0])
            k = min(i, before.shape[2] - 1)
            states = before[0, p, k], before[1, p, k], after[0, p, i], after[1, p, i]
            room = next_a, next_b, down, across
            _step_row(isotropic, width, alpha[p], *(given + states + room))
            across[0] = across[width]
            _divergence(width, above, down, across, rhs[p, i])
            above, down = down, above
        seam = seams[p, (band + 1) % bands]
        for j in range(width):
            seam[j] = above[j]


@compiled
def join(rhs: Array, seams: Array) -> None:
    for p in range(len(seams)):
        for band in range(seams.shape[1]):
            row, seam = rhs[p, band * BAND], seams[p, band]
            for j in range(len(row)):
                row[j] += seam[j]


@compiled
def step_backward(
    start: int,
    stop: int,
    grad_after: Array,
    grad_rhs: Array,
    before: Array,
    after: Array,
    old: Array,
    new: Array,
    alpha: Array,
    extent: tuple[int, int],
    isotropic: int,
    grad_x: Array,
    grad_before: Array,
    grad_old: Array,
    grad_new: Array,
    grad_alpha: Array,
    scratch: Array,
) -> None:
    """Work on a range of planes, adding to the gradients of the thresholds and of ``alpha``."""
    height, width = grad_rhs.shape[1:]
    masks, (above, down, across, spare, moved) = _rows(scratch, width, extent[1])
    for p in range(start, stop):
        for row in range(-1, height):
            i = row if row >= 0 else height - 1
            given = _surroundings(grad_rhs[p], old[p], new[p], masks, i, extent[0])
            states = before[0, p, i], before[1, p, i], after[0, p, i], after[1, p, i]
            grads = (
                grad_after[0, p, i],
                grad_after[1, p, i],
                grad_before[0, p, i],
                grad_before[1, p, i],
            )
            sums = (
                grad_old[p, min(i, old.shape[1] - 1)],
                grad_new[p, min(i, new.shape[1] - 1)],
                moved,
            )
            sums = sums if row >= 0 else (spare, spare, spare)
            _step_row_backward(
                isotropic, width, alpha[p], *(given + states + grads + sums + (down, across))
            )
            if row >= 0:
                across[0] = across[width]
                _divergence(width, above, down, across, grad_x[p, i])
            above, down = down, above
        for j in range(width):
            grad_alpha[p] += moved[j] / alpha[p]
            moved[j] = 0
