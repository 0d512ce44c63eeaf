"""Finding out what a black box does, by applying it to a few made-up images."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tvtorch._operators.base import Linear, Map
from tvtorch._operators.convolution import filtered
from tvtorch._tensors import cropped, divide, last, like

# The factors by which a function that is built for one size is tried.
_FACTORS = (1, 2, 3, 4, 8)
# No larger input is tried than this many times the result.
_MOST_GROWTH = 600
# The relative error within which two results count as the same.
_SAME = 1e-3


@torch.no_grad()
def source_shape(function: Map, y: Tensor, ndim: int = 2) -> tuple[int, ...]:
    """A shape of ``x`` for which the function gives that of ``y``. No values are read.

    Several may fit. The shape of ``y`` itself comes first, and then whole multiples of its sides.
    """
    wanted, found, fault = tuple(y.shape), None, None
    for shape in _guesses(wanted, min(ndim, y.ndim)):
        for _ in range(4):
            try:
                result = function(like(y.new_zeros(()), y).new_zeros(shape))
            except Exception as error:  # A function may refuse a shape in any way.
                fault = fault or error
                break
            if not isinstance(result, Tensor):
                raise ValueError("The operator gives no tensor. Give a function of tensors.")
            given = tuple(result.shape)
            if given == wanted:
                return shape
            found = found or (shape, given)
            if given[:-ndim] != wanted[:-ndim] or not result.numel():
                break
            shape = _corrected(shape, given, wanted, ndim)
            if math.prod(shape) > _MOST_GROWTH * y.numel():
                break
    if found is None and fault is not None:
        cause = f"fails on every shape that was tried ({fault})"
    else:
        cause = "gives shape {1} for an image of shape {0}".format(*found or ((), ()))
    raise ValueError(
        f"The data have shape {wanted}, and the operator {cause}. Give data that it makes, or "
        "give start=, an image of the shape that it takes."
    ) from fault


def _guesses(wanted: tuple[int, ...], ndim: int) -> Iterator[tuple[int, ...]]:
    """With the same first axes, with three colours, with an axis less, and with one more."""
    batch, sides = wanted[: len(wanted) - ndim], wanted[len(wanted) - ndim :]
    batches = [batch, (*batch[:-1], 3), *(batch[:i] + batch[i + 1 :] for i in range(len(batch)))]
    batches += [(*batch[:-1], 1), (*batch, 3)]
    for factor, first in itertools.product(_FACTORS, dict.fromkeys(batches)):
        yield *first, *(factor * side for side in sides)


def _corrected(
    shape: tuple[int, ...], given: tuple[int, ...], wanted: tuple[int, ...], ndim: int
) -> tuple[int, ...]:
    """For a function that crops and strides. A stride is nearly the ratio of the sides."""
    sides = []
    for axis in last(ndim):
        stride = max(round(shape[axis] / given[axis]), 1) if given[axis] <= shape[axis] else 0
        multiple = stride * wanted[axis]
        if stride > 1 and shape[axis] == wanted[axis]:
            sides.append(multiple)
        else:
            slope = stride or shape[axis] / given[axis]
            sides.append(max(round(shape[axis] + slope * (wanted[axis] - given[axis])), 1))
    return *shape[:-ndim], *sides


def probe_image(example: Tensor) -> Tensor:
    """Values like white noise, made without a random generator."""
    index = torch.arange(example.numel(), device=example.device) % 1_000_003
    scrambled = (index * index % 1_000_003 * 7919 + index * 104_729) % 1009
    return (like(scrambled, example).to(example.dtype) / 504 - 1).view(example.shape)


@torch.no_grad()
def check_linear(operator: Map, example: Tensor) -> None:
    """This reads the host."""
    x = probe_image(example)
    once, opposite = operator(x), operator(-2 * x)
    if _differs(opposite, -2 * once):
        raise ValueError(
            "The operator is not linear: it has a bias, clips, or draws noise. Give its linear "
            "part, and take any offset off the data."
        )


@torch.no_grad()
def independent_axes(operator: Map, example: Tensor, ndim: int) -> int:
    """How many first axes hold images that the operator keeps apart. This reads the host."""
    x = probe_image(example)
    result = operator(x)
    for axis, side in enumerate(example.shape[:-ndim]):
        if result.shape[axis : axis + 1] != (side,) or result.ndim <= axis + 1:
            return axis
        gains = torch.linspace(1, 2, side, device=x.device, dtype=x.dtype)
        before, after = (gains.view(-1, *[1] * (v.ndim - axis - 1)) for v in (x, result))
        if side > 1 and _differs(operator(before * x), after * result):
            return axis
    return example.ndim - ndim


def with_spectrum(operator: Linear, example: Tensor, ndim: int, may_read: bool) -> Linear:
    """The operator, with the spectrum of ``GᵀG`` as a pixel in the middle shows it.

    The less ``GᵀG`` is that convolution, the flatter the spectrum is made, so that it is never a
    harmful preconditioner.
    """
    axes, x = last(ndim), probe_image(example)
    power = normal_spectrum(operator, example, ndim, [0])
    with torch.no_grad():
        exact = operator.adjoint(operator(x))
        error = divide((filtered(x, power, ndim) - exact).norm(), exact.norm())
        level = (exact * x).mean(axes, keepdim=True).abs() / x.square().mean()
    if may_read and error < 30 * torch.finfo(x.dtype).eps * math.log2(2 * x.numel()):
        return Linear(operator.apply, operator.adjoint, power, diagonal=True)
    flattened = power.detach().clamp_min(0).lerp(level, error.clamp(0.01, 1))
    return Linear(operator.apply, operator.adjoint, flattened)


def normal_spectrum(operator: Linear, example: Tensor, ndim: int, steps: Sequence[int]) -> Tensor:
    """The mean spectrum of ``GᵀG``'s response to single pixels, so many steps from the middle."""
    axes, spectra = last(ndim), []
    for step in steps:
        impulse = torch.zeros_like(example)
        place = [(example.shape[a] // 2 + step * (-1) ** -a) % example.shape[a] for a in axes]
        cropped(impulse, [1] * ndim, place).fill_(1)
        response = operator.adjoint(operator(impulse)).roll([-at for at in place], axes)
        spectra.append(torch.fft.rfftn(response, dim=axes).real)
    return torch.stack(spectra).mean(0)


def _differs(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() > _SAME * b.norm())
