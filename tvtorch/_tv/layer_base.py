"""What `ADMM` and its presets share: their parameters, their state, and their call."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from tvtorch._admm.general import Term
from tvtorch._admm.monitor import LoopOptions
from tvtorch._compat.layers import complete_state, with_later_parts
from tvtorch._layers.base import SolverLayer, listed, positive, precise, summary
from tvtorch._layers.storage import Storable
from tvtorch._operators.kernel import Kernel
from tvtorch._tensors import check_choice, check_range, like, readable
from tvtorch._tv.accept import Call, unwrap
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import VERSION, rules_of
from tvtorch._tv.solver import restore
from tvtorch._tv.task import Given, Schedule
from tvtorch._types import (
    Array,
    Background,
    Backward,
    BlurLike,
    Boundary,
    Bounds,
    Callback,
    Noise,
    PriorLike,
    Scalar,
    TileSize,
    Variation,
)
from tvtorch.priors import Filters
from tvtorch.priors._reading import read_prior


class ADMMLayer(SolverLayer, Storable):
    log_gamma: Tensor
    log_rho: Tensor
    automatic: Tensor
    rules: Tensor
    prior: Any
    weights: Tensor | None
    background: Tensor | None

    def __init__(
        self,
        blur: BlurLike | None = None,
        prior: PriorLike = "tv",
        *,
        gamma: Scalar | None = None,
        noise_std: Scalar | None = None,
        rho: Scalar | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        relaxation: Tensor | float | None = None,
        background: Background | None = None,
        tv: Variation = "isotropic",
        boundary: Boundary | None = None,
        noise: Noise = "gaussian",
        weights: Array | None = None,
        saturation: float | None = None,
        bounds: Bounds | None = None,
        spacing: Sequence[float] | None = None,
        ndim: int | None = None,
        channel_axis: int | None = None,
        tile: TileSize | None = None,
        progress: bool = False,
        callback: Callback | None = None,
        learn: str | Iterable[str] = ("gamma", "rho"),
        per_iteration: bool = False,
        channels: int | None = None,
        backward: Backward = "unroll",
    ) -> None:
        if iterations is None and isinstance(prior, nn.ModuleList):
            iterations = len(prior)
        loop = LoopOptions(iterations, tol, callback, progress)
        names = "gamma", "rho", "relaxation", "blur", "prior"
        super().__init__(loop, learn, names, per_iteration, channels, channel_axis, backward)
        if isinstance(prior, str) and prior == "auto":
            raise ValueError('A layer learns its gamma, and takes no prior="auto". Name the prior.')
        read = read_prior(prior)
        self._options = TVOptions(
            tv,
            boundary,
            noise,
            bounds,
            spacing,
            ndim,
            tile,
            backward,
            saturation,
            read.name,
            isinstance(background, str),
        )
        if channels is not None and tv == "color":
            raise ValueError(
                'tv="color" couples the channels. Leave channels out, or choose another tv.'
            )
        if channels is not None and read.couples(channels) and not read.is_result:
            raise ValueError("This prior takes the channels as one image. Leave channels out.")
        if backward == "implicit" and getattr(read, "each", False):
            raise ValueError(
                "With a denoiser for each iteration there is no fixed point for "
                'backward="implicit" to differentiate. Use backward="checkpoint".'
            )
        self._hold_blur(blur, ndim)
        self._hold_prior(prior)

        for name, value in (("gamma", gamma), ("rho", rho)):
            first = precise(1.0 if value is None else value, name)
            check_range(name, first, zero=name == "gamma")
            self._hold(f"log_{name}", name, first.clamp_min(1e-30).log())
        self._hold_relaxation(read.relaxation if relaxation is None else relaxation)
        self._hold_fixed("weights", weights)
        self._hold_fixed("noise_std", noise_std)
        if isinstance(background, str):
            check_choice("background", background, ("auto",))
        self._hold_fixed("background", None if isinstance(background, str) else background, True)
        # The state says what its numbers mean, and a copy on the host spares forward a read.
        self._automatic = gamma is None, rho is None
        self.register_buffer("automatic", torch.tensor(self._automatic, dtype=self.log_rho.dtype))
        self._rules = VERSION
        self.register_buffer("rules", torch.tensor(VERSION, dtype=self.log_rho.dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_later_parts(state))

    def _hold_prior(self, prior: Any) -> None:
        """The layer has its own copy of the packaged filters, so that it outlives their release."""
        self._terms = None
        parts = list(prior) if isinstance(prior, (list, tuple)) else [prior]
        if isinstance(prior, str):
            self.prior = prior
            if prior == "filters":
                self.prior = Filters.pretrained().requires_grad_("prior" in self.learn)
        elif isinstance(parts[0], Term):
            held = [part for term in parts for part in (term.prox, term.operator, term.rho)]
            self._terms, self.prior = (
                parts,
                nn.ModuleList(p for p in held if isinstance(p, nn.Module)),
            )
            if penalties := [part for part in held if isinstance(part, nn.Parameter)]:
                self.prior.append(nn.ParameterList(penalties))
        elif parts[0] is not prior and all(isinstance(part, nn.Module) for part in parts):
            self.prior = nn.ModuleList(parts)
        else:
            self.prior = prior

    @property
    def gamma(self) -> Tensor:
        """The weight of the prior. If none was given, this is a factor on the automatic one."""
        return self.log_gamma.exp()

    @property
    def rho(self) -> Tensor:
        """The ADMM penalty. If none was given, this is a factor on the automatic one."""
        return self.log_rho.exp()

    def extra_repr(self) -> str:
        parts = [
            f"{name}={'automatic × ' if automatic else ''}{summary(getattr(self, name))}"
            for name, automatic in zip(("gamma", "rho"), self._automatic, strict=True)
        ]
        options = self._options.stated() | {"backward": None}
        return ", ".join([*parts, listed(options), super().extra_repr()])

    def _solve(self, image: Any, blur: Any, given: Given, return_info: bool) -> Any:
        container, camera = unwrap(image, blur, self.channel_axis, self._options)
        y, ndim = container.tensor, camera.ndim
        one, shaped = like(1.0, y), y if camera.keeps_size else None
        # A parameter that has no effect stays in the graph, since DDP waits for every gradient.
        idle = [self.log_gamma, self.logit_relaxation] if self.iterations == 1 else []
        idle += list(self.prior.parameters()) if idle and isinstance(self.prior, nn.Module) else []
        idle += [self.log_gamma, self.log_rho] if self._options.prior == "custom" else []
        schedules = []
        for name, automatic in zip(("gamma", "rho"), self._automatic, strict=True):
            logarithm, schedule = getattr(self, f"log_{name}"), getattr(given, name)
            if schedule.values:
                if isinstance(schedule.values[0], (int, float)):
                    check_range(name, schedule.values[0], zero=name == "gamma")
                idle.append(logarithm)
            else:
                factors = self._spread(positive(logarithm, y), shaped, ndim)
                schedule = Schedule(() if automatic else [one], factors)
            schedules.append(schedule)
        if idle:
            anchor = 1 + 0 * torch.stack([like(value, y).sum() for value in idle]).sum()
            factors = [anchor * factor for factor in schedules[1].factors] or [anchor]
            schedules[1] = schedules[1]._replace(factors=factors)
        relaxations = self._spread(2 * like(self.logit_relaxation, y).sigmoid(), shaped, ndim)
        given = Given(
            self.weights if given.weights is None else given.weights,
            self.noise_std if given.noise_std is None else given.noise_std,
            schedules[0],
            schedules[1],
            Schedule([one], relaxations),
            self.background if given.background is None else given.background,
            given.start,
        )
        prior, loop = (
            read_prior(self._terms or self.prior),
            self._loop._replace(return_info=return_info),
        )
        rules = rules_of(self._rules)
        return restore(Call(container, camera, prior, self._options, loop, given, rules, False))

    def _tiled(self, tile: int | None) -> Self:
        """A layer that shares this one's parameters and works in tiles, if it can and does not."""
        layer = copy.copy(self)
        if self._options.tile is None and self._options.boundary != "periodic":
            layer._options = replace(self._options, tile=tile)
        return layer

    def _config(self) -> dict[str, Any]:
        if not (self.blur is None or isinstance(self.blur, Kernel)):
            raise ValueError("A weights file holds a kernel and no operator. Save the state_dict.")
        if self._options.prior == "custom":
            raise ValueError("A weights file holds only the built-in priors. Save the state_dict.")
        names = "iterations", "learn", "per_iteration", "channels", "channel_axis"
        own = {name: getattr(self, name) for name in names}
        options = self._options.stated()
        options |= {"background": "auto"} if options.pop("finds_background", False) else {}
        options |= {"prior": self.prior._config()} if isinstance(self.prior, Filters) else {}
        return own | options | {"tol": self._loop.tol}

    @classmethod
    def _blank(cls, config: dict[str, Any], state: Mapping[str, Tensor]) -> Storable:
        given = {"blur.values", "blur.logits", "weights", "noise_std", "background"} & set(state)
        blanks: dict[str, Any] = {key.split(".")[0]: torch.ones_like(state[key]) for key in given}
        if isinstance(config.get("prior"), dict):
            blanks["prior"] = Filters(**config["prior"])
        return cls(**config | blanks)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        complete_state(state, prefix)
        version = state.get(prefix + "rules")
        if version is not None and version.numel() == 1 and readable(version):
            rules_of(round(float(version)))
            self._rules = round(float(version))
        super()._load_from_state_dict(*arguments, **options)
        flags = state.get(prefix + "automatic")
        if flags is not None and flags.shape == (2,) and readable(flags):
            self._automatic = bool(flags[0] > 0.5), bool(flags[1] > 0.5)
