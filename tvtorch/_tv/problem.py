"""The one value that carries a TV problem from the checks to the loop."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.checks import Extremes
from tvtorch._inputs.tiles import Tile
from tvtorch._tv.blur import Blur
from tvtorch._tv.options import TVOptions

# The pixels whose differences would join the two ends of an image, in a tile that wraps round.
_ACROSS_SEAM = {"tv": (1, 0), "hessian": (1, 1), "sparse": (0, 0)}


class Schedule(NamedTuple):
    """A parameter: its value or None for the automatic one, times each iteration's factor."""

    value: Any = None
    factors: Sequence[Tensor | float] = ()

    def scaled(self, base: Tensor) -> list[Tensor]:
        return [base * factor for factor in self.factors] or [base]


class Given(NamedTuple):
    """What the caller said, in the image's units. `accept` makes each value a tensor that fits."""

    weights: Any
    noise_std: Any
    gamma: Schedule
    rho: Schedule
    relaxation: Schedule
    background: Any = None
    stored: bool = False  # Whether this is a layer, whose rules must stay as they were released.

    def cut(self, tile: Tile) -> "Given":
        def part(value: Any) -> Any:
            if isinstance(value, Schedule):
                return value._replace(value=part(value.value))
            return tile.cut(value) if isinstance(value, Tensor) else value

        return Given._make(map(part, self))


class Parameters(NamedTuple):
    """What the loop uses, for the image ``(y - offset) / scale``.

    The tensors broadcast to the image. A list has one for all iterations, or one for each.
    """

    offset: Tensor
    scale: Tensor
    data_weight: Tensor  # The factor on the data term, and so on the whole objective.
    gamma: list[Tensor]
    rho: list[Tensor]
    relaxation: list[Tensor]
    reported: Mapping[str, Tensor]  # In the user's units, by the names that `Info` has.
    rescales: bool = True  # Or else the offset is 0 and the scale 1.

    def cut(self, tile: Tile, prior: str) -> "Parameters":
        return self._replace(
            offset=tile.cut(self.offset),
            scale=tile.cut(self.scale),
            data_weight=tile.cut(self.data_weight),
            gamma=[tile.off_seam(tile.cut(value), *_ACROSS_SEAM[prior]) for value in self.gamma],
            rho=[tile.cut(value) for value in self.rho],
            relaxation=[tile.cut(value) for value in self.relaxation],
        )


class Problem(NamedTuple):
    """An image with all that its solve needs."""

    image: Tensor
    blur: Blur
    options: TVOptions
    loop: LoopOptions
    given: Given
    extremes: Extremes | None  # The image's, if they were read.
    keeps_light: bool = False  # Whether to give back the light that the prior takes.
    weighs_margin: bool = False  # Whether the 1-norm counts only the light that reaches the frame.
    calibrated: Parameters | None = None

    @property
    def weights(self) -> Tensor | None:
        return self.given.weights

    @property
    def parameters(self) -> Parameters:
        assert self.calibrated is not None, "calibrate comes first"
        return self.calibrated

    @property
    def ndim(self) -> int:
        """How many last axes are solved as one: the blurred ones, and channels that TV couples."""
        return self.blur.ndim + (self.options.tv == "color")

    def cut(self, tile: Tile) -> "Problem":
        blur = self.blur
        if blur.kernel is not None:
            blur = blur._replace(kernel=tile.cut(blur.kernel, self.image.ndim - blur.ndim))
        if blur.variant is not None:
            blur = blur._replace(variant=blur.variant.within(tile.window(2)))
        return self._replace(
            image=tile.cut(self.image),
            blur=blur,
            given=self.given.cut(tile),
            calibrated=self.calibrated and self.calibrated.cut(tile, self.options.prior),
        )
