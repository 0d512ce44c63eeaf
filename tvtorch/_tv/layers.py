"""`TVDeconv` and `TVDenoise`."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypedDict, Unpack, overload

import torch
from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._layers.base import SolverLayer, listed, positive, precise, summary
from tvtorch._layers.storage import Storable
from tvtorch._operators.differences import PRIORS
from tvtorch._operators.kernel import Kernel
from tvtorch._tensors import check_choice, check_range, like, readable, untraced_by_old_dynamo
from tvtorch._tv.accept import unwrap
from tvtorch._tv.blur import blur_ndim
from tvtorch._tv.calibration import RELAXATION
from tvtorch._tv.options import TVOptions
from tvtorch._tv.problem import Given, Schedule
from tvtorch._tv.solver import restore
from tvtorch._types import (
    Array,
    Background,
    Backward,
    BlurLike,
    Boundary,
    Bounds,
    Callback,
    ImageT,
    Noise,
    Prior,
    Scalar,
    TileSize,
    Variation,
)


class _CallKeywords(TypedDict, total=False):
    gamma: Scalar | None
    noise_std: Scalar | None
    weights: Array | None
    background: Background | None


class _TVLayer(SolverLayer, Storable):
    log_gamma: Tensor
    log_rho: Tensor
    automatic: Tensor
    weights: Tensor | None
    background: Tensor | None

    def __init__(
        self,
        blur: BlurLike | None = None,
        *,
        gamma: Scalar | None = None,
        noise_std: Scalar | None = None,
        rho: Scalar | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        relaxation: Tensor | float | None = None,
        prior: Prior = "tv",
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
        loop = LoopOptions(iterations, tol, callback, progress)
        names = "gamma", "rho", "relaxation", "blur"
        super().__init__(loop, learn, names, per_iteration, channels, channel_axis, backward)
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
            prior,
            isinstance(background, str),
        )
        if prior not in PRIORS:
            raise ValueError('A layer learns its gamma, and takes no prior="auto". Name the prior.')
        if channels is not None and tv == "color":
            raise ValueError(
                'tv="color" couples the channels. Leave channels out, or choose another tv.'
            )
        self._hold_blur(blur, ndim)

        for name, value in (("gamma", gamma), ("rho", rho)):
            first = precise(1.0 if value is None else value, name)
            check_range(name, first, zero=name == "gamma")
            self._hold(f"log_{name}", name, first.clamp_min(1e-30).log())
        self._hold_relaxation(RELAXATION if relaxation is None else relaxation)
        self._hold_fixed("weights", weights)
        self._hold_fixed("noise_std", noise_std)
        if isinstance(background, str):
            check_choice("background", background, ("auto",))
        self._hold_fixed("background", None if isinstance(background, str) else background, True)
        # The state says what its numbers mean, and a copy on the host spares forward a read.
        self._automatic = gamma is None, rho is None
        self.register_buffer("automatic", torch.tensor(self._automatic, dtype=self.log_rho.dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 2 have no background."""
        held = "background" in state["_buffers"] or "background" in state["_parameters"]
        super().__setstate__(state if held else {"background": None} | state)

    @property
    def gamma(self) -> Tensor:
        """The weight of TV. If none was given, this is a factor on the automatic one."""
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

    @untraced_by_old_dynamo
    def _solve(
        self,
        image: Any,
        blur: Any,
        gamma: Any,
        noise_std: Any,
        weights: Any,
        background: Any,
        return_info: bool,
    ) -> Any:
        container, options = unwrap(image, blur, self.channel_axis, self._options)
        y = container.tensor
        ndim = blur_ndim(blur, options.ndim, y.ndim)
        one = like(1.0, y)
        gammas, rhos = (
            Schedule(None if automatic else one, self._spread(positive(logarithm, y), y, ndim))
            for automatic, logarithm in zip(
                self._automatic, (self.log_gamma, self.log_rho), strict=True
            )
        )
        if gamma is not None:
            if isinstance(gamma, (int, float)):
                check_range("gamma", gamma, zero=True)
            # The layer's own gamma stays in the graph, since DDP waits for every gradient.
            gammas = Schedule(gamma, [1 + 0 * like(self.log_gamma, y).sum()])
        given = Given(
            self.weights if weights is None else weights,
            self.noise_std if noise_std is None else noise_std,
            gammas,
            rhos,
            Schedule(one, self._relaxations(y, ndim)),
            self.background if background is None else background,
            stored=True,
        )
        loop = self._loop._replace(return_info=return_info)
        return restore(container, blur, options, loop, given, check=False)

    def _tiled(self, tile: int | None) -> Self:
        """A layer that shares this one's parameters and works in tiles, if it can and does not."""
        layer = copy.copy(self)
        if self._options.tile is None and self._options.boundary != "periodic":
            layer._options = replace(self._options, tile=tile)
        return layer

    def _config(self) -> dict[str, Any]:
        if not (self.blur is None or isinstance(self.blur, Kernel)):
            raise ValueError("A weights file holds a kernel and no operator. Save the state_dict.")
        names = "iterations", "learn", "per_iteration", "channels", "channel_axis"
        own = {name: getattr(self, name) for name in names}
        options = self._options.stated()
        options |= {"background": "auto"} if options.pop("finds_background", False) else {}
        return own | options | {"tol": self._loop.tol}

    @classmethod
    def _blank(cls, config: dict[str, Any], state: Mapping[str, Tensor]) -> Storable:
        given = {"blur.values", "blur.logits", "weights", "noise_std", "background"} & set(state)
        blanks: dict[str, Any] = {key.split(".")[0]: torch.ones_like(state[key]) for key in given}
        return cls(**config | blanks)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        super()._load_from_state_dict(*arguments, **options)
        flags = state.get(prefix + "automatic")
        if flags is not None and flags.shape == (2,) and readable(flags):
            self._automatic = bool(flags[0] > 0.5), bool(flags[1] > 0.5)


