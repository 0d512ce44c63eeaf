"""A grid of kernels with few taps that are not 0, such as a shake's, applied tap by tap.

The FFT of a small cell's patch is mostly margin, so on a fine grid this is many times as fast.
A row of pixels lies in a *band* between two rows of kernels. Those have nearly the same taps, so
they are blended first, and each tap is applied once.

Both kernels work on a range of blocks of `ROWS` rows, counted through all planes, and add to
``out``. The image that is blurred has a margin, so no tap wraps round.

``bands`` has each row's band, and ``shares`` the weights of its upper and lower kernels. ``across``
is each column of cells' weight at every pixel, and ``columns`` the first and the last but one where
that is not 0. ``starts`` is ``(bands, columns, h + 1)``: where each row of taps begins in
``offsets`` and ``values``. The latter, like the shares, are pairs.
"""

from collections.abc import Callable, Iterator

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import WIDE, Memory, Total, Value, cases, count, wide_simd

ROWS = 32
# The sums of so many vectors stay in registers.
_VECTORS = 10


@compiled
def blur(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    offsets: Array,
    values: Array,
    starts: Array,
    bands: Array,
    shares: Array,
    columns: Array,
    across: Array,
    _: Array,
) -> None:
    for index in range(start, stop):
        p, top, bottom = _block(index, out.shape[1])
        for b in range(len(columns)):
            j, width = columns[b, 0], columns[b, 1] - columns[b, 0]
            for i in range(top, bottom):
                first, end = starts[bands[i], b, 0], starts[bands[i], b, -1]
                images = out[p, i, j:], x[p, i, j:], width
                taps = offsets[first:], values[first:], end - first
                _gather(*(images + taps + (shares[i], across[b, j:])))


@compiled
def spread(
    start: int,
    stop: int,
    y: Array,
    out: Array,
    offsets: Array,
    values: Array,
    starts: Array,
    bands: Array,
    shares: Array,
    columns: Array,
    across: Array,
    tap_rows: Array,
    margin: int,
    stride: int,
    room: Array,
) -> None:
    """The adjoint. ``room`` takes a column's weighted pixels, with zeros between their rows."""
    height = starts.shape[2] - 1
    for index in range(start, stop):
        p, top, bottom = _block(index, out.shape[1])
        origin = top - (height - 1)
        for b in range(len(columns)):
            j, width = columns[b, 0], columns[b, 1] - columns[b, 0]
            for i in range(max(origin, 0), min(bottom, y.shape[1])):
                line = room[(i - origin) * stride + margin :]
                pixels, weights, rest = y[p, i, j:], across[b, j:], line[width:]
                for n in range(width):
                    line[n] = weights[n] * pixels[n]
                for n in range(stride - width):
                    rest[n] = 0
            for row in range(top, bottom):
                highest = row - (height - 1)
                low, last = max(highest, 0), min(row + 1, y.shape[1])
                images = out[p, row, j:], room[(row - top) * stride :], width + margin
                while low < last:
                    high = low + 1
                    while high < last and bands[high] == bands[low]:
                        high += 1
                    own = starts[bands[low], b]
                    first, end = own[low - highest], own[high - highest]
                    taps = offsets[first:], values[first:], end - first, shares
                    _scatter(*(images + taps + (tap_rows[first:], highest)))
                    low = high


@compiled
def _block(index: int, height: int) -> tuple[int, int, int]:
    """Its plane, its first row and its last but one."""
    plane, block = divmod(index, -(-height // ROWS))
    return plane, block * ROWS, min((block + 1) * ROWS, height)


def _sums(
    x: Memory, width: Value, offsets: Memory, taps: Value, weight: Callable[[Value], Value]
) -> Iterator[tuple[Value, Value]]:
    """The start ``j`` of each vector in a row, and ``Σₜ weight(t) · x[j + offsets[t]]``."""
    vectors = (width + (WIDE - 1)) // WIDE
    parts = (vectors + (_VECTORS - 1)) // _VECTORS
    for part in count(parts):
        first, end = vectors * part // parts, vectors * (part + 1) // parts
        for size in cases(end - first, range(1, _VECTORS + 1)):
            totals = {k * WIDE: Total(x.constant(0)) for k in range(size)}
            for t in count(taps):
                at, value = offsets.item(t) + first * WIDE, weight(t)
                for j, total in totals.items():
                    total.add(value * x.load(at + j))
            for j, total in totals.items():
                yield first * WIDE + j, total.value


def _blend(values: Memory, tap: Value, shares: Memory, row: Value) -> Value:
    upper, lower = (values.item(tap * 2 + k) * shares.item(row * 2 + k) for k in range(2))
    return upper + lower


@wide_simd
def _gather(
    out: Memory,
    x: Memory,
    width: Value,
    offsets: Memory,
    values: Memory,
    taps: Value,
    shares: Memory,
    across: Memory,
) -> None:
    row = taps.constant(0)
    for j, total in _sums(x, width, offsets, taps, lambda t: _blend(values, t, shares, row)):
        out.store(j, out.load(j) + across.load(j) * total)


@wide_simd
def _scatter(
    out: Memory,
    y: Memory,
    width: Value,
    offsets: Memory,
    values: Memory,
    taps: Value,
    shares: Memory,
    tap_rows: Memory,
    highest: Value,
) -> None:
    """Each tap has the shares of the row that it reads."""

    def weight(t: Value) -> Value:
        return _blend(values, t, shares, highest + tap_rows.item(t))

    for j, total in _sums(y, width, offsets, taps, weight):
        out.store(j, out.load(j) + total)
