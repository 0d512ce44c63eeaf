"""The types in public signatures."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    import PIL.Image

NDArray: TypeAlias = np.ndarray[Any, Any]
# A result is of the kind that the image was.
ImageT = TypeVar("ImageT", Tensor, NDArray, "PIL.Image.Image")
ArrayT = TypeVar("ArrayT", Tensor, NDArray)

Array: TypeAlias = Tensor | NDArray | Sequence[Any]
Scalar: TypeAlias = Tensor | NDArray | float
PerIteration: TypeAlias = Scalar | Sequence[Scalar]
Background: TypeAlias = Scalar | Literal["auto"]


class TermLike(Protocol):
    """A `tvtorch.Term`."""

    @property
    def prox(self) -> Callable[[Tensor, Tensor], Tensor]: ...


class Physics(Protocol):
    """An operator as deepinv has it."""

    def A(self, x: Tensor, /) -> Tensor: ...
    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


BlurLike: TypeAlias = Array | Callable[[Tensor], Tensor] | Physics
Bounds: TypeAlias = tuple[float | None, float | None]
Callback: TypeAlias = Callable[[int, Any], object]
TileSize: TypeAlias = int | Sequence[int]

Backward: TypeAlias = Literal["unroll", "checkpoint", "implicit"]
Boundary: TypeAlias = Literal["unknown", "periodic", "reflect", "zero"]
Encoding: TypeAlias = Literal["srgb", "linear"]
Extension: TypeAlias = Literal["periodic", "reflect", "zero"]
Method: TypeAlias = Literal["net", "tv"]
Noise: TypeAlias = Literal["gaussian", "poisson", "impulse"]
Prior: TypeAlias = Literal["tv", "hessian", "sparse", "filters"]
# A name, priors.Filters, a denoiser, or a list of denoisers or of Term.
PriorLike: TypeAlias = Prior | Callable[..., Tensor] | Sequence[Any] | TermLike
Profile: TypeAlias = Literal["corners", "center", "diagonal"]
Regularizer: TypeAlias = Literal["tv1d", "l1", "tv"]
Variation: TypeAlias = Literal["isotropic", "anisotropic", "color"]
