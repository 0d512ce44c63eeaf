"""A camera, fitted to one image: the shape of the solution, and how the data term will enter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.blur import Camera
from tvtorch._inputs.tiles import Tile
from tvtorch._inputs.views import fitted_kernels, solution_shape
from tvtorch._operators.frame import Frame
from tvtorch._operators.kernel import is_symmetric
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.variant import Variant
from tvtorch._tensors import blank, last, may_probe, readable
from tvtorch._tv.black_box import BlackBox, black_box
from tvtorch._tv.rules import Rules

# A kernel is huge, as a lensless camera's is, if it spans so many pixels and this share of each
# side. Its margin then holds more unknowns than the image does.
_HUGE_SIDE, _HUGE_SHARE = 48, 0.6


class Blur(NamedTuple):
    """It has a kernel, variant blurs, a black box, or none of them."""

    shape: tuple[int, ...]  # That of the solution.
    ndim: int
    boundary: str
    kernel: Tensor | None = None  # With the frames on a first axis, if there are several.
    symmetric: bool = False  # Whether the DCT serves.
    variants: Sequence[Variant] = ()  # Blurs of short reach, one for each frame.
    responses: Sequence[Tensor] = ()  # Theirs to single pixels.
    box: BlackBox | None = None
    stacked: bool = False
    periods: tuple[int, ...] = ()  # Those of the sensor, if it samples.
    samples: float = 1.0  # How many values were measured for each one of the solution.
    is_huge: bool = False

    @property
    def tensors(self) -> Sequence[Tensor]:
        """What gradients for the blur would pass through."""
        if self.box is not None:
            return self.box.responses or [self.box.power]
        return self.responses if self.kernel is None else [self.kernel]

    @property
    def points(self) -> Sequence[Tensor]:
        """The blurs of single pixels, where they are images."""
        return self.tensors if self.box is None else self.box.responses

    @property
    def middle(self) -> Tensor | None:
        """The one of those that stands for all."""
        return self.points[len(self.points) // 2] if self.points else None

    def sharpness(self) -> Tensor | None:
        """The 2-norm of the blur of one pixel, if there is a blur."""
        if self.box is not None and self.box.sharpness is not None:
            return self.box.sharpness
        squares = [x.square().sum(last(self.ndim), keepdim=True) for x in self.points]
        if self.kernel is not None and self.stacked:
            squares = list(squares[0])
        return (torch.stack(squares).mean(0) + 1e-12).sqrt() if squares else None

    @property
    def taps(self) -> tuple[int, ...]:
        return (1,) * self.ndim if self.kernel is None else tuple(self.kernel.shape[-self.ndim :])

    @property
    def is_operator(self) -> bool:
        return self.box is not None or bool(self.variants)

    @property
    def coupled(self) -> int:
        """How many last axes the blur joins."""
        return self.ndim if self.box is None else self.box.coupled

    @property
    def reshapes(self) -> bool:
        """Whether the data lie on other pixels than the solution."""
        return self.box is not None and not self.box.keeps_shape

    @property
    def local(self) -> bool:
        """Whether a part of the image can be solved on its own."""
        return bool(self.variants) or (self.box is None and self.boundary != "periodic")

    @property
    def constrained(self) -> bool:
        """Whether the frame has a margin whose pixels follow from the image's."""
        fixed = self.boundary in ("reflect", "zero")
        return fixed and self.kernel is not None and not self.symmetric

    @property
    def keeps_offset(self) -> bool:
        return not self.is_operator and (self.kernel is None or self.boundary != "zero")

    def frame(self) -> Frame:
        sides = self.shape[-self.ndim :]
        if self.box is not None and not self.box.exact:
            return self.box.frame
        if self.boundary == "periodic" or self.symmetric:
            return Frame.exact(sides, periodic=self.boundary == "periodic")
        return Frame.padded(sides, self.taps, unknown=self.boundary == "unknown")

    def cut(self, tile: Tile) -> "Blur":
        batch = len(self.shape) - self.ndim
        return self._replace(
            shape=tuple(span.stop - span.start for span in tile.spans),
            kernel=None if self.kernel is None else tile.cut(self.kernel, batch),
            variants=[variant.within(tile.window(2)) for variant in self.variants],
            box=self.box and self.box.cut(tile, batch),
        )


class Wishes(NamedTuple):
    """What the rest of a call allows of its blur."""

    rules: Rules
    checking: bool  # Whether this is a function, which reads values on any device.
    mirrors: bool  # Whether the prior is diagonal by DCT.
    quadratic: bool  # Whether the data term is a plain sum of squares.
    tiled: bool
    shape: tuple[int, ...] | None  # That of the image to start from.


def describe(camera: Camera, y: Tensor, wishes: Wishes) -> Blur:
    ndim, views, rules = camera.ndim, camera.views, wishes.rules
    if not views:
        return _as_black_box(camera, y, wishes)
    shape, sampling = solution_shape(camera, y, wishes.shape), views[0].sampling
    x, stacked = y if shape == y.shape else blank(shape, y), camera.dim is not None
    periods = sampling.periods if sampling.density < 1 else ()
    blur = Blur(shape, ndim, camera.boundary, stacked=stacked, periods=periods)
    blur = blur._replace(samples=sampling.density * len(views))
    if camera.operator is None and views[0].blur is None:
        return blur
    if isinstance(views[0].blur, torch.nn.Module):
        variants = [Variant.of(view.blur, x) for view in views]
        found = [variant for variant in variants if variant is not None]
        linearizes = rules.linearizes or wishes.tiled or not camera.keeps_size
        if len(found) < len(variants) or not linearizes:
            return _as_black_box(camera, y, wishes)
        responses = [sample for variant in found for sample in variant.samples()]
        return blur._replace(boundary="reflect", variants=found, responses=responses)
    kernel = fitted_kernels(camera, x)
    if camera.boundary != "periodic" and all([view.blur is None for view in views]):
        return blur._replace(kernel=kernel, boundary="unknown")
    spans = [kernel.shape[a] >= max(_HUGE_SIDE, _HUGE_SHARE * shape[a]) for a in last(ndim)]
    blur = blur._replace(kernel=kernel, is_huge=rules.adapts_to_blur and ndim == 2 and all(spans))
    # A gradient for the kernel leaves the symmetric ones, so the DCT cannot give it.
    if camera.boundary != "reflect" or stacked or kernel.requires_grad:
        return blur
    if not (rules.mirrors and wishes.mirrors):
        return blur
    if views[0].holder is not None:
        return blur._replace(symmetric=views[0].holder.is_symmetric(may_probe(y, wishes.checking)))
    may_read = may_probe(y, wishes.checking) and readable(kernel)
    return blur._replace(symmetric=may_read and is_symmetric(kernel, ndim))


def _as_black_box(camera: Camera, y: Tensor, wishes: Wishes) -> Blur:
    exact = wishes.quadratic and isinstance(camera.operator, KroneckerBlur) and camera.ndim == 2
    probes = wishes.rules.adapts_to_blur
    box = black_box(camera, y, wishes.shape, exact, probes, may_probe(y, wishes.checking))
    samples = y.numel() / math.prod(box.shape)
    return Blur(box.shape, camera.ndim, "reflect", box=box, samples=samples)
