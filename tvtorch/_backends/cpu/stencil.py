"""The step of any norm of small filters on the CPU, and its backward, each in one pass.

With ``u(q, levels)`` what the prox takes off::

    after = before + alpha (D x - before + u(before, old))
    rhs = Dᵀ(after - 2 u(after, new))

Images are ``(B, C, depth, H, W)``. A line is a row, counted through the depth. States are
``(B, lines, components, padded W)``, and levels ``(B, groups, lines, 2, padded W)``. Where an
array that is only read has one entry along a leading axis, that serves all. `stencil_calls` has the
tables that describe ``D``.

``Dᵀ`` adds each line's part to its neighbours. So a call takes every second band of lines, and
those are too far apart to meet.
"""

from typing import Any

from tvtorch._backends.cpu import stencil_rows as rows
from tvtorch._backends.cpu.runtime import Array, compiled, entry, inlined
from tvtorch._backends.cpu.simd import LANES

# The rows of scratch before those for the sources and the components.
WORK_ROWS = 6


@compiled
def step(
    start: int,
    stop: int,
    x: Array,
    before: Array,
    old: Array,
    new: Array,
    alpha: Array,
    weights: Array,
    table: Any,
    bands: Array,
    after: Array,
    rhs: Array,
    scratch: Array,
) -> None:
    """Work on a range of the bands of all images, adding to the rhs. It may work in place."""
    height, length, stride, pad = x.shape[3], after.shape[3] // LANES, table.stride, table.pad
    squares, ratios, slopes = scratch, scratch[stride:], scratch[2 * stride :]
    sources = scratch[WORK_ROWS * stride :]
    fluxes = sources[len(table.sources) * stride :]
    for index in range(start, stop):
        p, band = divmod(index, len(bands))
        for line in range(bands[band, 0], bands[band, 1]):
            k, i = divmod(line, height)
            q, state = entry(entry(before, p), line), after[p, line]
            _gather(sources, x[p], k, i, table)
            for g in range(len(table.groups) - 1):
                members = range(table.groups[g], table.groups[g + 1])
                for m in members:
                    rows.add_squares(length, squares, q[m], _masks(table, m, k, i)[0])
                rows.take_ratios(length, ratios, squares, _levels(old, p, g, line)[0])
                for m in members:
                    _filter(length, slopes, sources, weights[0], table, m)
                    mask, live = _masks(table, m, k, i)
                    rows.advance(
                        length, alpha[p], state[m], squares, q[m], slopes, ratios, mask, live
                    )
                rows.take_ratios(length, ratios, squares, _levels(new, p, g, line)[0])
                for m in members:
                    flux = fluxes[m * stride :]
                    rows.reflect(length, flux[pad:], state[m], ratios, _masks(table, m, k, i)[0])
                    _wrap(flux, x.shape[4], table)
            _scatter(length, rhs[p], k, i, slopes, fluxes, weights[1], table)


