"""The options that define a TV task, as opposed to the numbers in it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from tvtorch._admm.backward import BACKWARDS
from tvtorch._admm.terms.fidelity import NOISES
from tvtorch._inputs.checks import check_bounds, checked_saturation
from tvtorch._inputs.tiles import check_tile
from tvtorch._operators.boundary import BOUNDARIES
from tvtorch._tensors import check_choice, check_range
from tvtorch._types import Bounds
from tvtorch.priors._reading import NAMES

VARIATIONS = ("isotropic", "anisotropic", "color")


@dataclass(frozen=True)
class TVOptions:
    """Checked options. `tvtorch.deconvolve` describes them."""

    tv: str = "isotropic"
    boundary: str | None = None
    noise: str = "gaussian"
    bounds: Bounds | None = None
    spacing: Sequence[float] | None = None
    ndim: int | None = None
    tile: int | Sequence[int] | None = None
    backward: str = "unroll"
    saturation: float | None = None
    prior: str = "tv"  # Its name, or "custom".
    finds_background: bool = False

    def __post_init__(self) -> None:
        check_choice("tv", self.tv, VARIATIONS)
        if self.prior != "custom":
            check_choice("prior", self.prior, (*NAMES, "auto"))
        if self.prior == "sparse" and self.tv == "color":
            raise ValueError('prior="sparse" has no differences to couple. Leave tv out.')
        if self.prior in ("filters", "custom") and self.tv != "isotropic":
            raise ValueError(
                "tv says how differences are measured, and this prior has none. Leave it out."
            )
        check_choice("noise", self.noise, NOISES)
        check_choice("backward", self.backward, BACKWARDS)
        check_bounds(self.bounds)
        check_tile(self.tile)
        if self.saturation is not None:
            object.__setattr__(self, "saturation", checked_saturation(self.saturation))
        if self.boundary is not None:
            check_choice("boundary", self.boundary, ("unknown", *BOUNDARIES))
        if self.ndim not in (None, 1, 2, 3):
            raise ValueError(f"ndim is {self.ndim!r}. Give 1, 2 or 3.")
        if self.spacing is not None:
            if not hasattr(self.spacing, "__len__"):
                raise ValueError(f"spacing is {self.spacing!r}. Give one length for each axis.")
            for length in self.spacing:
                check_range("spacing", length, zero=False)

    def stated(self) -> dict[str, Any]:
        """Newer options are left out at their defaults, so that an older checkpoint still fits."""
        newer = {"saturation": None, "prior": "tv", "finds_background": False}
        return {name: v for name, v in asdict(self).items() if (name, v) not in newer.items()}

    def slopes(self, ndim: int) -> tuple[float, ...]:
        """The factor on each axis's differences. Only the ratios of the spacing count."""
        if self.spacing is None:
            return (1.0,) * ndim
        if len(self.spacing) != ndim:
            raise ValueError(
                f"spacing has {len(self.spacing)} lengths for {ndim} axes. Give one for each."
            )
        return tuple(float(min(self.spacing) / length) for length in self.spacing)
