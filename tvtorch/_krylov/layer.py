"""`KADMM`."""

from collections.abc import Iterable
from typing import Literal, overload

from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._inputs.containers import accept_image
from tvtorch._krylov import solver
from tvtorch._layers.base import SolverLayer, positive, precise, summary
from tvtorch._tensors import untraced_by_old_dynamo
from tvtorch._types import Backward, BlurLike, Bounds, Callback, ImageT, Regularizer, Scalar


class KADMM(SolverLayer):
    """The iterations of `kadmm`, as a layer whose rho and tau train.

    It takes the options of `kadmm` but ``tile``, and ``learn``, ``per_iteration``, ``channels`` and
    ``backward`` as `TVDeconv` does. ``learn`` may name ``"rho"``, ``"tau"``, ``"relaxation"`` and
    ``"blur"``. There is no gamma: a weight on the only regulariser would just rescale rho.

    ``forward`` reads no values on the host. So it does not warn of a ball that is out of reach;
    ``return_info`` tells.

    Examples:
        >>> blur = tvtorch.KroneckerBlur.gaussian((24, 32))
        >>> layer = tvtorch.KADMM(blur, noise_std=0.02, iterations=10)
        >>> layer(blur(torch.rand(2, 1, 24, 32))).square().mean().backward()
        >>> [name for name, _ in layer.named_parameters()]
        ['log_rho', 'log_tau']
    """

    log_rho: Tensor
    log_tau: Tensor

    def __init__(
        self,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        order: int = 16,
        tau: Tensor | float = solver.TAU,
        regularizer: Regularizer = "tv1d",
        rho: Tensor | float | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        relaxation: Tensor | float = 1.0,
        bounds: Bounds | None = (0, 1),
        channel_axis: int | None = None,
        progress: bool = False,
        callback: Callback | None = None,
        learn: str | Iterable[str] = ("rho", "tau"),
        per_iteration: bool = False,
        channels: int | None = None,
        backward: Backward = "unroll",
    ) -> None:
        loop = LoopOptions(iterations, tol, callback, progress)
        names = "rho", "tau", "relaxation", "blur"
        super().__init__(loop, learn, names, per_iteration, channels, channel_axis, backward)
        solver.check_options(loop, order, regularizer, bounds, tau, rho, relaxation)
        self.order, self.regularizer, self.bounds = order, regularizer, bounds
        self._hold_blur(None if blur is None else solver.as_operator(blur), None)
        rho = (solver.usual_rho(bounds) or 100.0) if rho is None else rho
        self._hold("log_rho", "rho", precise(rho, "rho").log())
        self._hold("log_tau", "tau", precise(tau, "tau").log())
        self._hold_relaxation(relaxation)
        self._hold_fixed("noise_std", noise_std)

    @property
    def rho(self) -> Tensor:
        """The ADMM penalty."""
        return self.log_rho.exp()

    @property
    def tau(self) -> Tensor:
        """The size of the noise ball."""
        return self.log_tau.exp()

    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        return_info: Literal[False] = False,
    ) -> ImageT: ...
    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        return_info: Literal[True],
    ) -> tuple[ImageT, Info]: ...
    @overload
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        return_info: bool,
    ) -> ImageT | tuple[ImageT, Info]: ...
    @untraced_by_old_dynamo
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        return_info: bool = False,
    ) -> ImageT | tuple[ImageT, Info]:
        """Restore the image. What is given here stands in for the layer's own, in this call."""
        container = accept_image(image, self.channel_axis)
        y = container.filled("KADMM")
        operator = solver.as_operator(self._blur_for(blur), check=False)
        loop = container.with_callback(self._loop._replace(return_info=return_info))
        noise_std = self.noise_std if noise_std is None else noise_std
        options = solver.Options(self.order, self.regularizer, self.bounds, self.backward)
        with container.recording():
            tau, rho = (self._spread(positive(v, y), y, 2) for v in (self.log_tau, self.log_rho))
            parameters = solver.Parameters(tau, rho, self._relaxations(y, 2))
            noise = container.beside("noise_std", noise_std)
            x, _, info = solver.solve(y, operator, loop, options, noise, parameters)
        return container.outcome(x, info)

    def extra_repr(self) -> str:
        return (
            f"rho={summary(self.rho)}, tau={summary(self.tau)}, order={self.order}, "
            f"regularizer={self.regularizer!r}, bounds={self.bounds}, {super().extra_repr()}"
        )
