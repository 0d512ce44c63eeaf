"""Blur that varies across the frame, on the CPU: banded factors, and the patches of a grid."""

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Total, Value, count, simd, vectors

# So many rows share each load of a factor's taps.
ROWS = 4


@compiled
def banded(
    start: int, stop: int, x: Array, down: Array, across: Array, out: Array, scratch: Array
) -> None:
    """Work on a range of groups of rows, counted through all planes.

    ``down`` is ``(groups, taps + ROWS - 1, ROWS)``, for the rows that a group reads, and ``across``
    is ``(vectors, taps, LANES)``. Both wrap round. ``out`` has whole groups of rows.
    """
    (height, width), (groups, span, _), taps = x.shape[1:], down.shape, across.shape[1]
    reach, stride = taps // 2, width + taps
    for index in range(start, stop):
        p, group = divmod(index, groups)
        first = (group * ROWS - (span - ROWS) // 2) % height
        _down(x[p], first, height, width, down[group], span, scratch[reach:], stride)
        for row in range(ROWS):
            line = scratch[row * stride :]
            for j in range(reach):
                line[j], line[reach + width + j] = line[width + j], line[reach + j]
        _across(scratch, stride, width, across, taps, out[p, group * ROWS])


@simd
def _down(
    x: Memory,
    first: Value,
    height: Value,
    width: Value,
    taps: Memory,
    span: Value,
    out: Memory,
    stride: Value,
) -> None:
    for j, _ in vectors((width + 1) // 2):
        # Both halves of the row at once, so that eight sums hide the latency of each.
        places = j, j + width // 2
        totals = [[Total(x.constant(0)) for _ in places] for _ in range(ROWS)]
        for t in count(span):
            i = (first + t).less(height, first + t, first + t - height)
            values = [x.load(i * width + at) for at in places]
            for row, pair in enumerate(totals):
                for total, value in zip(pair, values, strict=True):
                    total.add(taps.item(t * ROWS + row) * value)
        for row, pair in enumerate(totals):
            for total, at in zip(pair, places, strict=True):
                out.store(stride * row + at, total.value)


@simd
def _across(
    lines: Memory, stride: Value, width: Value, taps: Memory, number: Value, out: Memory
) -> None:
    for j, repeated in vectors(width):
        totals = [Total(out.constant(0)) for _ in range(ROWS)]
        for t in count(number):
            weights = taps.load((j + repeated) * number + t * LANES)
            for row, total in enumerate(totals):
                total.add(weights * lines.load(stride * row + j + t))
        for row, total in enumerate(totals):
            out.store(width * row + j, total.value)


@compiled
def move_patches(
    start: int,
    stop: int,
    image: Array,
    patches: Array,
    rows: Array,
    columns: Array,
    runs: Array,
    down: Array,
    across: Array,
    paste: bool,
    _: Array,
) -> None:
    """Cut weighted patches, or ``paste`` them, for a range of the image's rows in all planes.

    Patches are ``(planes, rows, columns, h, w)``. ``rows`` and ``columns`` give the pixel of each
    place in a cell, and ``runs`` where a cell's columns are those of the image, in order.
    """
    height = image.shape[1]
    for index in range(start if paste else stop, stop):
        line = image[index // height, index % height]
        for j in range(len(line)):
            line[j] = 0
    for p in range(start // height, -(-stop // height)):
        for a in range(rows.shape[0]):
            for i in range(rows.shape[1]):
                if start <= p * height + rows[a, i] < stop:
                    for b in range(len(columns)):
                        line, part = image[p, rows[a, i]], patches[p, a, b, i]
                        _move_row(line, part, columns[b], runs[b], down[a, i], across[b], paste)


@compiled
def _move_row(
    line: Array, part: Array, columns: Array, run: Array, gain: float, weights: Array, paste: bool
) -> None:
    first, end = run[0], run[1]
    pixels, inner, shares = line[columns[first] :], part[first:end], weights[first:end]
    if paste:
        for j in range(len(inner) if gain else 0):
            pixels[j] += gain * shares[j] * inner[j]
    else:
        for j in range(len(inner)):
            inner[j] = gain * shares[j] * pixels[j]
    for low, high in ((0, first), (end, len(part))):
        for j in range(low, high):
            if not paste:
                part[j] = gain * weights[j] * line[columns[j]]
            elif weights[j]:
                line[columns[j]] += gain * weights[j] * part[j]