class TVDeconv(_TVLayer):
    """The iterations of `deconvolve`, as a layer whose parameters train.

    It takes the options of `deconvolve`, and those below. A ``gamma`` or ``rho`` that is given is
    the parameter's first value. If it is left out, the layer learns a factor on the automatic one,
    and so serves any noise level and units. ``forward`` reads no values on the host, unless ``tol``
    or ``return_info`` asks it to, and so does not look for NaN.

    Args:
        blur: A kernel or an operator, or None to give one in each call.
        learn: Which of ``"gamma"``, ``"rho"``, ``"relaxation"`` and ``"blur"`` train. A learned
            kernel stays non-negative and sums to 1.
        per_iteration: Keep gamma, rho and the relaxation for each iteration.
        channels: Keep them for each of this many channels.
        backward: ``"unroll"``; ``"checkpoint"``, for the same gradients from about √iterations
            saved states; or ``"implicit"``, for those of the fixed point in constant memory.

    Examples:
        >>> layer = tvtorch.TVDeconv(tvtorch.kernels.disk(2), gamma=0.01, iterations=10)
        >>> layer(torch.rand(2, 3, 32, 32)).square().mean().backward()
        >>> layer.log_gamma.grad.shape
        torch.Size([])
    """

    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[_CallKeywords],
    ) -> ImageT: ...
    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[_CallKeywords],
    ) -> tuple[ImageT, Info]: ...
    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        return_info: bool,
        **options: Unpack[_CallKeywords],
    ) -> ImageT | tuple[ImageT, Info]: ...
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        gamma: Scalar | None = None,
        noise_std: Scalar | None = None,
        weights: Array | None = None,
        background: Background | None = None,
        return_info: bool = False,
    ) -> ImageT | tuple[ImageT, Info]:
        """Restore the image. What is given here stands in for the layer's own, in this call.

        ``blur`` may hold one kernel for each sample, and ``gamma`` may be a map.
        """
        return self._solve(
            image, self._blur_for(blur), gamma, noise_std, weights, background, return_info
        )


class TVDenoise(_TVLayer):
    """The iterations of `denoise`, as a layer. It takes the options of `TVDeconv`, less the blur.

    Examples:
        >>> layer = tvtorch.TVDenoise(gamma=0.1, iterations=5, per_iteration=True, channels=3)
        >>> layer.gamma.shape
        torch.Size([5, 3])
    """

    def __init__(self, *, boundary: Boundary = "reflect", **options: Any) -> None:
        super().__init__(None, boundary=boundary, **options)

    @overload
    def forward(
        self,
        image: ImageT,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[_CallKeywords],
    ) -> ImageT: ...
    @overload
    def forward(
        self, image: ImageT, *, return_info: Literal[True], **options: Unpack[_CallKeywords]
    ) -> tuple[ImageT, Info]: ...
    @overload
    def forward(
        self, image: ImageT, *, return_info: bool, **options: Unpack[_CallKeywords]
    ) -> ImageT | tuple[ImageT, Info]: ...
    def forward(
        self,
        image: ImageT,
        *,
        gamma: Scalar | None = None,
        noise_std: Scalar | None = None,
        weights: Array | None = None,
        background: Background | None = None,
        return_info: bool = False,
    ) -> ImageT | tuple[ImageT, Info]:
        """Restore the image. What is given here stands in for the layer's own, in this call."""
        return self._solve(image, None, gamma, noise_std, weights, background, return_info)
