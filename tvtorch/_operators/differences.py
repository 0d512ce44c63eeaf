"""The forward differences ``D`` that total variation penalises."""

import torch
from torch import Tensor

from tvtorch._operators.spectra import laplacian
from tvtorch._tensors import along, last


class Differences:
    """``D`` on a periodic frame, which stacks one component for each axis in front of the image.

    Args:
        frame: An image on the frame, for its shape and device.
        slopes: The factor on each axis's differences.
        extent: The box, from the origin, inside which differences are penalised. None takes in
            all, even those that wrap round. Keeping the others in ``D`` keeps it diagonal by FFT.
        closed: Leave the others out of ``D`` altogether, which makes it diagonal by DCT instead.
    """

    def __init__(
        self,
        frame: Tensor,
        slopes: tuple[float, ...],
        extent: tuple[int, ...] | None,
        closed: bool = False,
    ) -> None:
        self.frame, self.slopes, self.extent, self.closed = frame, slopes, extent, closed
        self.ndim = len(slopes)
        self.shape = tuple(frame.shape[-self.ndim :])
        self._penalised: Tensor | None = None

    @property
    def penalised(self) -> Tensor | None:
        """1 for each difference that counts and 0 for the others, or None if all count.

        It is made late, since the fused steps need none.
        """
        if self.extent is not None and self._penalised is None:
            masks = [self._mask(self.extent, component) for component in last(self.ndim)]
            ones = (1,) * (self.frame.ndim - self.ndim)
            mask = torch.stack(masks).view(self.ndim, *ones, *self.shape)
            self._penalised = mask.to(self.frame.dtype)
        return self._penalised

    def __call__(self, x: Tensor) -> Tensor:
        parts = [self._scaled(x.roll(-1, axis) - x, axis) for axis in last(self.ndim)]
        return self.counted(torch.stack(parts)) if self.closed else torch.stack(parts)

    def counted(self, field: Tensor) -> Tensor:
        """The field, with 0 for each difference that is not penalised."""
        return field if self.penalised is None else field * self.penalised

    def adjoint(self, field: Tensor) -> Tensor:
        parts = [
            self._scaled(part.roll(1, axis) - part, axis)
            for part, axis in zip(field.unbind(), last(self.ndim), strict=True)
        ]
        return sum(parts[1:], parts[0])

    def eigenvalues(self) -> Tensor:
        """Those of ``DᵀD``, as the FFT or the DCT orders them."""
        return laplacian(self.frame, self.shape, self.slopes, cosine=self.closed)

    def _scaled(self, part: Tensor, axis: int) -> Tensor:
        return part if self.slopes[axis] == 1 else part * self.slopes[axis]

    def _mask(self, extent: tuple[int, ...], component: int) -> Tensor:
        mask = torch.ones((), dtype=torch.bool, device=self.frame.device)
        for axis in last(self.ndim):
            index = torch.arange(self.shape[axis], device=self.frame.device)
            mask = mask & along(index < extent[axis] - (axis == component), axis)
        return mask
