"""Blur that is measured at the points of a grid."""

from collections.abc import Sequence

from torch import Tensor

from tvtorch._operators.base import Operator
from tvtorch._operators.boundary import BOUNDARIES
from tvtorch._operators.kernel import Kernel
from tvtorch._operators.patches import Patches, tents
from tvtorch._operators.rotation import rotation_kernels
from tvtorch._tensors import as_tensor, check_choice, like
from tvtorch._types import Array, Extension


class GridBlur(Operator):
    """``Σ wᵢⱼ · (kᵢⱼ ∗ x)``: each pixel is blurred by a bilinear blend of the nearest kernels.

    The kernels belong to the centres of equal cells, and the outermost hold on to the frame's edge.
    Each is applied only where it has weight, so a finer grid costs little more. Any size fits.

    Args:
        kernels: ``(rows, columns, h, w)``. Each is normalised to sum 1.
        boundary: ``"reflect"``, ``"periodic"`` or ``"zero"``.

    Examples:
        >>> sharp, soft = tvtorch.kernels.gaussian(0.5, 9), tvtorch.kernels.gaussian(2.0, 9)
        >>> blur = tvtorch.GridBlur(torch.stack([sharp, soft])[None])
        >>> blur(torch.rand(3, 40, 60)).shape
        torch.Size([3, 40, 60])
    """

    _estimated = False  # Whether `deblur` found it.

    def __init__(self, kernels: Array, *, boundary: Extension = "reflect") -> None:
        super().__init__()
        check_choice("boundary", boundary, BOUNDARIES)
        kernels = as_tensor(kernels, "kernels")
        if kernels.ndim != 4:
            raise ValueError(
                f"kernels has shape {tuple(kernels.shape)}. Give (rows, columns, h, w)."
            )
        self.taps = Kernel(kernels, 2)
        self.boundary = boundary

    @classmethod
    def shake(cls, angles: Array, shape: Sequence[int], focal_length: Tensor | float) -> "GridBlur":
        """The blur of a camera that turns, from a path such as a gyroscope gives.

        At a pose ``R``, the pixel at ``(x, y)`` from the centre, with ``y`` downward, sees the part
        of the sharp picture that the ray ``R (x, y, focal_length)`` meets. The grid is as fine as
        the path needs, and gradients reach the angles and the focal length.

        Args:
            angles: ``(T, 3)`` rotation vectors in radians, at even times.
            shape: The image's ``(H, W)``.
            focal_length: In pixels.

        Examples:
            >>> roll = torch.linspace(-0.02, 0.02, 20)[:, None] * torch.tensor([0, 0, 1.0])
            >>> tvtorch.GridBlur.shake(roll, (120, 160), 150)(torch.rand(120, 160)).shape
            torch.Size([120, 160])
        """
        return cls(rotation_kernels(as_tensor(angles, "angles"), shape, focal_length))

    @property
    def kernels(self) -> Tensor:
        """The kernels, each normalised to sum 1."""
        return self.taps()

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"

    def _apply_to(self, x: Tensor) -> Tensor:
        return self._patches(x)(x)

    def _transpose(self, y: Tensor) -> Tensor:
        return self._patches(y).adjoint(y)

    def _patches(self, image: Tensor, window: Sequence[range] = ()) -> Patches:
        if image.ndim < 2:
            raise ValueError(f"The image has shape {tuple(image.shape)}. Give (..., H, W).")
        kernels, sides = like(self.kernels, image), image.shape[-2:]
        down, across = (
            tents(
                window[i] if window else range(n), n, kernels.shape[i], kernels.shape[i + 2], image
            )
            for i, n in enumerate(sides)
        )
        kernels = kernels[down.cells][:, across.cells] if window else kernels
        return Patches(kernels, down, across, self.boundary)
