"""The step of any pointwise term on the CPU, and its backward.

With ``z = (q + rhs) / 2``::

    q = q + alpha (gx - z)
    rhs = 2 prox(q) - q

The prox has three coefficients. For a data term they are ``y``, the step size, which is negative
where the pixel is clipped, and the background of photon noise. For a box they are the bounds, and a
threshold on ``|x|``. Arrays are ``(planes, H, W)`` with ``W`` at least 8, but a coefficient may
have one plane or row.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu.calls import arrays, output
from tvtorch._backends.cpu.runtime import Array, compiled, entry, inlined
from tvtorch._backends.cpu.simd import Memory, Value, cases, simd, vectors
from tvtorch._backends.cpu.threads import parallel

KINDS = ("gaussian", "poisson", "impulse", "box")


def step(kind: str, in_place: bool, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    """The new ``q`` and rhs, from ``gx``, the old ones, the coefficients and ``alpha``."""
    inputs = arrays(*tensors)
    after, rhs = (old if in_place else output(None, "", old) for old in inputs[1:3])
    planes, height, width = rhs.shape
    parallel(
        _rows, planes * height, rhs.size, *inputs, KINDS.index(kind), after, rhs, scratch=width
    )
    return torch.from_numpy(after), torch.from_numpy(rhs)


def step_backward(kind: str, wanted: Sequence[bool], *tensors: Tensor) -> list[Tensor | None]:
    """The gradients for ``gx``, the old state, and each coefficient that is wanted.

    The tensors are the gradients of the new state and of the rhs, which is in it but also goes to
    the solve, and then the new ``q``, the coefficients and ``alpha``.
    """
    inputs = arrays(*tensors)
    (planes, _, width), dtype = inputs[0].shape, inputs[0].dtype
    grads = [output(None, "", inputs[2]) for _ in range(3)]
    pairs = zip(inputs[4:7], wanted, strict=True)
    grads += [np.zeros((planes * on, *given.shape[1:]), dtype) for given, on in pairs]
    arguments = *inputs, KINDS.index(kind) + len(KINDS) * any(wanted), *grads
    parallel(_rows_backward, planes, inputs[2].size, *arguments, scratch=3 * width)
    return [torch.from_numpy(grad) if len(grad) else None for grad in grads]


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(2, 16, 16, dtype=dtype, device="cpu")
    step("box", False, *[image] * 6, image[:, 0, 0])


def warm_up_gradients(dtype: torch.dtype) -> None:
    image = torch.ones(2, 16, 16, dtype=dtype, device="cpu")
    step_backward("box", [True] * 3, *[image] * 7, image[:, 0, 0])


def _prox(kind: int, q: Value, a: Value, b: Value, c: Value) -> list[Value]:
    """``z``, and its derivatives by ``q`` and by each coefficient. LLVM drops the unused."""
    zero, one = q.constant(0), q.constant(1)
    if kind == 3:
        soft = q - q.maximum(-c).minimum(c)
        low, high = soft.less(a, one, 0), b.less(soft, one, 0)
        free = q.maximum(-q).less(c, zero, one - low - high)
        return [soft.maximum(a).minimum(b), free, low, high, q.less(zero, free, -free)]
    size = b.maximum(-b)
    if kind == 0:
        rest = 1 / (size + 1)
        found = [q + size * rest * (a - q), rest, size * rest, (a - q) * rest * rest, zero]
    elif kind == 1:
        middle = (q + c - size) * 0.5
        root = (middle * middle + size * (a + c)).maximum(zero).sqrt()
        half = zero.less(root, 0.5 / root, 0)
        slope, to_y = middle * half + 0.5, size * half
        counted = middle + root - c, slope, to_y, (a + c) * half - slope, slope + to_y - 1
        pairs = zip(counted, (q, one, zero, zero, zero), strict=True)
        found = [zero.less(size, value, free) for value, free in pairs]
    else:
        up, down = size.less(q - a, one, 0), size.less(a - q, one, 0)
        found = [q - (q - a).maximum(-size).minimum(size), up + down, one - up - down]
        found += [down - up, zero]
    found[3] = b.less(zero, -found[3], found[3])
    above = b.less(zero, q - found[0], 0)
    pairs = zip(found, (q, one, zero, zero, zero), strict=True)
    return [zero.less(above, free, value) for value, free in pairs]


@simd
def _row(kind: Value, width: Value, alpha: Value, *rows: Memory) -> None:
    gx, before, old, a, b, c, after, rhs, room = rows
    # The last vector overlaps the one before, so nothing is written over until all is read.
    for j, _ in vectors(width):
        q = before.load(j)
        room.store(j, q + alpha * (gx.load(j) - (q + old.load(j)) * 0.5))
    for case in cases(kind, range(len(KINDS))):
        for j, _ in vectors(width):
            q = room.load(j)
            after.store(j, q)
            rhs.store(j, _prox(case, q, a.load(j), b.load(j), c.load(j))[0] * 2 - q)


@simd
def _row_backward(kind: Value, width: Value, alpha: Value, *rows: Memory) -> None:
    """The later kinds also leave the coefficients' gradients in ``room``, one after another."""
    grad_after, grad_kept, grad_rhs, after, a, b, c, grad_gx, grad_before, grad_old, room = rows
    for case in cases(kind, range(2 * len(KINDS))):
        for j, _ in vectors(width):
            values = [row.load(j) for row in (after, a, b, c)]
            incoming = grad_kept.load(j) + grad_rhs.load(j)
            _, slope, *others = _prox(case % len(KINDS), *values)
            g = grad_after.load(j) + incoming * (slope * 2 - 1)
            grad_gx.store(j, alpha * g)
            grad_before.store(j, g - alpha * g * 0.5)
            grad_old.store(j, alpha * g * -0.5)
            for n, other in enumerate(others if case >= len(KINDS) else ()):
                room.store(width * n + j, incoming * other * 2)


