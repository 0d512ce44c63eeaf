"""A network's 3 × 3 convolutions on the CPU, by Winograd's F(4 × 4, 3 × 3).

A tile of 4 × 4 outputs takes 36 multiplications for each pair of channels, in place of 144: the
6 × 6 patch under it and the filter go to 36 *modes*, in each of which the channels are mixed by one
matrix. Images are ``(N, H, W, channels)``, with zeros outside, and channels in whole panels.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.simd import WIDE, Memory, Total, Value, count, wide_simd
from tvtorch._backends.cpu.threads import parallel

MODES = 36
# The sums for this many tiles and output channels are twelve vectors, which stay in registers.
PANEL = 16
GROUP = 12 * WIDE // PANEL
# The modes of this many tiles stay in cache while the filters stream past.
_CHUNK = 24
# Memory is asked for so many pixels before its turn. The processor cannot foresee so many rows.
_AHEAD = 16
FILTER_TO_MODES = (
    (1 / 4, 0, 0),
    (-1 / 6, -1 / 6, -1 / 6),
    (-1 / 6, 1 / 6, -1 / 6),
    (1 / 24, 1 / 12, 1 / 6),
    (1 / 24, -1 / 12, 1 / 6),
    (0, 0, 1),
)
Line = Sequence[Value]


def convolve(image: Array, filters: Array, bias: Array, shifts: Array) -> Array:
    """Correlate with ``(panels, MODES, channels, PANEL)`` filters, and add the bias.

    Unless the ``(N, channels)`` shifts are empty, it is ``relu(convolve(relu(image + shifts)))``.
    """
    result = empty((*image.shape[:3], len(bias)), image.dtype)
    room = MODES * (_CHUNK * (image.shape[3] + PANEL) + 2 * PANEL)
    arguments = image, filters, bias, shifts, result
    parallel(_convolve, -(-_tiles(image) // _CHUNK), image.size, *arguments, scratch=room)
    return result


def modes(image: Array, gradient: bool) -> Array:
    """Those of a convolution's input, or of its output's gradient: ``(MODES, tiles, channels)``."""
    result = empty((MODES, _tiles(image) + 1, image.shape[3]), image.dtype)
    parallel(_modes, _tiles(image), image.size, image, gradient, result)
    # The spare tile keeps the modes from competing for one place in the cache.
    return result[:, :-1]


@compiled
def _tiles(image: Array) -> int:
    return image.shape[0] * -(-image.shape[1] // 4) * -(-image.shape[2] // 4)


@compiled
def _corner(tile: int, height: int, width: int) -> tuple[int, int, int]:
    """A tile's image, first row and first column."""
    rows, column = divmod(tile, -(-width // 4))
    n, row = divmod(rows, -(-height // 4))
    return n, 4 * row, 4 * column


@compiled
def _convolve(
    start: int,
    stop: int,
    image: Array,
    filters: Array,
    bias: Array,
    shifts: Array,
    result: Array,
    room: Array,
) -> None:
    _, height, width, channels = image.shape
    stride, mixed_stride = _CHUNK * channels + PANEL, _CHUNK * PANEL + PANEL
    mixed, floor = room[MODES * stride :], image.dtype.type(0 if len(shifts) else -math.inf)
    for first in range(start * _CHUNK, stop * _CHUNK, _CHUNK):
        tiles = min(_CHUNK, _tiles(image) - first)
        for t in range(tiles):
            n, i, j = _corner(first + t, height, width)
            out = room[t * channels :]
            if len(shifts):
                _split_patch(image[n], i, j, height, width, channels, out, stride, shifts[n])
            else:
                _split_patch(image[n], i, j, height, width, channels, out, stride)
        for panel in range(len(filters)):
            for mode in range(MODES):
                source, target = room[mode * stride :], mixed[mode * mixed_stride :]
                _mix(source, filters[panel, mode], channels, -(-tiles // GROUP), target)
            for t in range(tiles):
                n, i, j = _corner(first + t, height, width)
                place = result[n], i, j, height, width, len(bias)
                _join(
                    *place,
                    mixed[t * PANEL :],
                    mixed_stride,
                    bias,
                    panel * PANEL,
                    PANEL // WIDE,
                    floor,
                )


@compiled
def _modes(start: int, stop: int, image: Array, gradient: bool, result: Array, _: Array) -> None:
    height, width, channels = image.shape[1:]
    for tile in range(start, stop):
        n, i, j = _corner(tile, height, width)
        arguments = image[n], i, j, height, width, channels, result[0, tile], result[0].size
        if gradient:
            _split_gradient(*arguments)
        else:
            _split_patch(*arguments)


def _patch_to_modes(d: Line) -> Line:
    even, odd = d[4] - d[2] * 4, d[3] - d[1] * 4
    near, far = d[4] - d[2], d[3] - d[1]
    ends = near - (d[2] - d[0]) * 4, d[5] - d[3] - far * 4
    return ends[0], even + odd, even - odd, near + far * 2, near - far * 2, ends[1]


def _modes_to_tile(m: Line) -> Line:
    a, b, c, d = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return m[0] + a + c, b + d * 2, a + c * 4, b + d * 8 + m[5]


def _tile_to_modes(y: Line) -> Line:
    """The transpose of `_modes_to_tile`."""
    a, b, c, d = y[0] + y[2], y[1] + y[3], y[0] + y[2] * 4, y[1] + y[3] * 4
    return y[0], a + b, a - b, c + d * 2, c - d * 2, y[3]


def _both_ways(transform: Callable[[Line], Line], rows: Sequence[Line]) -> list[Value]:
    """Transform a square along each axis, and list it row by row."""
    columns = [transform(column) for column in zip(*map(transform, rows), strict=True)]
    return [value for row in zip(*columns, strict=True) for value in row]


def _at_least(value: Value, floor: Value) -> Value:
    """NaN stays NaN, as in torch's relu."""
    return floor.maximum(value)


def _splitter(transform: Callable[[Line], Line], reach: range) -> Callable[..., None]:
    def split(image: Memory, i: Value, j: Value, height: Value, width: Value, *rest: Any) -> None:
        channels, out, stride, *shifts = rest

        def along(first: Value, side: Value) -> list[tuple[Value, Value]]:
            """Each pixel's nearest index inside the image, and 1 if that is its own or else 0."""
            wanted, zero = [first + k for k in reach], side * 0
            inside = [k.less(side, zero.less(k + 1, image.constant(1), 0), 0) for k in wanted]
            nearest = [k.maximum(zero).minimum(side - 1) for k in wanted]
            return list(zip(nearest, inside, strict=True))

        def load(pixel: Value, channel: Value) -> Value:
            value = image.load(pixel + channel)
            return (
                _at_least(value + shifts[0].load(channel), image.constant(0)) if shifts else value
            )

        pixels = [
            [((row * width + column) * channels, a * b) for column, b in along(j, width)]
            for row, a in along(i, height)
        ]
        for vector in count(channels // WIDE):
            for row, column in product(pixels, range(4)):
                image.prefetch(row[column][0] + channels * _AHEAD + vector * WIDE)
            square = [[load(at, vector * WIDE) * on for at, on in row] for row in pixels]
            for mode, value in enumerate(_both_ways(transform, square)):
                out.store(stride * mode + vector * WIDE, value)

    return wide_simd(split)


_split_patch = _splitter(_patch_to_modes, range(-1, 5))
_split_gradient = _splitter(_tile_to_modes, range(4))


@wide_simd
def _mix(tiles: Memory, matrix: Memory, channels: Value, groups: Value, out: Memory) -> None:
    """Multiply each tile's channels by a ``(channels, PANEL)`` matrix."""
    for group in count(groups):
        cells = list(product(range(GROUP), range(0, PANEL, WIDE)))
        totals = {cell: Total(out.constant(0)) for cell in cells}
        for pair in count(channels // 2):
            for c, (t, k) in product((pair * 2, pair * 2 + 1), cells):
                value = tiles.item((group * GROUP + t) * channels + c)
                totals[t, k].add(value * matrix.load(c * PANEL + k))
        for (t, k), total in totals.items():
            out.store((group * GROUP + t) * PANEL + k, total.value)


@wide_simd
def _join(image: Memory, i: Value, j: Value, height: Value, width: Value, *rest: Any) -> None:
    channels, mixed, stride, bias, first, vectors, floor = rest
    for vector in count(vectors):
        lane = vector * WIDE
        square = [[mixed.load(stride * (6 * a + b) + lane) for b in range(6)] for a in range(6)]
        tile = zip(product(range(4), repeat=2), _both_ways(_modes_to_tile, square), strict=True)
        offset = bias.load(first + lane)
        # A pixel beyond the edge goes to the last one inside, whose own value then replaces it.
        for (a, b), value in reversed(list(tile)):
            pixel = (i + a).minimum(height - 1) * width + (j + b).minimum(width - 1)
            image.prefetch((pixel + _AHEAD) * channels + first + lane)
            image.store(pixel * channels + first + lane, _at_least(value + offset, floor))
