"""The gradient of the solve for rho is ``⟨g, rhs - DᵀD x⟩``, with ``g`` the adjoint solution."""

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Value, count, simd


@compiled
def scale_and_dot(
    start: int, stop: int, g: Array, excess: Array, rho: Array, scaled: Array, dots: Array, _: Array
) -> None:
    """``rho g`` and ``⟨g, excess⟩``, for a range of planes."""
    for p in range(start, stop):
        for i in range(g.shape[1]):
            row, other, out, factor = g[p, i], excess[p, i], scaled[p, i], rho[p]
            total = factor - factor
            for j in range(len(row)):
                out[j] = factor * row[j]
                total += row[j] * other[j]
            dots[p] += total


@compiled
def subtract_laplacian(start: int, stop: int, rhs: Array, x: Array, out: Array, _: Array) -> None:
    """``rhs - DᵀD x``, for a range of rows, counted through all planes."""
    height, width = x.shape[1:]
    for index in range(start, stop):
        p, i = divmod(index, height)
        above, row, below = x[p, i - 1], x[p, i], x[p, i + 1 if i + 1 < height else 0]
        _subtract_row(rhs[p, i], above, row, below, out[p, i], width, width // LANES)


@simd
def _subtract_row(
    rhs: Memory,
    above: Memory,
    row: Memory,
    below: Memory,
    out: Memory,
    width: Value,
    vectors: Value,
) -> None:
    for k in count(vectors):
        j, end = k * LANES, k * LANES + LANES
        here, before = row.load(j), (k * 0).less(j, j, width) - 1
        left = row.item(before).shuffle(here, range(LANES - 1, 2 * LANES - 1))
        right = here.shuffle(row.item(end.less(width, end, 0)), range(1, LANES + 1))
        rough = (here - left) + (here - right) + (here - above.load(j)) + (here - below.load(j))
        out.store(j, rhs.load(j) - rough)
