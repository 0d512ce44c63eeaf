"""The TV term's step in Triton, and its backward, for planes or volumes.

The formulas are those of `portable.variation_step`. A program takes a block of one plane's pixels.
A divergence needs the field at the pixel before along each axis, which is computed again, so that
no program waits for another. Planes have a depth of 1, and their first component is left out.
"""

# Triton reads annotations as the types of its own language, and has none for pointers.
# ruff: noqa: ANN001, ANN202
# mypy: ignore-errors

import triton
import triton.language as tl


@triton.jit
def _place(sides, block: tl.constexpr):
    """This program's pixels, and which of them exist."""
    depth, height, width = sides
    index = tl.program_id(0) % tl.cdiv(depth * height * width, block) * block + tl.arange(0, block)
    inside = index < depth * height * width
    index = tl.where(inside, index, 0)
    return (index // (height * width), index // width % height, index % width), inside


@triton.jit
def _plane(sides, block: tl.constexpr):
    return (tl.program_id(0) // tl.cdiv(sides[0] * sides[1] * sides[2], block)).to(tl.int64)


@triton.jit
def _moved(at, sides, axis: tl.constexpr, step: tl.constexpr):
    k, i, j = at
    if axis == 0:
        k = (k + sides[0] + step) % sides[0]
    elif axis == 1:
        i = (i + sides[1] + step) % sides[1]
    else:
        j = (j + sides[2] + step) % sides[2]
    return k, i, j


@triton.jit
def _offset(at, sides):
    return (at[0] * sides[1] + at[1]) * sides[2] + at[2]


@triton.jit
def _differences(image, at, sides, ndim: tl.constexpr):
    here = tl.load(image + _offset(at, sides))
    deep = here * 0
    if ndim == 3:
        deep = tl.load(image + _offset(_moved(at, sides, 0, 1), sides)) - here
    down = tl.load(image + _offset(_moved(at, sides, 1, 1), sides)) - here
    return deep, down, tl.load(image + _offset(_moved(at, sides, 2, 1), sides)) - here


@triton.jit
def _load(field, stride, ndim: tl.constexpr):
    down, across = tl.load(field + (ndim - 2) * stride), tl.load(field + (ndim - 1) * stride)
    deep = down * 0
    if ndim == 3:
        deep = tl.load(field)
    return deep, down, across


@triton.jit
def _store(field, stride, values, inside, ndim: tl.constexpr):
    if ndim == 3:
        tl.store(field, values[0], inside)
    tl.store(field + (ndim - 2) * stride, values[1], inside)
    tl.store(field + (ndim - 1) * stride, values[2], inside)


@triton.jit
def _threshold(levels, at, counts, width):
    """``counts`` is the depth and height that the thresholds have, each 1 or the image's."""
    return tl.load(levels + (at[0] % counts[0] * counts[1] + at[1] % counts[1]) * width + at[2])


@triton.jit
def _counted(q, at, extent):
    within = (at[0] < extent[0]) & (at[1] < extent[1]) & (at[2] < extent[2])
    return (
        tl.where(within & (at[0] < extent[0] - 1), q[0], 0),
        tl.where(within & (at[1] < extent[1] - 1), q[1], 0),
        tl.where(within & (at[2] < extent[2] - 1), q[2], 0),
    )


@triton.jit
def _added(a, factor, b):
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@triton.jit
def _dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def _projected(q, t, isotropic: tl.constexpr):
    if isotropic:
        ratio = t / tl.maximum(tl.sqrt(_dot(q, q) + 1e-36), t)
        a, b, c = q[0] * ratio, q[1] * ratio, q[2] * ratio
    else:
        a = tl.minimum(tl.maximum(q[0], -t), t)
        b = tl.minimum(tl.maximum(q[1], -t), t)
        c = tl.minimum(tl.maximum(q[2], -t), t)
    return a, b, c


@triton.jit
def _clipped_backward(q, t, grad):
    return tl.where(tl.abs(q) > t, 0, grad), tl.where(q > t, grad, tl.where(q < -t, -grad, 0))


@triton.jit
def _projected_backward(q, t, grad, isotropic: tl.constexpr):
    """The gradients of `_projected`, for ``q`` and for the threshold."""
    if isotropic:
        outside = _dot(q, q) > t * t
        inverse = 1 / tl.sqrt(tl.where(outside, _dot(q, q), 1))
        along = tl.where(outside, _dot(q, grad) * inverse, 0)
        ratio, rest = tl.where(outside, t * inverse, 1), _added(grad, -along * inverse, q)
        a, b, c = ratio * rest[0], ratio * rest[1], ratio * rest[2]
    else:
        a, first = _clipped_backward(q[0], t, grad[0])
        b, second = _clipped_backward(q[1], t, grad[1])
        c, third = _clipped_backward(q[2], t, grad[2])
        along = first + second + third
    return (a, b, c), along


@triton.jit
def _advanced(at, arrays, rate, layout, ndim: tl.constexpr, isotropic: tl.constexpr):
    """The new state at these pixels, and its reflection."""
    x, before, old, new = arrays
    sides, extent, old_counts, new_counts, stride = layout
    q = _load(before + _offset(at, sides), stride, ndim)
    u = _projected(_counted(q, at, extent), _threshold(old, at, old_counts, sides[2]), isotropic)
    q = _added(q, rate, _added(_added(_differences(x, at, sides, ndim), -1, q), 1, u))
    u = _projected(_counted(q, at, extent), _threshold(new, at, new_counts, sides[2]), isotropic)
    return q, _added(q, -2, u)


@triton.jit
def step(
    x,
    before,
    old,
    new,
    alpha,
    after,
    rhs,
    planes,
    sides,
    extent,
    old_counts,
    new_counts,
    ndim: tl.constexpr,
    isotropic: tl.constexpr,
    block: tl.constexpr,
):
    p, pixels = _plane(sides, block), sides[0] * sides[1] * sides[2]
    at, inside = _place(sides, block)
    old += p * old_counts[0] * old_counts[1] * sides[2]
    new += p * new_counts[0] * new_counts[1] * sides[2]
    arrays, rate = (x + p * pixels, before + p * pixels, old, new), tl.load(alpha + p)
    stride = (p * 0 + planes) * pixels
    layout = sides, extent, old_counts, new_counts, stride
    q, r = _advanced(at, arrays, rate, layout, ndim, isotropic)
    total = -r[0] - r[1] - r[2]
    for axis in tl.static_range(3 - ndim, 3):
        _, behind = _advanced(_moved(at, sides, axis, -1), arrays, rate, layout, ndim, isotropic)
        total += behind[axis]
    _store(after + p * pixels + _offset(at, sides), stride, q, inside, ndim)
    tl.store(rhs + p * pixels + _offset(at, sides), total, inside)


@triton.jit
def _returned(at, arrays, layout, ndim: tl.constexpr, isotropic: tl.constexpr):
    """The whole gradient of the new state at these pixels, and that of the new threshold."""
    grad_after, grad_rhs, after, new = arrays
    sides, extent, counts, stride = layout
    incoming = _differences(grad_rhs, at, sides, ndim)
    q = _counted(_load(after + _offset(at, sides), stride, ndim), at, extent)
    through, along = _projected_backward(
        q, _threshold(new, at, counts, sides[2]), incoming, isotropic
    )
    g = _added(_load(grad_after + _offset(at, sides), stride, ndim), 1, incoming)
    return _added(g, -2, _counted(through, at, extent)), -2 * along


@triton.jit
def step_backward(
    grad_after,
    grad_rhs,
    before,
    after,
    old,
    new,
    alpha,
    grad_x,
    grad_before,
    shares,
    planes,
    sides,
    extent,
    old_counts,
    new_counts,
    ndim: tl.constexpr,
    isotropic: tl.constexpr,
    block: tl.constexpr,
):
    """``shares`` gets each pixel's share of the gradients of both thresholds and of alpha."""
    p, pixels = _plane(sides, block), sides[0] * sides[1] * sides[2]
    at, inside = _place(sides, block)
    old += p * old_counts[0] * old_counts[1] * sides[2]
    new += p * new_counts[0] * new_counts[1] * sides[2]
    arrays = grad_after + p * pixels, grad_rhs + p * pixels, after + p * pixels, new
    rate, stride, here = (
        tl.load(alpha + p),
        (p * 0 + planes) * pixels,
        p * pixels + _offset(at, sides),
    )
    layout = sides, extent, new_counts, stride
    g, to_new = _returned(at, arrays, layout, ndim, isotropic)
    total = -g[0] - g[1] - g[2]
    for axis in tl.static_range(3 - ndim, 3):
        behind, _ = _returned(_moved(at, sides, axis, -1), arrays, layout, ndim, isotropic)
        total += behind[axis]
    tl.store(grad_x + here, rate * total, inside)

    q, t = _load(before + here, stride, ndim), _threshold(old, at, old_counts, sides[2])
    through, to_old = _projected_backward(_counted(q, at, extent), t, g, isotropic)
    result = _added(g, rate, _added(_counted(through, at, extent), -1, g))
    _store(grad_before + here, stride, result, inside, ndim)
    to_alpha = _dot(g, _added(_load(after + here, stride, ndim), -1, q)) / rate
    _store(shares + here, stride, (rate * to_old, to_new, to_alpha), inside, 3)
