"""The TV term's step on volumes, and its backward. `variation` has the formulas and the rows' work.

Images are ``(B, depth, H, W)``, states ``(3, B, depth, H, W)``, and thresholds may have one slice
or row. Threads take bands of slices, and `variation.join` has to follow.
"""

from typing import Any

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.variation import divergence, step_row, step_row_backward, work_rows

BAND = 8


@compiled
def step(
    start: int,
    stop: int,
    x: Array,
    before: Array,
    old: Array,
    new: Array,
    alpha: Array,
    extent: tuple[int, int, int],
    isotropic: int,
    after: Array,
    rhs: Array,
    seams: Array,
    scratch: Array,
) -> None:
    """Work on a range of bands. ``before`` may be one row of zeros, or ``after`` itself."""
    (depth, height, width), bands = x.shape[1:], seams.shape[1]
    masks, (above, down, across, deep, _) = work_rows(scratch, width, extent[2])
    is_blank = int(before.shape[3] < height)
    for index in range(start, stop):
        p, band = divmod(index, bands)
        behind = seams[p, (band + 1) % bands]
        for k in range(band * BAND, min((band + 1) * BAND, depth)):
            _clear(above, width)
            for i in range(height):
                given = _surroundings(x[p], old[p], new[p], masks, k, i, extent)
                states = _field(before, p, k, i) + _field(after, p, k, i)
                rows = given + states + (deep, down, across)
                step_row(isotropic, is_blank, width, alpha[p], *rows)
                _diverge(above, deep, down, across, behind[i], k % BAND > 0, rhs[p, k, i])
                above, down = down, above
            _add(rhs[p, k, 0], above)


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
    extent: tuple[int, int, int],
    isotropic: int,
    grad_x: Array,
    grad_before: Array,
    grad_old: Array,
    grad_new: Array,
    grad_alpha: Array,
    seams: Array,
    scratch: Array,
) -> None:
    """Work on a range of bands. The last three gradients are added to, and have every slice."""
    (depth, height, width), bands = grad_rhs.shape[1:], seams.shape[1]
    masks, (above, down, across, deep, _) = work_rows(scratch, width, extent[2])
    for index in range(start, stop):
        p, band = divmod(index, bands)
        behind = seams[p, (band + 1) % bands]
        for k in range(band * BAND, min((band + 1) * BAND, depth)):
            _clear(above, width)
            for i in range(height):
                given = _surroundings(grad_rhs[p], old[p], new[p], masks, k, i, extent)
                states = _field(before, p, k, i) + _field(after, p, k, i)
                grads = _field(grad_after, p, k, i) + _field(grad_before, p, k, i)
                sums = grad_old[p][_at(grad_old, k, i)], grad_new[p][_at(grad_new, k, i)]
                rows = given + states + grads + (deep, down, across) + sums + (grad_alpha[p, k],)
                step_row_backward(isotropic, width, alpha[p], *rows)
                _diverge(above, deep, down, across, behind[i], k % BAND > 0, grad_x[p, k, i])
                above, down = down, above
            _add(grad_x[p, k, 0], above)


@compiled
def _at(volumes: Array, k: int, i: int) -> tuple[int, int]:
    """The slice and row, in an array that may have only one."""
    return min(k, volumes.shape[-3] - 1), min(i, volumes.shape[-2] - 1)


@compiled
def _field(field: Array, p: int, k: int, i: int) -> tuple[Array, Array, Array]:
    k, i = _at(field, k, i)
    return field[0, p, k, i], field[1, p, k, i], field[2, p, k, i]


@compiled
def _surroundings(
    x: Array, old: Array, new: Array, masks: Any, k: int, i: int, extent: tuple[int, int, int]
) -> tuple[Array, ...]:
    """Of one volume: a row, its thresholds, its neighbours and its masks."""
    beyond, below = x[k + 1 if k + 1 < len(x) else 0, i], x[k, i + 1 if i + 1 < x.shape[1] else 0]
    slices, rows = extent[0] - k, extent[1] - i
    on_deep = masks[1] if slices > 1 and rows > 0 else masks[0]
    on_down = masks[1] if slices > 0 and rows > 1 else masks[0]
    on_across = masks[2] if slices > 0 and rows > 0 else masks[0]
    thresholds = old[_at(old, k, i)], new[_at(new, k, i)]
    return x[k, i], *thresholds, beyond, below, x[k, i], on_deep, on_down, on_across


@compiled
def _diverge(
    above: Array, deep: Array, down: Array, across: Array, behind: Array, follows: bool, out: Array
) -> None:
    """``behind`` has the deep flux of the last slice, if this one ``follows`` it, and gets ours."""
    across[0] = across[len(out)]
    divergence(len(out), above, down, across, out)
    if not follows:
        _clear(behind, len(out))
    for j in range(len(out)):
        out[j] += behind[j] - deep[j]
        behind[j] = deep[j]


@compiled
def _clear(row: Array, width: int) -> None:
    for j in range(width):
        row[j] = 0


@compiled
def _add(row: Array, other: Array) -> None:
    for j in range(len(row)):
        row[j] += other[j]
