"""The one value that carries a call from the checks to the terms of its problem."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._admm.problem import at
from tvtorch._inputs.checks import Extremes, finite_bounds
from tvtorch._inputs.statistics import Statistics
from tvtorch._inputs.tiles import Tile
from tvtorch._tv.blur import Blur
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import Rules
from tvtorch.priors._base import Prior


class Schedule(NamedTuple):
    """A parameter: its values, or none for the automatic one, times each iteration's factor."""

    values: Sequence[Any] = ()
    factors: Sequence[Tensor | float] = ()

    @classmethod
    def of(cls, value: Any) -> "Schedule":
        return cls(() if value is None else [value])

    def scaled(self, bases: Sequence[Tensor]) -> list[Tensor]:
        """The last base and the last factor serve all further iterations."""
        if not self.factors:
            return list(bases)
        count, factors = max(len(bases), len(self.factors)), self.factors
        return [at(bases, i) * at(factors, i) for i in range(count)]


class Given(NamedTuple):
    """What the caller said, in the image's units. `accept` makes each value a tensor that fits."""

    weights: Any = None
    noise_std: Any = None
    gamma: Schedule = Schedule()
    rho: Schedule = Schedule()
    relaxation: Schedule = Schedule()
    background: Any = None
    start: Any = None  # An image, or what an earlier call saved.

    def cut(self, tile: Tile) -> "Given":
        def part(value: Any) -> Any:
            if isinstance(value, Schedule):
                return value._replace(values=[part(one) for one in value.values])
            return tile.cut(value) if isinstance(value, Tensor) else value

        return Given._make(map(part, self))


class Parameters(NamedTuple):
    """What the loop uses, for the image ``(y - offset) / scale``.

    The tensors broadcast to the solution. The last entry of a list serves all further iterations.
    """

    offset: Tensor
    scale: Tensor
    data_weight: Tensor  # The factor on the data term, and so on the whole objective.
    gamma: list[Tensor]
    rho: list[Tensor]
    relaxation: list[Tensor]
    reported: Mapping[str, Tensor]  # In the user's units, by the names that `Info` has.
    rescales: bool = True  # Or else the offset is 0 and the scale 1.
    penalty: Tensor | None = None  # That of the data term, if not the usual one.

    def cut(self, tile: Tile, prior: Prior) -> "Parameters":
        return self._replace(
            offset=tile.cut(self.offset),
            scale=tile.cut(self.scale),
            data_weight=tile.cut(self.data_weight),
            gamma=[tile.off_seam(tile.cut(value), *prior.reach) for value in self.gamma],
            rho=[tile.cut(value) for value in self.rho],
            relaxation=[tile.cut(value) for value in self.relaxation],
            penalty=None if self.penalty is None else tile.cut(self.penalty),
        )


class Task(NamedTuple):
    """An image with all that its solve needs.

    Samples lie at their places in the solution, with weights of 0 between them, and several frames
    lie on a first axis. So the image has the solution's shape, unless the operator is a black box.
    """

    image: Tensor
    blur: Blur
    prior: Prior
    options: TVOptions
    loop: LoopOptions
    given: Given
    rules: Rules
    has_channels: bool
    extremes: Extremes | None = None  # The image's, if they were read.
    may_read: bool = False  # Whether values may be read on the host.
    precision: Callable[[], AbstractContextManager[Any]] = nullcontext  # The caller's autocast.
    measured: Statistics | None = None  # Where the image here could not show them.
    pedestal: Tensor | None = None  # The photons whose noise would equal the read noise.
    filled: bool = False  # Whether the pixels of weight 0 already follow their neighbours.
    states_noise: bool = False  # Whether the caller gave its level.
    keeps_light: bool = False  # Whether to give back the light that the prior takes.
    weighs_margin: bool = False  # Whether the 1-norm counts only the light that reaches the frame.
    calibrated: Parameters | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the solution."""
        return self.blur.shape

    @property
    def weights(self) -> Tensor | None:
        return self.given.weights

    @property
    def parameters(self) -> Parameters:
        assert self.calibrated is not None, "calibrate comes first"
        return self.calibrated

    @property
    def ndim(self) -> int:
        """How many last axes are solved as one: the blurred ones, and any that are coupled."""
        ndim = self.blur.ndim
        coupled = self.has_channels and self.prior.couples(self.shape[-ndim - 1])
        return max(ndim + (self.options.tv == "color" or coupled), self.blur.coupled)

    @property
    def iterations(self) -> int:
        """The most to run. By default, enough for the picture to settle."""
        options, blur, usual = self.options, self.blur, self.prior.iterations
        if self.prior.is_result:
            return self.loop.count(usual)
        bounded = finite_bounds(options.bounds) != (None, None) or self.given.background is not None
        if blur.is_huge:
            usual = 500
        elif options.saturation is not None:
            usual = 200
        elif options.noise != "gaussian" or blur.constrained:
            usual = max(usual, 100)
        elif self.weights is not None or bounded or blur.is_operator:
            usual = max(usual, 60)
        return self.loop.count(usual)

    def cut(self, tile: Tile) -> "Task":
        measured = self.measured and Statistics._make(map(tile.cut, self.measured))
        return self._replace(
            image=tile.cut(self.image),
            blur=self.blur.cut(tile),
            given=self.given.cut(tile),
            measured=measured,
            pedestal=None if self.pedestal is None else tile.cut(self.pedestal),
            calibrated=self.calibrated and self.calibrated.cut(tile, self.prior),
        )
