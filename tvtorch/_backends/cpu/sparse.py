"""A grid of kernels with few taps that are not 0, such as a shake's, applied tap by tap.

The FFT of a small cell's patch is mostly margin, so on a fine grid this is many times as fast.
Both kernels work on a range of blocks of `ROWS` rows, counted through all planes, and add to
``out``. The image that is blurred has a margin, so no tap wraps round.

``down`` and ``across`` are each cell's weights at every pixel, and ``rows`` and ``columns`` the
first and the last but one where those are not 0. ``starts`` is ``(rows, columns, h + 1)``: where
each row of each kernel begins in ``offsets`` and ``values``.
"""

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Total, Value, count, simd

ROWS = 8


@compiled
def blur(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    offsets: Array,
    values: Array,
    starts: Array,
    rows: Array,
    columns: Array,
    down: Array,
    across: Array,
    _: Array,
) -> None:
    for index in range(start, stop):
        p, block = divmod(index, out.shape[1] // ROWS)
        i = block * ROWS
        for a in range(len(rows)):
            for b in range(len(columns) if rows[a, 0] - ROWS < i < rows[a, 1] else 0):
                j, first = columns[b, 0], starts[a, b, 0]
                images = out[p, i, j:], out.shape[2], x[p, i, j:], x.shape[2], columns[b, 1] - j
                taps = offsets[first:], values[first:], starts[a, b, -1] - first
                _add_taps(*(images + taps + (down[a, i:], across[b, j:])))


@compiled
def spread(
    start: int,
    stop: int,
    y: Array,
    out: Array,
    offsets: Array,
    values: Array,
    starts: Array,
    rows: Array,
    columns: Array,
    down: Array,
    across: Array,
    ones: Array,
    margin: int,
    stride: int,
    room: Array,
) -> None:
    """The adjoint. ``room`` takes a cell's weighted pixels, after a margin of zeros in each row."""
    height = starts.shape[2] - 1
    for index in range(start, stop):
        p, block = divmod(index, out.shape[1] // ROWS)
        top = block * ROWS - (height - 1)
        for a in range(len(rows)):
            low, high = max(rows[a, 0] - top - ROWS + 1, 0), min(rows[a, 1] - top, height)
            for b in range(len(columns) if low < high else 0):
                j, width = columns[b, 0], columns[b, 1] - columns[b, 0]
                first, end = starts[a, b, low], starts[a, b, high]
                if first == end:
                    continue
                for r in range(offsets[first] // stride, offsets[end - 1] // stride + ROWS):
                    line, i = room[r * stride + margin :], min(max(top + r, 0), y.shape[1] - 1)
                    gain = down[a, i] if i == top + r else down.dtype.type(0)
                    pixels, weights, rest = y[p, i, j:], across[b, j:], line[width:]
                    for n in range(width):
                        line[n] = gain * weights[n] * pixels[n]
                    for n in range(margin + LANES):
                        rest[n] = 0
                images = out[p, block * ROWS, j:], out.shape[2], room, stride, width + margin
                taps = offsets[first:], values[first:], end - first
                _add_taps(*(images + taps + (ones, ones)))


@simd
def _add_taps(
    out: Memory,
    out_stride: Value,
    x: Memory,
    stride: Value,
    width: Value,
    offsets: Memory,
    values: Memory,
    taps: Value,
    down: Memory,
    across: Memory,
) -> None:
    """``out[i, j] += down[i] · across[j] · Σₜ values[t] · x[i, j + offsets[t]]``."""
    for vector in count((width + (LANES - 1)) // LANES):
        j, totals = vector * LANES, [Total(out.constant(0)) for _ in range(ROWS)]
        for t in count(taps):
            at, value = offsets.item(t) + j, values.item(t)
            for i, total in enumerate(totals):
                total.add(value * x.load(stride * i + at))
        for i, total in enumerate(totals):
            at, weights = out_stride * i + j, down.item(j.constant(i)) * across.load(j)
            out.store(at, out.load(at) + weights * total.value)
