"""The TV term's step on the CPU, and its backward, each in one pass over the planes.

With ``P(q, t)`` the projection on the ball of radius ``t``, so that ``u = P`` and ``z = q - P``:

    after = before + alpha (D x - before + P(before, old))
    rhs = Dᵀ(after - 2 P(after, new))

Both directions take differences of an image, work pointwise, and take the divergence of the result.
States are ``(2, planes, H, W)`` and thresholds ``(planes, H or 1, W)``, with ``W`` at least 8.
Differences are penalised within ``extent``, and one above the side takes in those that wrap round.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from operator import add, mul, sub
from typing import Any

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Value, cases, leading_vectors, simd, vectors

SCRATCH_ROWS = 8
# The forward step works on bands of this many rows.
BAND = 32
_BLANK = 2  # Beside 0 and 1 for isotropy, the case of a state that is all 0.
Field = list[Value]  # A vector of each component.


def _right(row: Memory, j: Value, width: Value) -> Value:
    end = j + LANES
    return row.load(j).shuffle(row.item(end.less(width, end, 0)), range(1, LANES + 1))


def _differences(row: Memory, neighbours: Sequence[Memory], j: Value, right: Value) -> Field:
    """The last neighbour is the row itself, one place on, which ``right`` has."""
    return [value - row.load(j) for value in (*_loaded(neighbours[:-1], j), right)]


def _dot(a: Field, b: Field) -> Value:
    return reduce(add, map(mul, a, b))


def _loaded(rows: Sequence[Memory], j: Value) -> Field:
    return [row.load(j) for row in rows]


def _store(rows: Sequence[Memory], j: Value, field: Field, last_at: int = 0) -> None:
    for row, value in zip(rows[:-1], field[:-1], strict=True):
        row.store(j, value)
    rows[-1].store(j + last_at, field[-1])


def _project(q: Field, masks: Field, t: Value, isotropic: int) -> Field:
    """A stored `DeconvNet` amplifies the last bit, so it depends on the order of these sums."""
    q = list(map(mul, q, masks))
    if isotropic:
        ratio = t / (_dot(q, q) + 1e-36).sqrt().maximum(t)
        return [part * ratio for part in q]
    return [part.maximum(-t).minimum(t) for part in q]


def _project_backward(
    q: Field, masks: Field, t: Value, grads: Field, isotropic: int
) -> tuple[Field, Value]:
    """The gradients of `_project` for ``q`` and for ``t``."""
    q = list(map(mul, q, masks))
    if isotropic:
        length = _dot(q, q).sqrt()
        inverse = 1 / length
        units, ratio = [part * inverse for part in q], t * inverse
        along = _dot(units, grads)
        pairs = zip(units, grads, strict=True)
        to_q = [t.less(length, ratio * (g - unit * along), g) for unit, g in pairs]
        return list(map(mul, to_q, masks)), t.less(length, along, 0)
    ups = [t.less(part, g, 0) for part, g in zip(q, grads, strict=True)]
    downs = [t.less(-part, g, 0) for part, g in zip(q, grads, strict=True)]
    to_q = list(map(sub, grads, map(add, ups, downs)))
    return list(map(mul, to_q, masks)), reduce(add, map(sub, ups, downs))


def _grouped(rows: Sequence[Memory], groups: int) -> list[Sequence[Memory]]:
    size = len(rows) // groups
    return [rows[i : i + size] for i in range(0, len(rows), size)]


@simd
def step_row(
    kind: Value,
    is_blank: Value,
    width: Value,
    alpha: Value,
    x: Memory,
    old: Memory,
    new: Memory,
    *rows: Memory,
) -> None:
    """Each group of rows has one for each component. The last flux is stored one place on."""
    neighbours, masks, before, after, flux = _grouped(rows, 5)

    def moved(j: Value, right: Value, case: int) -> Field:
        d = _differences(x, neighbours, j, right)
        if case == _BLANK:
            return [alpha * part for part in d]
        q = _loaded(before, j)
        u = _project(q, _loaded(masks, j), old.load(j), case)
        return [a + alpha * (b - a + c) for a, b, c in zip(q, d, u, strict=True)]

    for case in cases(kind.maximum(is_blank * _BLANK), (0, 1, _BLANK)):
        # The last vector may overlap the one before, which in place would be written already.
        last = width - LANES
        end = moved(last, _right(x, last, width), case)
        for j in leading_vectors(width):
            _store(after, j, moved(j, x.load(j + 1), case))
        _store(after, last, end)
    # In one loop, the second root and division would wait for the first.
    for isotropic in cases(kind, (0, 1)):
        for j in chain(leading_vectors(width), [width - LANES]):
            neighbours[0].prefetch(j + width)
            for row in after:
                row.prefetch(j + width)
            q = _loaded(after, j)
            u = _project(q, _loaded(masks, j), new.load(j), isotropic)
            _store(flux, j, [a - b * 2 for a, b in zip(q, u, strict=True)], 1)


@simd
def step_row_backward(kind: Value, width: Value, alpha: Value, *rows: Memory) -> None:
    """The first three rows are as in `step_row`, and the last three are sums to add to."""
    (grad_rhs, old, new), sums = rows[:3], rows[-3:]
    neighbours, masks, before, after, grad_after, grad_before, flux = _grouped(rows[3:-3], 7)
    for isotropic in cases(kind, (0, 1)):
        for j, repeated in vectors(width):
            on = _loaded(masks, j)
            d = _differences(grad_rhs, neighbours, j, _right(grad_rhs, j, width))
            q, r, direct = _loaded(before, j), _loaded(after, j), _loaded(grad_after, j)
            through, to_new = _project_backward(r, on, new.load(j), d, isotropic)
            g = [a + b - c * 2 for a, b, c in zip(direct, d, through, strict=True)]
            h = [alpha * part for part in g]
            through, to_old = _project_backward(q, on, old.load(j), h, isotropic)
            _store(grad_before, j, list(map(add, map(sub, g, h), through)))
            _store(flux, j, h, 1)
            parts = to_old, to_new * -2, _dot(g, list(map(sub, r, q)))
            for total, part in zip(sums, parts, strict=True):
                total.store(j, total.load(j) + part.without_first(repeated))


@simd
def divergence(width: Value, above: Memory, down: Memory, across: Memory, out: Memory) -> None:
    """``across`` starts with the element that wraps round, and so is one longer."""
    for j in chain(leading_vectors(width), [width - LANES]):
        out.store(j, above.load(j) - down.load(j) + across.load(j) - across.load(j + 1))


@compiled
def work_rows(scratch: Array, width: int, columns: int) -> tuple[tuple[Array, ...], ...]:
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
    """Of one plane: row ``i``, its thresholds, its neighbours and its masks."""
    below = x[i + 1 if i + 1 < len(x) else 0]
    on_a, on_b = masks[1] if i < rows - 1 else masks[0], masks[2] if i < rows else masks[0]
    return x[i], old[min(i, len(old) - 1)], new[min(i, len(new) - 1)], below, x[i], on_a, on_b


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

    ``before`` may be one row of zeros, or ``after`` itself. So a band cannot read the state above
    it, and leaves in ``seams`` what its last row owes the divergence of the next.
    """
    (height, width), bands = x.shape[1:], seams.shape[1]
    masks, (above, down, across, _, _) = work_rows(scratch, width, extent[1])
    is_blank = int(before.shape[2] < height)
    for index in range(start, stop):
        p, band = divmod(index, bands)
        for j in range(width):
            above[j] = 0
        for i in range(band * BAND, min((band + 1) * BAND, height)):
            given = _surroundings(x[p], old[p], new[p], masks, i, extent[0])
            k = min(i, before.shape[2] - 1)
            states = before[0, p, k], before[1, p, k], after[0, p, i], after[1, p, i]
            step_row(isotropic, is_blank, width, alpha[p], *(given + states + (down, across)))
            across[0] = across[width]
            divergence(width, above, down, across, rhs[p, i])
            above, down = down, above
        seam = seams[p, (band + 1) % bands]
        for j in range(width):
            seam[j] = above[j]


@compiled
def join(start: int, stop: int, rhs: Array, seams: Array, rows: int, _: Array) -> None:
    for p in range(start, stop):
        for band in range(seams.shape[1]):
            row, seam = rhs[p, band * rows], seams[p, band]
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
    masks, (above, down, across, spare, moved) = work_rows(scratch, width, extent[1])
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
            step_row_backward(
                isotropic, width, alpha[p], *(given + states + grads + (down, across) + sums)
            )
            if row >= 0:
                across[0] = across[width]
                divergence(width, above, down, across, grad_x[p, i])
            above, down = down, above
        for j in range(width):
            grad_alpha[p] += moved[j] / alpha[p]
            moved[j] = 0
