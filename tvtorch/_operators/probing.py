"""Finding out what a black box does, by applying it to a few made-up images."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from tvtorch._operators.base import Linear, Map
from tvtorch._operators.convolution import filtered
from tvtorch._tensors import cropped, divide, last, like

# The factors by which a function that is built for one size is tried.
_FACTORS = (1, 2, 3, 4, 8)
# The usual strides all divide this growth of a side.
_STEP = 24
# No larger input is tried than this many times the result.
_MOST_GROWTH = 600
# The relative error within which two results count as the same.
_SAME = 1e-3


@torch.no_grad()
def source_shape(function: Map, y: Tensor, ndim: int = 2) -> tuple[int, ...]:
    """A shape of ``x`` for which the function gives that of ``y``. No values are read.

    Several may fit. The shape of ``y`` itself comes first, and then whole multiples of its sides.
    """
    wanted, ndim = tuple(y.shape), min(ndim, y.ndim)
    found: tuple[tuple[int, ...], ...] | None = None
    fault: Exception | None = None

    def result_for(shape: tuple[int, ...]) -> tuple[int, ...] | None:
        nonlocal found, fault
        try:
            result = function(like(0.0, y).new_zeros(shape))
        except Exception as error:  # A function may refuse a shape in any way.
            fault = fault or error
            return None
        if not isinstance(result, Tensor):
            raise ValueError("The operator gives no tensor. Give a function of tensors.")
        found = found or (shape, tuple(result.shape))
        return tuple(result.shape)

    for shape in _guesses(wanted, ndim):
        given = result_for(shape)
        if given == wanted:
            return shape
        if given is None or given[:-ndim] == wanted[:-ndim]:
            for other in _extrapolated(result_for, shape, wanted, ndim):
                if math.prod(other) <= _MOST_GROWTH * y.numel() and result_for(other) == wanted:
                    return other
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


def _extrapolated(
    result_for: Callable[[tuple[int, ...]], tuple[int, ...] | None],
    shape: tuple[int, ...],
    wanted: tuple[int, ...],
    ndim: int,
) -> Iterator[tuple[int, ...]]:
    """For a function that crops and strides, by how its result grows between two larger images."""
    small, large = (
        (*shape[:-ndim], *(side + more for side in shape[-ndim:])) for more in (_STEP, 2 * _STEP)
    )
    first = result_for(small)
    second = None if first is None else result_for(large)
    if first is None or second is None or len(second) != len(wanted):
        return
    strides = [_STEP / max(second[axis] - first[axis], 1) for axis in last(ndim)]
    pairs = list(zip(last(ndim), strides, strict=True))
    yield *shape[:-ndim], *(max(round(stride * wanted[a]), 1) for a, stride in pairs)
    sides = [small[a] + stride * (wanted[a] - first[a]) for a, stride in pairs]
    yield *shape[:-ndim], *(max(round(side), 1) for side in sides)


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
