"""What `stencil` does to single rows. A length counts whole vectors, and a stride numbers.

A group's ``levels`` are a row of steps and then a row of limits. Of a group's vector ``q``, the
prox takes off ``q · step / max(|q|, limit)``, and only a component's ``mask`` counts in that.
"""

from collections.abc import Iterator

from tvtorch._backends.cpu.simd import LANES, Memory, Total, Value, count, simd

# So many vectors have sums of their own, which hides the latency of each.
BLOCK = 4


def _places(length: Value) -> Iterator[Value]:
    return (k * LANES for k in count(length))


def _blocks(length: Value) -> Iterator[Value]:
    return (k * (BLOCK * LANES) for k in count((length + (BLOCK - 1)) // BLOCK))


@simd
def mix(
    length: Value, out: Memory, rows: Memory, offsets: Memory, weights: Memory, taps: Value
) -> None:
    """``out[j] = Σₜ weights[t] · rows[offsets[t] + j]``, in whole blocks."""
    for j in _blocks(length):
        totals = [Total(out.constant(0)) for _ in range(BLOCK)]
        for t in count(taps):
            at, weight = offsets.item(t) + j, weights.item(t)
            for k, total in enumerate(totals):
                total.add(weight * rows.load(at + k * LANES))
        for k, total in enumerate(totals):
            out.store(j + k * LANES, total.value)


@simd
def correlate(
    length: Value, row: Memory, rows: Memory, offsets: Memory, sums: Memory, taps: Value
) -> None:
    """Add the gradient of each weight of `mix` to a vector of ``sums``."""
    for t in count(taps):
        at, totals = offsets.item(t), [Total(row.constant(0)) for _ in range(BLOCK)]
        for j in _blocks(length):
            for k, total in enumerate(totals):
                total.add(row.load(j + k * LANES) * rows.load(at + j + k * LANES))
        sums.store(t * LANES, sum((total.value for total in totals), sums.load(t * LANES)))


@simd
def add_squares(length: Value, squares: Memory, q: Memory, mask: Memory) -> None:
    for j in _places(length):
        squares.store(j, squares.load(j) + q.load(j) * mask.load(j) * q.load(j))


@simd
def take_ratios(length: Value, ratios: Memory, squares: Memory, levels: Memory) -> None:
    """The share that the prox takes off. The squares go back to 0."""
    for j in _places(length):
        norm, limit = (squares.load(j) + 1e-36).sqrt(), levels.load(length * LANES + j)
        ratios.store(j, levels.load(j) / norm.maximum(limit))
        squares.store(j, squares.constant(0))


@simd
def advance(length: Value, alpha: Value, *rows: Memory) -> None:
    """A component's new ``q``, from its ``D x``."""
    after, squares, before, slopes, ratios, mask, live = rows
    for j in _places(length):
        q, on = before.load(j), mask.load(j)
        q = q + alpha * (live.load(j) * slopes.load(j) - q + q * on * ratios.load(j))
        after.store(j, q)
        squares.store(j, squares.load(j) + q * on * q)


@simd
def reflect(length: Value, out: Memory, q: Memory, ratios: Memory, mask: Memory) -> None:
    """``2z - q``."""
    for j in _places(length):
        out.store(j, q.load(j) - q.load(j) * mask.load(j) * ratios.load(j) * 2)


@simd
def add_products(
    length: Value, squares: Memory, dots: Memory, q: Memory, grad: Memory, mask: Memory
) -> None:
    for j in _places(length):
        counted = q.load(j) * mask.load(j)
        squares.store(j, squares.load(j) + counted * counted)
        dots.store(j, dots.load(j) + counted * grad.load(j))


@simd
def take_slopes(length: Value, factor: Value, *rows: Memory) -> None:
    """What is taken off has the Jacobian ``ratio (I - q qᵀ/|q|²)``, or within the limit ``ratio``.

    So its gradient is ``ratio (grad - bend · q)``. The squares and the dots go back to 0, and the
    levels' gradients, times the factor, are added to ``sums``.
    """
    ratios, bends, squares, dots, levels, sums = rows
    for j in _places(length):
        second = length * LANES + j
        norm, limit = (squares.load(j) + 1e-36).sqrt(), levels.load(second)
        inverse = 1 / norm.maximum(limit)
        ratio, along = levels.load(j) * inverse, dots.load(j) * inverse
        ratios.store(j, ratio)
        bends.store(j, limit.less(norm, along * inverse, 0))
        sums.store(j, sums.load(j) + factor * along)
        within = limit.less(norm, along.constant(0), along * ratio)
        sums.store(second, sums.load(second) - factor * within)
        squares.store(j, squares.constant(0))
        dots.store(j, dots.constant(0))


@simd
def through_new(length: Value, *rows: Memory) -> None:
    """``grad`` comes as the gradient of ``2z - q``, and leaves as all that of the new ``q``."""
    grad, moved, grad_after, before, after, ratios, bends, mask, live = rows
    for j in _places(length):
        q, g = after.load(j), grad.load(j) * live.load(j)
        g = grad_after.load(j) + g - mask.load(j) * ratios.load(j) * (g - bends.load(j) * q) * 2
        grad.store(j, g)
        moved.store(j, moved.load(j) + g * (q - before.load(j)))


@simd
def through_old(length: Value, alpha: Value, *rows: Memory) -> None:
    """``grad`` comes as the gradient of the new ``q``, and leaves as that of ``D x``."""
    grad, grad_before, before, ratios, bends, mask, live = rows
    for j in _places(length):
        g = grad.load(j)
        taken = mask.load(j) * ratios.load(j) * (g - bends.load(j) * before.load(j))
        grad_before.store(j, g + alpha * (taken - g))
        grad.store(j, alpha * g * live.load(j))
