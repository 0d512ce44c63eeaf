"""Whatever was given as the blur, in the one form that the solver reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.solves.conjugate import impulse_responses
from tvtorch._admm.solves.cosine import is_symmetric
from tvtorch._operators.base import Map
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.kernel import Kernel, fitted, kernel_ndim
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.variant import Variant
from tvtorch._tensors import as_tensor, last, like
from tvtorch._tv.options import TVOptions


class Blur(NamedTuple):
    """A kernel, an operator, or neither."""

    ndim: int
    boundary: str
    kernel: Tensor | None = None
    symmetric: bool = False  # Whether the DCT serves.
    operator: Map | None = None
    responses: Sequence[Tensor] = ()  # The operator's, to single pixels.
    exact: bool = False  # Whether the operator has a solve of its own, as a Kronecker product does.
    variant: Variant | None = None  # The operator again, if it is one of short reach.
    linearized: bool = False  # Whether the solve leaves that to the data term.

    @property
    def tensors(self) -> Sequence[Tensor]:
        """What gradients for the blur would pass through."""
        return self.responses if self.kernel is None else [self.kernel]

    def sharpness(self) -> Tensor | None:
        """The 2-norm of the blur of one pixel, if there is a blur."""
        squares = [x.square().sum(last(self.ndim), keepdim=True) for x in self.tensors]
        return (torch.stack(squares).mean(0) + 1e-12).sqrt() if squares else None

    @property
    def taps(self) -> tuple[int, ...]:
        return (1,) * self.ndim if self.kernel is None else tuple(self.kernel.shape[-self.ndim :])

    @property
    def conjugate(self) -> bool:
        """Whether the solve is by conjugate gradients."""
        return self.operator is not None and not (self.exact or self.linearized)

    @property
    def local(self) -> bool:
        """Whether a part of the image can be solved on its own."""
        return self.linearized or (self.operator is None and self.boundary != "periodic")

    @property
    def constrained(self) -> bool:
        """Whether the frame has a margin whose pixels follow from the image's."""
        fixed = self.boundary in ("reflect", "zero")
        return fixed and self.kernel is not None and not self.symmetric

    @property
    def keeps_offset(self) -> bool:
        return self.operator is None and (self.kernel is None or self.boundary != "zero")


def blur_ndim(blur: Any, ndim: int | None, image_ndim: int) -> int:
    """The number of axes that it blurs."""
    if isinstance(blur, (Kernel, Convolution)):
        if ndim not in (None, blur.ndim):
            raise ValueError(f"ndim is {ndim}, and the blur has {blur.ndim} axes. Leave ndim out.")
        return blur.ndim
    if blur is None or callable(blur):
        return max(min(image_ndim, 2), 1) if ndim is None else ndim
    return kernel_ndim(as_tensor(blur, "kernel"), ndim)


def describe(
    blur: Any,
    image: Tensor,
    options: TVOptions,
    ndim: int,
    *,
    weighted: bool,
    may_read: bool,
    stored: bool,
) -> Blur:
    """Fit the blur to an image. Its values are looked at only if ``may_read``.

    A layer, which may have been ``stored``, keeps the iterations that it was released with.
    """
    boundary = options.boundary or ("reflect" if blur is None else "unknown")
    if blur is None:
        return Blur(ndim, boundary)
    if callable(blur) and not isinstance(blur, Kernel):
        own = getattr(blur, "boundary", None)
        if options.boundary not in (None, own):
            raise ValueError(
                f"boundary is {options.boundary!r}, but an operator brings its own. "
                "Leave boundary out, and give it to the operator."
            )
        if not isinstance(blur, Convolution):
            exact = options.noise == "gaussian" and not weighted
            return _operator(blur, image, ndim, exact, not stored or options.tile is not None)
        blur, boundary = blur.taps, blur.boundary
    kernel = fitted(blur() if isinstance(blur, Kernel) else as_tensor(blur, "kernel"), image, ndim)
    # A gradient for the kernel leaves the symmetric ones, so the DCT cannot give it.
    symmetric = boundary == "reflect" and may_read and not kernel.requires_grad
    return Blur(ndim, boundary, kernel, symmetric and is_symmetric(kernel, ndim))


def _operator(operator: Map, image: Tensor, ndim: int, exact: bool, linearize: bool) -> Blur:
    variant = Variant.of(operator, image) if ndim == 2 else None
    blur = Blur(ndim, "reflect", operator=operator, variant=variant)
    if variant is not None and linearize:
        return blur._replace(responses=variant.samples(), linearized=True)
    exact = exact and isinstance(operator, KroneckerBlur) and ndim == 2
    example = like(image.reshape(-1, *image.shape[-2:])[0] if exact else image, image)
    responses = impulse_responses(operator, example.detach(), ndim)
    return blur._replace(responses=responses, exact=exact)
