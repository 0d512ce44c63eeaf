"""`ADMM`, and its presets `TVDeconv` and `TVDenoise`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from tvtorch._admm.monitor import Info
from tvtorch._tensors import untraced_by_old_dynamo
from tvtorch._tv.layer_base import ADMMLayer
from tvtorch._tv.task import Given, Schedule
from tvtorch._types import (
    Array,
    Background,
    BlurLike,
    Boundary,
    ImageT,
    PerIteration,
    Scalar,
)


class _CallKeywords(TypedDict, total=False):
    gamma: PerIteration | None
    rho: PerIteration | None
    noise_std: Scalar | None
    weights: Array | None
    background: Background | None
    start: Array | Info | None


def _with_keywords_of(model: Callable[..., None]) -> Callable[[Any], Any]:
    """Make help and notebooks list the model's other arguments in place of ``**options``."""

    def described(function: Any) -> Any:
        own = inspect.signature(function)
        named = {name: p for name, p in own.parameters.items() if p.kind != p.VAR_KEYWORD}
        others = inspect.signature(model).parameters.values()
        keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in others if p.name not in named]
        function.__signature__ = own.replace(parameters=[*named.values(), *keywords])
        return function

    return described


class ADMM(ADMMLayer):
    """The iterations of `deconvolve`, as a layer whose parameters train.

    It takes the options of `deconvolve`, and those below. Untrained, it gives the function's
    result. A ``gamma`` or ``rho`` that is given is the parameter's first value. If it is left out,
    the layer learns a factor on the automatic one, and so serves any units. ``forward`` waits for
    no device, unless ``tol`` or ``return_info`` asks it to, and so looks neither for NaN nor for
    hot pixels.

    Args:
        blur: A kernel or an operator, or None to give one in each call.
        prior: As in `deconvolve`, but for ``"auto"``. A module becomes ``layer.prior``, and trains
            with the layer.
        learn: Which of ``"gamma"``, ``"rho"``, ``"relaxation"``, ``"blur"`` and, for
            ``prior="filters"``, ``"prior"`` train. A learned kernel stays non-negative and sums
            to 1.
        per_iteration: Keep gamma, rho and the relaxation for each iteration.
        channels: Keep them for each of this many channels.
        backward: ``"unroll"``; ``"checkpoint"``, for the same gradients from about √iterations
            saved states; or ``"implicit"``, for those of the fixed point in constant memory.

    Examples:
        >>> network = torch.nn.Conv2d(3, 3, 3, padding=1)
        >>> layer = tvtorch.ADMM(tvtorch.kernels.disk(2), prior=network, iterations=4)
        >>> layer(torch.rand(2, 3, 32, 32)).square().mean().backward()
        >>> layer.log_gamma.grad.shape, network.weight.grad.shape
        (torch.Size([]), torch.Size([3, 3, 3, 3]))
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
    @untraced_by_old_dynamo
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        gamma: PerIteration | None = None,
        rho: PerIteration | None = None,
        noise_std: Scalar | None = None,
        weights: Array | None = None,
        background: Background | None = None,
        start: Array | Info | None = None,
        return_info: bool = False,
    ) -> ImageT | tuple[ImageT, Info]:
        """Restore the image. What is given here stands in for the layer's own, in this call.

        ``blur`` may hold one kernel for each sample. ``gamma`` and ``rho`` may be lists with an
        entry for each iteration, which may differ by sample, and gamma also by pixel.
        """
        given = Given(weights, noise_std, Schedule.of(gamma), Schedule.of(rho))
        given = given._replace(background=background, start=start)
        return self._solve(image, self._blur_for(blur), given, return_info)


class TVDeconv(ADMM):
    """`ADMM` with TV for its prior, unless ``prior=`` names another. It takes the same options.

    Examples:
        >>> layer = tvtorch.TVDeconv(tvtorch.kernels.disk(2), gamma=0.01, iterations=10)
        >>> layer(torch.rand(2, 3, 32, 32)).square().mean().backward()
        >>> layer.log_gamma.grad.shape
        torch.Size([])
    """

    if not TYPE_CHECKING:  # Type checkers keep the full list of options that `ADMM` has.

        @_with_keywords_of(ADMM.__init__)
        def __init__(self, blur: BlurLike | None = None, **options: Any) -> None:
            super().__init__(blur, **options)


class TVDenoise(ADMMLayer):
    """The iterations of `denoise`, as a layer. It takes the options of `ADMM`, less the blur.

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
    @untraced_by_old_dynamo
    def forward(
        self,
        image: ImageT,
        *,
        gamma: PerIteration | None = None,
        rho: PerIteration | None = None,
        noise_std: Scalar | None = None,
        weights: Array | None = None,
        background: Background | None = None,
        start: Array | Info | None = None,
        return_info: bool = False,
    ) -> ImageT | tuple[ImageT, Info]:
        """Restore the image. What is given here stands in for the layer's own, in this call."""
        given = Given(weights, noise_std, Schedule.of(gamma), Schedule.of(rho))
        given = given._replace(background=background, start=start)
        return self._solve(image, None, given, return_info)
