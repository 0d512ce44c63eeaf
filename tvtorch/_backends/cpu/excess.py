"""The gradient of the solve for rho is ``⟨g, rhs - DᵀD x⟩``, with ``g`` the adjoint solution."""

from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.simd import LANES, Memory, Value, simd, vectors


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
    """``rhs - DᵀD x``, for a range of the rows of ``(B, depth, H, W)``."""
    depth, height, width = x.shape[1:]
    for index in range(start, stop):
        (p, k), i = divmod(index // height, depth), index % height
        given, row, result = rhs[p, k, i], x[p, k, i], out[p, k, i]
        above, below = x[p, k, i - 1], x[p, k, i + 1 if i + 1 < height else 0]
        if depth == 1:
            _subtract_row(given, row, result, width, above, below)
        else:
            behind, beyond = x[p, k - 1, i], x[p, k + 1 if k + 1 < depth else 0, i]
            _subtract_row(given, row, result, width, above, below, behind, beyond)


@simd
def _subtract_row(rhs: Memory, row: Memory, out: Memory, width: Value, *neighbours: Memory) -> None:
    for j, _ in vectors(width):
        here, before, end = row.load(j), (j * 0).less(j, j, width) - 1, j + LANES
        left = row.item(before).shuffle(here, range(LANES - 1, 2 * LANES - 1))
        right = here.shuffle(row.item(end.less(width, end, 0)), range(1, LANES + 1))
        rough = sum((here - other.load(j) for other in neighbours), (here - left) + (here - right))
        out.store(j, rhs.load(j) - rough)


@compiled
def dot(start: int, stop: int, a: Array, b: Array, dots: Array, _: Array) -> None:
    """``⟨a, b⟩``, for a range of rows."""
    for i in range(start, stop):
        first, second, total = a[i], b[i], a.dtype.type(0)
        for j in range(len(first)):
            total += first[j] * second[j]
        dots[i] = total
