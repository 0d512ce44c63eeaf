"""The one reader of ``blur``: from a kernel, an operator or a function to what the solvers know."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.base import Operator
from tvtorch._operators.composite import BareKernel, Product, Stack, as_operator, is_physics
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.kernel import Kernel, examine, kernel_ndim
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.sampling import Mosaic, Sampling, Subsample
from tvtorch._operators.spectra import transfer
from tvtorch._tensors import as_tensor, last, like


class View(NamedTuple):
    """One frame: a blur, and then a sensor."""

    sampling: Sampling
    blur: Tensor | GridBlur | KroneckerBlur | None
    holder: Kernel | None = None  # The module that a kernel came from, which has checked it.


class Camera(NamedTuple):
    """Whatever was given as the blur.

    Attributes:
        ndim: The number of blurred axes.
        boundary: That of the kernels.
        views: One for each frame, or none if the operator has no such form.
        dim: The axis of the frames, if the data have one.
        operator: The whole as one map, unless it is a bare kernel or nothing.
    """

    ndim: int
    boundary: str
    views: tuple[View, ...]
    dim: int | None = None
    operator: Operator | None = None

    @property
    def keeps_size(self) -> bool:
        """Whether it is not known to sample or to stack."""
        parts = () if self.operator is None else self.operator.modules()
        return not any([isinstance(part, (Subsample, Mosaic, Stack)) for part in parts])

    @property
    def kernel(self) -> Tensor | None:
        """The kernel, if it is nothing but one."""
        blur = self.views[0].blur if self.views and self.keeps_size else None
        return blur if isinstance(blur, Tensor) else None

    def check(self) -> bool:
        """`examine` a kernel that no module has checked."""
        bare = self.operator is None and self.views and self.views[0].holder is None
        blur = self.views[0].blur if bare else None
        return isinstance(blur, Tensor) and examine(blur, self.ndim)


def held(blur: Any, ndim: int | None) -> Any:
    """The blur as a module holds it: a bare kernel in a `Kernel`, and anything else as it is."""
    return blur if blur is None or callable(blur) or is_physics(blur) else Kernel(blur, ndim)


def read_blur(
    blur: Any, ndim: int | None = None, boundary: str | None = None, usual_ndim: int = 2
) -> Camera:
    """``usual_ndim`` serves where neither ``ndim`` nor the blur tells."""
    if blur is None:
        count = ndim or usual_ndim
        return Camera(count, boundary or "reflect", (View(Sampling((1,) * count), None),))
    if isinstance(blur, Kernel) or not (callable(blur) or is_physics(blur)):
        holder = blur if isinstance(blur, Kernel) else None
        kernel = as_tensor(blur, "kernel") if holder is None else holder()
        count = kernel_ndim(kernel, ndim) if holder is None else _agreed(holder.ndim, ndim)
        return Camera(count, boundary or "unknown", (View(Sampling((1,) * count), kernel, holder),))
    operator = as_operator(blur)
    count = _operator_ndim(operator, ndim) or usual_ndim
    chains, dim = _chains(operator, count)
    parts = list(operator.modules())
    bare = any([type(part) is BareKernel for part in parts])
    kinds = (Convolution, GridBlur)
    own = [p.boundary for p in parts if isinstance(p, kinds) and type(p) is not BareKernel]
    lone_sensor = all([type(p) in (Subsample, Mosaic) for chain in chains for p in chain])
    if not (bare or lone_sensor) and boundary not in (None, *own):
        raise ValueError(
            f"boundary is {boundary!r}, but an operator brings its own. "
            "Leave boundary out, and give it to the operator."
        )
    of_bare = boundary or ("reflect" if lone_sensor else "unknown")
    boundaries = sorted({*own, *[of_bare] * (bare or lone_sensor)})
    views = [_view(chain, count, boundaries) for chain in chains]
    known = [view for view in views if view is not None]
    alike = len({(v.sampling.factors, not v.sampling.pattern) for v in known}) == 1
    varying = {isinstance(view.blur, (GridBlur, KroneckerBlur)) for view in known}
    if (
        len(known) < len(views)
        or not alike
        or len(varying) > 1
        or (boundaries[1:] and varying == {False})
    ):
        return Camera(count, of_bare, (), None, operator)
    return Camera(count, (*boundaries, "reflect")[0], tuple(known), dim, operator)


def _operator_ndim(operator: Operator, ndim: int | None) -> int | None:
    """A bare kernel with three axes is a volume, unless something else says that it is not."""
    parts = list(operator.modules())
    kernels = [part for part in parts if isinstance(part, Convolution)]
    open_ = [k for k in kernels if type(k) is BareKernel and k.taps().ndim == 3]
    stated = [k.ndim for k in kernels if not any([k is other for other in open_])]
    stated += [2 for part in parts if isinstance(part, Mosaic) and not stated]
    sampled = max([0] + [part.ndim for part in parts if isinstance(part, Subsample)])
    if stated and (ndim is not None or len(set(stated)) == 1) and sampled <= max(stated):
        return _agreed(max(stated), ndim)
    if ndim is None and open_ and sampled < 3 and len(open_[0].taps()) == 3:
        kernel_ndim(open_[0].taps(), None)
    if ndim is not None and ndim < sampled:
        _agreed(sampled, ndim)
    return ndim or (3 if open_ else max([sampled, *stated]) or None)


def _agreed(stated: int, ndim: int | None) -> int:
    if ndim not in (None, stated):
        raise ValueError(f"ndim is {ndim}, and the blur has {stated} axes. Leave ndim out.")
    return stated


def _chains(operator: Operator, ndim: int) -> tuple[list[list[Operator]], int | None]:
    """Each frame's factors, the last applied first, and the axis of the frames.

    What is applied to a whole stack is applied to each frame, unless it has values for each.
    """
    factors: list[Any] = list(operator.factors) if type(operator) is Product else [operator]
    stacks = [i for i, factor in enumerate(factors) if type(factor) is Stack]
    if len(stacks) != 1:
        return [factors], None
    after, stack, before = factors[: stacks[0]], factors[stacks[0]], factors[stacks[0] + 1 :]
    inside = stack.dim < 0 and stack.dim >= -ndim
    if inside or any([isinstance(f, Convolution) and f.taps().ndim > ndim for f in after]):
        return [factors], None
    frames = [list(op.factors) if type(op) is Product else [op] for op in stack.operators]
    return [[*after, *frame, *before] for frame in frames], stack.dim


def _view(chain: list[Any], ndim: int, boundaries: Sequence[str]) -> View | None:
    """A chain of colour filters, subsampling and blur, in that order. None for any other."""
    factors, pattern, rest = [1] * ndim, None, list(chain)
    if rest and type(rest[0]) is Mosaic and ndim == 2:
        pattern = rest.pop(0).pattern
    while rest and type(rest[0]) is Subsample:
        own = (1,) * ndim + rest.pop(0)._factors
        factors = [a * b for a, b in zip(factors, own[-ndim:], strict=True)]
    sampling = Sampling(tuple(factors), pattern)
    if not rest:
        return View(sampling, None)
    if len(rest) == 1 and type(rest[0]) in (GridBlur, KroneckerBlur) and ndim == 2:
        return View(sampling, rest[0])
    plain = [type(part) in (Convolution, BareKernel) and part.ndim >= ndim for part in rest]
    # Blurring twice is blurring once by both kernels, unless each reflects or pads in its turn.
    if not all(plain) or (rest[1:] and list(boundaries) not in (["unknown"], ["periodic"])):
        return None
    kernel = rest[0].kernel
    for part in rest[1:]:
        kernel = _convolved(kernel, part.kernel, ndim)
    return View(sampling, kernel, None if rest[1:] or rest[0].ndim > ndim else rest[0].taps)


def _convolved(first: Tensor, second: Tensor, ndim: int) -> Tensor:
    axes = last(ndim)
    sides = tuple(2 * (first.shape[a] // 2 + second.shape[a] // 2) + 1 for a in axes)
    product = transfer(first, sides) * transfer(like(second, first), sides)
    return torch.fft.irfftn(product, sides, axes).roll([side // 2 for side in sides], axes)