@inlined
def _lines(p: int, i: int, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    return entry(entry(a, p), i), entry(entry(b, p), i), entry(entry(c, p), i)


@compiled
def _rows(
    start: int,
    stop: int,
    gx: Array,
    before: Array,
    old: Array,
    a: Array,
    b: Array,
    c: Array,
    alpha: Array,
    kind: int,
    after: Array,
    rhs: Array,
    room: Array,
) -> None:
    """Work on a range of rows, counted through all planes."""
    height, width = gx.shape[1:]
    for row in range(start, stop):
        p, i = divmod(row, height)
        given, results = (gx[p, i], before[p, i], old[p, i]), (after[p, i], rhs[p, i], room)
        _row(kind, width, alpha[p], *(given + _lines(p, i, a, b, c) + results))


@compiled
def _rows_backward(
    start: int,
    stop: int,
    grad_after: Array,
    grad_kept: Array,
    grad_rhs: Array,
    after: Array,
    a: Array,
    b: Array,
    c: Array,
    alpha: Array,
    kind: int,
    grad_gx: Array,
    grad_before: Array,
    grad_old: Array,
    grad_a: Array,
    grad_b: Array,
    grad_c: Array,
    room: Array,
) -> None:
    """Work on a range of planes, adding to those of the coefficients' gradients that have any."""
    height, width = after.shape[1:]
    for p in range(start, stop):
        for i in range(height):
            given = grad_after[p, i], grad_kept[p, i], grad_rhs[p, i], after[p, i]
            results = grad_gx[p, i], grad_before[p, i], grad_old[p, i], room
            _row_backward(kind, width, alpha[p], *(given + _lines(p, i, a, b, c) + results))
            for n, sums in enumerate((grad_a, grad_b, grad_c)):
                if len(sums):
                    total, part = entry(sums[p], i), room[n * width :]
                    for j in range(width):
                        total[j] += part[j]
