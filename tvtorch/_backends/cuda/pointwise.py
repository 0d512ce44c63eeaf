"""The Gaussian data term's step with its backward, and the solve's division, in Triton.

The formulas are those of `portable`. A program takes a block of one plane's elements.
"""

# Triton reads annotations as the types of its own language, and has none for pointers.
# ruff: noqa: ANN001, ANN202
# mypy: ignore-errors

import triton
import triton.language as tl


@triton.jit
def _place(size, block: tl.constexpr):
    """This program's plane, its elements there, and which of them exist."""
    blocks = tl.cdiv(size, block)
    index = tl.program_id(0) % blocks * block + tl.arange(0, block)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.where(index < size, index, 0), index < size


@triton.jit
def fidelity(gx, before, y, share, alpha, after, rhs, size, shares, block: tl.constexpr):
    p, index, inside = _place(size, block)
    at, weight = p * size + index, tl.load(share + p % shares * size + index)
    q, data = tl.load(before + at), tl.load(y + at)
    q += tl.load(alpha + p) * (tl.load(gx + at) - q - weight * (data - q))
    tl.store(after + at, q, inside)
    tl.store(rhs + at, q + 2 * weight * (data - q), inside)


@triton.jit
def fidelity_backward(
    grad_after,
    grad_rhs,
    before,
    after,
    share,
    alpha,
    grad_gx,
    grad_before,
    grad_y,
    sums,
    size,
    shares,
    block: tl.constexpr,
):
    """``sums`` gets this program's share of the gradient of alpha."""
    p, index, inside = _place(size, block)
    at, weight = p * size + index, tl.load(share + p % shares * size + index)
    rate, incoming = tl.load(alpha + p), tl.load(grad_rhs + at)
    g = tl.load(grad_after + at) + (1 - 2 * weight) * incoming
    tl.store(grad_gx + at, rate * g, inside)
    tl.store(grad_before + at, g - (1 - weight) * rate * g, inside)
    tl.store(grad_y + at, weight * (2 * incoming - rate * g), inside)
    moved = tl.where(inside, g * (tl.load(after + at) - tl.load(before + at)), 0)
    tl.store(sums + tl.program_id(0), tl.sum(moved) / rate)


@triton.jit
def _load(spectrum, at):
    return tl.load(spectrum + 2 * at), tl.load(spectrum + 2 * at + 1)


@triton.jit
def _store(spectrum, at, real, imag, inside):
    tl.store(spectrum + 2 * at, real, inside)
    tl.store(spectrum + 2 * at + 1, imag, inside)


@triton.jit
def _eigenvalue(frequency, side, beside):
    turn = frequency.to(beside.dtype) / side
    half = tl.sin(turn * tl.full((), 3.141592653589793, beside.dtype))
    return 4 * half * half


@triton.jit
def divide(
    rhs,
    offset,
    target,
    otf,
    rho,
    shift,
    x,
    blurred,
    excess,
    sides,
    kernels,
    has_rhs: tl.constexpr,
    has_offset: tl.constexpr,
    has_target: tl.constexpr,
    with_blurred: tl.constexpr,
    with_excess: tl.constexpr,
    block: tl.constexpr,
):
    """From half spectra to half spectra, with the inverse transform's scale in them."""
    depth, height, width = sides
    columns = width // 2 + 1
    p, index, inside = _place(depth * height * columns, block)
    at, penalty = p * depth * height * columns + index, tl.load(rho + p)
    k_real, k_imag = _load(otf, p % kernels * depth * height * columns + index)
    laplacian = _eigenvalue(index % columns, width, k_real)
    laplacian += _eigenvalue(index // columns % height, height, k_real)
    laplacian += _eigenvalue(index // (columns * height), depth, k_real)

    r_real, r_imag = k_real * 0, k_real * 0
    if has_rhs:
        r_real, r_imag = _load(rhs, at)
    real, imag = penalty * r_real, penalty * r_imag
    if has_offset:
        a, b = _load(offset, at)
        real, imag = real + a, imag + b
    if has_target:
        a, b = _load(target, at)
        real, imag = real + k_real * a + k_imag * b, imag + k_real * b - k_imag * a
    pixels = depth * height * width
    gain = (
        1 / (k_real * k_real + k_imag * k_imag + penalty * laplacian + tl.load(shift + p)) / pixels
    )
    real, imag = gain * real, gain * imag
    _store(x, at, real, imag, inside)
    if with_blurred:
        _store(blurred, at, k_real * real - k_imag * imag, k_real * imag + k_imag * real, inside)
    if with_excess:
        _store(
            excess,
            at,
            r_real / pixels - laplacian * real,
            r_imag / pixels - laplacian * imag,
            inside,
        )
