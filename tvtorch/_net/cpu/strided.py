"""A network's strided convolutions on the CPU, as matrix products that add to their output.

With the channels last, the pixels under one row of a filter are one run of numbers. Images are
``(N, H, W, channels)``. Results are ``(N, H, phases, W, channels)``, with the channels in whole
panels: a transposed convolution writes a phase for each row of its filter.
"""

from itertools import product
from typing import Any

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import WIDE, Memory, Total, Value, count, wide_simd
from tvtorch._backends.cpu.threads import parallel
from tvtorch._net.cpu.winograd import GROUP, PANEL

_LINE = 16


def add(image: Array, filters: Array, bias: Array, stride: int, result: Array) -> None:
    """Correlate with ``(phases, panels, rows, run, PANEL)`` filters, whose runs are even."""
    lines = result.shape[0] * result.shape[1]
    parallel(_add, lines, result.size, image, filters, bias, stride, result)


@compiled
def _add(
    start: int,
    stop: int,
    image: Array,
    filters: Array,
    bias: Array,
    stride: int,
    result: Array,
    _: Array,
) -> None:
    height, phases, width, channels = result.shape[1:]
    panels, rows, run = filters.shape[1:4]
    layout = image[0, 0].size, stride * image.shape[3], rows, run, width, channels
    for line in range(start, stop):
        n, i = divmod(line, height)
        for first in range(0, width, GROUP):
            for phase in range(phases):
                for panel in range(panels):
                    source, out = image[n, stride * i], result[n, i, phase]
                    _add_group(source, filters[phase, panel], bias, out, first, panel, *layout)


@wide_simd
def _add_group(image: Memory, matrix: Memory, bias: Memory, out: Memory, *numbers: Any) -> None:
    first, panel, pitch, step, rows, run, width, channels = numbers
    # A group that passes the end of the row repeats its last pixel.
    pixels: list[Value] = [(first + t).minimum(width - 1) for t in range(GROUP)]
    cells = list(product(range(GROUP), range(0, PANEL, WIDE)))
    places = {(t, k): pixels[t] * channels + panel * PANEL + k for t, k in cells}
    totals = {cell: Total(bias.load(panel * PANEL + cell[1])) for cell in cells}
    # The next group's memory is asked for meanwhile, a cache line at a time.
    for t in range(GROUP):
        out.prefetch(places[t, 0] + channels * GROUP)
    following = (first + GROUP) * step + panel * (run // 2) * _LINE
    for row in count(rows):
        for pair in count(run // 2):
            image.prefetch(following + row * pitch + pair * _LINE)
            for c, (t, k) in product((pair * 2, pair * 2 + 1), cells):
                value = image.item(row * pitch + pixels[t] * step + c)
                totals[t, k].add(value * matrix.load((row * run + c) * PANEL + k))
    sums = {cell: out.load(places[cell]) + totals[cell].value for cell in cells}
    for cell in cells:
        out.store(places[cell], sums[cell])
