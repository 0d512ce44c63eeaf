"""An operator of no known form, as conjugate gradients need it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.blur import Camera
from tvtorch._inputs.tiles import Tile
from tvtorch._operators.base import Linear, Map, Operator, adjoint_of
from tvtorch._operators.composite import BareKernel, Function, Product, Stack
from tvtorch._operators.convolution import convolve, filtered
from tvtorch._operators.frame import Frame
from tvtorch._operators.kernel import fitted
from tvtorch._operators.probing import (
    check_linear,
    independent_axes,
    normal_spectrum,
    source_shape,
)
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import blank, cropped, last, like

# Pixels so many steps from the middle fall on each phase of a sensor of up to three.
_STEPS = range(6)
# A function's gain is taken for 1 if it is within this factor of that, as a blur's is.
_UNIT_GAIN = 1.25


class BlackBox(NamedTuple):
    """The operator acts on the frame. Its result has as many axes as the solution."""

    operator: Any
    shape: tuple[int, ...]  # That of the solution.
    frame: Frame
    coupled: int  # How many last axes it joins.
    power: Tensor  # The spectrum of the convolution that is nearest to its normal matrix.
    responses: Sequence[Tensor] = ()  # To single pixels, if it is a plain blur.
    sharpness: Tensor | None = None  # Otherwise, that of the blur that it is most like.
    gain: Tensor | None = None  # What it makes of a level of 1.
    keeps_shape: bool = True
    exact: bool = False  # Whether it has a solve of its own, as a Kronecker product does.

    def folded(self, y: Tensor) -> Tensor:
        return y if self.keeps_shape else _folded(y, len(self.shape), self.coupled)

    def cut(self, tile: Tile, batch: int) -> "BlackBox":
        def part(value: Any) -> Any:
            return None if value is None else tile.cut(value, batch)

        return self._replace(
            power=part(self.power),
            responses=[part(response) for response in self.responses],
            sharpness=part(self.sharpness),
            gain=part(self.gain),
        )


def black_box(
    camera: Camera,
    y: Tensor,
    shape: tuple[int, ...] | None,
    exact: bool,
    probes: bool,
    may_read: bool,
) -> BlackBox:
    """Unless it ``probes``, an operator that keeps the shape is taken for a blur of each plane."""
    operator, ndim = camera.operator, camera.ndim
    assert operator is not None, "a bare kernel has a view"
    shape = shape or (tuple(y.shape) if camera.views and camera.keeps_size else None)
    shape = shape or _solution_shape(operator, y, ndim)
    frame, apply = _on_frame(operator, shape[-ndim:], ndim, camera.boundary)
    x = like(0.0, y).new_zeros(*shape[:-ndim], *frame.shape)
    _check_result(apply, x, y, shape)
    coupled, same = ndim, shape == tuple(y.shape)
    if not camera.views and (probes or not same):
        coupled = _coupled(apply, x, y, ndim, may_read)
    box = BlackBox(apply, shape, frame, coupled, x, keeps_shape=same, exact=exact)
    if same and coupled == ndim and frame.shape == frame.image:
        responses = impulse_responses(apply, x.reshape(-1, *shape[-2:])[0] if exact else x, ndim)
        powers = [power(torch.fft.rfftn(response, dim=last(ndim))) for response in responses]
        box = box._replace(responses=responses, power=torch.stack(powers).mean(0))
        return _with_gain(box, x, y, ndim) if probes and not camera.views else box
    if not same:
        box = box._replace(operator=_folding(apply, y, len(shape), coupled))
    linear = Linear(box.operator, adjoint_of(box.operator, x))
    box = box._replace(power=normal_spectrum(linear, x, ndim, _STEPS).clamp_min(0))
    return _with_gain(box, x, y, ndim)


def impulse_responses(operator: Map, image: Tensor, ndim: int) -> list[Tensor]:
    """The blur of single pixels spread over the frame, each laid out as the image is."""
    responses = []
    for sixths in itertools.product((1, 3, 5), repeat=ndim):
        impulse = torch.zeros_like(image)
        sides = zip(image.shape[-ndim:], sixths, strict=True)
        cropped(impulse, [1] * ndim, [side * sixth // 6 for side, sixth in sides]).fill_(1)
        responses.append(operator(impulse))
    return responses


def _solution_shape(operator: Operator, y: Tensor, ndim: int) -> tuple[int, ...]:
    if isinstance(operator, Function) and not operator.has_adjoint:
        return source_shape(operator.function, y, ndim)
    with torch.no_grad():
        return tuple(operator.adjoint(blank(y.shape, y).contiguous()).shape)


def _check_result(operator: Map, x: Tensor, y: Tensor, shape: tuple[int, ...]) -> None:
    with torch.no_grad():
        found = tuple(operator(x).shape)
    if found != tuple(y.shape):
        raise ValueError(
            f"The data have shape {tuple(y.shape)}, and the operator gives {found} for an image of "
            f"shape {shape}. Give data that it makes, or give start=, an image of the right shape."
        )


def _coupled(operator: Map, x: Tensor, y: Tensor, ndim: int, may_read: bool) -> int:
    """Where nothing may be read, the channels are joined, and so is all that changes its length."""
    if may_read:
        check_linear(operator, x)
        return x.ndim - independent_axes(operator, x, ndim)
    alike = [x.shape[axis] == y.shape[axis] for axis in range(min(x.ndim - ndim, y.ndim) - 1)]
    return x.ndim - [*alike, False].index(False)


def _with_gain(box: BlackBox, x: Tensor, y: Tensor, ndim: int) -> BlackBox:
    axes, samples = last(box.coupled), y.numel() / math.prod(box.shape)
    level = box.operator(torch.ones_like(x)).square().mean(axes, keepdim=True)
    point = box.power.mean(axes, keepdim=True) / samples
    gain = (level.maximum(point) + 1e-30).sqrt()
    gain = gain.where(gain.log().abs() > math.log(_UNIT_GAIN), 1)
    if box.responses:
        squares = [response.square().sum(last(ndim), keepdim=True) for response in box.responses]
        point = torch.stack(squares).mean(0)
    return box._replace(gain=gain, sharpness=(point / gain.square() + 1e-12).sqrt())


def _folded(y: Tensor, count: int, coupled: int) -> Tensor:
    """With so many axes: the independent ones, and then the rest, joined or padded in front."""
    batch, rest = y.shape[: count - coupled], y.shape[count - coupled :]
    if len(rest) <= coupled:
        return y.reshape(*batch, *[1] * (coupled - len(rest)), *rest)
    return y.flatten(len(batch), len(batch) + len(rest) - coupled)


def _folding(operator: Any, y: Tensor, count: int, coupled: int) -> Map:
    if y.ndim == count:
        return operator

    def apply(x: Tensor) -> Tensor:
        return _folded(operator(x), count, coupled)

    if not hasattr(operator, "adjoint"):
        return apply
    rest = y.shape[count - coupled :]
    return Linear(apply, lambda v: operator.adjoint(v.reshape(*v.shape[: count - coupled], *rest)))


def _on_frame(
    operator: Operator, sides: tuple[int, ...], ndim: int, boundary: str
) -> tuple[Frame, Map]:
    """The frame, with the margin that bare kernels reach, and the operator on it.

    What is returned has an adjoint only if all of its parts have one. Otherwise autograd's serves.
    """
    parts, frame = list(operator.modules()), Frame.exact(sides, periodic=False)
    bare = [part for part in parts if type(part) is BareKernel]
    if not bare and all([part.has_adjoint for part in parts if isinstance(part, Function)]):
        return frame, operator
    if bare and boundary == "unknown":
        taps = tuple(max([part.kernel.shape[axis] for part in bare]) for axis in last(ndim))
        frame = Frame.padded(sides, taps, unknown=True)

    def applied(part: Any, x: Tensor, whole: bool) -> Tensor:
        if type(part) is Product:
            for factor in reversed(part.factors):
                x, whole = applied(factor, x, whole), False
            return x
        if type(part) is Stack:
            return torch.stack([applied(view, x, whole) for view in part.operators], part.dim)
        if type(part) is not BareKernel:
            return part(frame.crop(x) if whole else x)
        if whole and boundary == "unknown":
            otf = transfer(fitted(part.kernel, x, ndim), frame.shape)
            return frame.crop(filtered(x, otf, ndim))
        return convolve(x, part.kernel, ndim, "reflect" if boundary == "unknown" else boundary)

    return frame, lambda x: applied(operator, x, True)