@compiled
def step_backward(
    start: int,
    stop: int,
    grad_rhs: Array,
    grad_after: Array,
    x: Array,
    before: Array,
    after: Array,
    old: Array,
    new: Array,
    alpha: Array,
    weights: Array,
    table: Any,
    bands: Array,
    grad_x: Array,
    grad_before: Array,
    grad_old: Array,
    grad_new: Array,
    grad_alpha: Array,
    grad_weights: Array,
    scratch: Array,
) -> None:
    """All gradients but the state's are added to. Those that lines share have one for each band.

    ``x`` has no images unless the weights need their gradient.
    """
    height, width = grad_rhs.shape[3:]
    length, stride, pad, two = after.shape[3] // LANES, table.stride, table.pad, x.dtype.type(2)
    squares, ratios, spare = scratch, scratch[stride:], scratch[2 * stride :]
    dots, bends, own = scratch[3 * stride :], scratch[4 * stride :], scratch[5 * stride :]
    sources = scratch[WORK_ROWS * stride :]
    fluxes = sources[len(table.sources) * stride :]
    pixels, slopes = fluxes[after.shape[2] * stride :], (ratios, bends, squares, dots)
    for index in range(start, stop):
        p, band = divmod(index, len(bands))
        slot = bands[band, 2]
        moved, sums = grad_alpha[p, slot], grad_weights[p, slot]
        for line in range(bands[band, 0], bands[band, 1]):
            k, i = divmod(line, height)
            q, state = entry(entry(before, p), line), after[p, line]
            direct = entry(entry(grad_after, p), line)
            _gather(sources, grad_rhs[p], k, i, table)
            if len(x):
                _gather(pixels, x[p], k, i, table)
            for g in range(len(table.groups) - 1):
                members = range(table.groups[g], table.groups[g + 1])
                for m in members:
                    grad, mask = fluxes[m * stride + pad :], _masks(table, m, k, i)[0]
                    _filter(length, grad, sources, weights[0], table, m)
                    rows.add_products(length, squares, dots, state[m], grad, mask)
                rows.take_slopes(
                    length, -two, *(slopes + _with_sums(new, grad_new, p, g, line, slot))
                )
                for m in members:
                    grad, (mask, live) = fluxes[m * stride + pad :], _masks(table, m, k, i)
                    if len(x):
                        rows.reflect(length, own, state[m], ratios, mask)
                        _correlate(length, own, sources, sums, table, m)
                    rows.through_new(
                        length, grad, moved, direct[m], q[m], state[m], ratios, bends, mask, live
                    )
                    rows.add_products(length, squares, dots, q[m], grad, mask)
                levels = _with_sums(old, grad_old, p, g, line, slot)
                rows.take_slopes(length, alpha[p], *(slopes + levels))
                for m in members:
                    grad, (mask, live) = fluxes[m * stride + pad :], _masks(table, m, k, i)
                    result = grad_before[p, line, m]
                    rows.through_old(
                        length, alpha[p], grad, result, q[m], ratios, bends, mask, live
                    )
                    if len(x):
                        for j in range(width):
                            own[j] = grad[j]
                        _correlate(length, own, pixels, sums, table, m)
                    _wrap(fluxes[m * stride :], width, table)
            _scatter(length, grad_x[p], k, i, spare, fluxes, weights[1], table)


@inlined
def _levels(levels: Array, p: int, g: int, line: int) -> tuple[Array]:
    return (entry(entry(entry(levels, p), g), line),)


@inlined
def _with_sums(
    levels: Array, grads: Array, p: int, g: int, line: int, slot: int
) -> tuple[Array, Array]:
    at = line if levels.shape[2] > 1 else slot
    return _levels(levels, p, g, line)[0], entry(grads[p], g)[at]


@inlined
def _masks(table: Any, m: int, k: int, i: int) -> tuple[Array, Array]:
    """Where a component is penalised in this line, and where it exists."""
    limits = table.limits[m]
    inside = limits[0] <= k < limits[1] and limits[2] <= i < limits[3]
    mask = table.masks[limits[4] if inside else 0]
    return mask, mask if table.closed else table.masks[1]


@inlined
def _round(index: int, side: int) -> int:
    return index if 0 <= index < side else index % side


@inlined
def _wrap(padded: Array, width: int, table: Any) -> None:
    """Continue a row round its ends, as far as the filters reach."""
    first, end = table.pad, table.pad + width
    for j in range(table.reach):
        padded[first - 1 - j], padded[end + j] = padded[end - 1 - j], padded[first + j]


@inlined
def _gather(sources: Array, x: Array, k: int, i: int, table: Any) -> None:
    """The rows of one image that a line's filters read."""
    depth, height, width = x.shape[1:]
    for s in range(len(table.sources)):
        place, padded = table.sources[s], sources[s * table.stride :]
        row = x[place[0], _round(k + place[1], depth), _round(i + place[2], height)]
        inner = padded[table.pad :]
        for j in range(width):
            inner[j] = row[j]
        _wrap(padded, width, table)


@inlined
def _scatter(
    length: int, out: Array, k: int, i: int, room: Array, fluxes: Array, weights: Array, table: Any
) -> None:
    """Add ``Dᵀ`` of a line's components to the rows that they came from."""
    depth, height, width = out.shape[1:]
    for s in range(len(table.sources)):
        place, first = table.sources[s], table.starts_back[s]
        taps = table.starts_back[s + 1] - first
        rows.mix(length, room, fluxes, table.offsets_back[first:], weights[first:], taps)
        row = out[place[0], _round(k + place[1], depth), _round(i + place[2], height)]
        for j in range(width):
            row[j] += room[j]


@inlined
def _filter(length: int, out: Array, sources: Array, weights: Array, table: Any, m: int) -> None:
    first = table.starts[m]
    taps = table.starts[m + 1] - first
    rows.mix(length, out, sources, table.offsets[first:], weights[first:], taps)


@inlined
def _correlate(length: int, row: Array, sources: Array, sums: Array, table: Any, m: int) -> None:
    first = table.starts[m]
    taps = table.starts[m + 1] - first
    rows.correlate(length, row, sources, table.offsets[first:], sums[first:], taps)
