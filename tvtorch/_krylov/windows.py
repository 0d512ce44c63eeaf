"""The blur as each tile of `kadmm` sees it."""

import torch
from torch import Tensor

from tvtorch._admm.steps import variant_blur
from tvtorch._inputs.tiles import Tile, tiles
from tvtorch._operators.base import Map
from tvtorch._operators.boundary import extend
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.variant import Variant
from tvtorch._tensors import cropped, may_need_gradients
from tvtorch._types import TileSize


class Windowed:
    def __init__(self, operator: Map, image: Tensor) -> None:
        self.operator, self.image = operator, image
        self.variant = Variant.of(operator, image)

    def is_constant(self) -> bool:
        """Whether it is known to need no gradient."""
        if self.variant is not None:
            return not may_need_gradients(self.variant.samples())
        operator = self.operator
        return type(operator) is Convolution and not may_need_gradients([operator.kernel])

    def tiles(self, size: TileSize | None) -> list[Tile]:
        operator, taps, wrap = self.operator, (1, 1), False
        if self.variant is not None:
            taps, wrap = self.variant.taps, self.variant.wraps
        elif isinstance(operator, Convolution) and (operator.boundary, operator.ndim) == (
            "reflect",
            2,
        ):
            taps = operator.kernel.shape[-2], operator.kernel.shape[-1]
        elif size is not None:
            raise ValueError(
                "tile needs a GridBlur, a banded KroneckerBlur or a kernel that reflects, since "
                "each tile is solved on its own. Leave tile out, or give one of those."
            )
        return tiles(self.image.shape, taps, size, 2, group=False, wrap=wrap)

    def on(self, tile: Tile) -> Map:
        """What lies beyond a tile is taken for its mirror image."""
        if self.variant is None:
            return self.operator
        window = tile.window(2)
        wider = self.variant.around(window)
        blur = variant_blur(self.variant.within(wider).map(), self.image)
        if wider == window:
            return blur
        origin = [inner.start - outer.start for inner, outer in zip(window, wider, strict=True)]

        def apply(x: Tensor) -> Tensor:
            for axis in (-2, -1):
                places = torch.arange(len(wider[axis]), device=x.device) - origin[axis]
                x = extend(x, places, axis, "reflect")
            return cropped(blur(x), [len(span) for span in window], origin)

        return apply
