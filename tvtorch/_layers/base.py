"""What the solver layers share: their parameters, and the blur that they hold."""

import copy
from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.blur import held
from tvtorch._operators.factors import Factor
from tvtorch._operators.kernel import Kernel, hold
from tvtorch._tensors import as_tensor, check_choice, check_count, check_range, like


class SolverLayer(nn.Module):
    """Each parameter has the shape ``(iterations,)`` if per iteration, then ``(channels,)``."""

    blur: Any
    logit_relaxation: Tensor
    noise_std: Tensor | None

    def __init__(
        self,
        loop: LoopOptions,
        learn: str | Iterable[str],
        learnable: Collection[str],
        per_iteration: bool,
        channels: int | None,
        channel_axis: int | None,
        backward: str,
    ) -> None:
        super().__init__()
        loop.check()
        loop.check_backward(backward)
        if not isinstance(learn, Iterable):
            raise ValueError(f"learn is {learn!r}. Give names from {tuple(learnable)}, or ().")
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            check_choice("A name in learn", name, learnable)
        if channels is not None:
            check_count("channels", channels)
        if per_iteration and loop.iterations is None:
            raise ValueError("per_iteration needs to know how many there are. Give iterations.")
        if per_iteration and backward == "implicit":
            raise ValueError(
                'With per_iteration there is no fixed point for backward="implicit" to '
                'differentiate. Use backward="checkpoint".'
            )
        self._loop, self.per_iteration, self.channels = loop, per_iteration, channels
        self.channel_axis, self.backward = channel_axis, backward

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 2 have other names for the options."""
        names = {"_watch": "_loop", "_model": "_options"}
        super().__setstate__({names.get(key, key): value for key, value in state.items()})

    @property
    def iterations(self) -> int | None:
        """How many iterations the layer runs, or None for the function's default."""
        return self._loop.iterations

    @property
    def relaxation(self) -> Tensor:
        """The over-relaxation, between 0 and 2."""
        return 2 * self.logit_relaxation.sigmoid()

    @property
    def kernel(self) -> Tensor | None:
        """The kernel that the layer holds, normalised to sum 1, or None."""
        return self.blur() if isinstance(self.blur, Kernel) else getattr(self.blur, "kernel", None)

    def extra_repr(self) -> str:
        options = {
            "iterations": self.iterations,
            "learn": self.learn,
            "per_iteration": self.per_iteration or None,
            "channels": self.channels,
            "backward": self.backward,
        }
        return f"relaxation={summary(self.relaxation)}, {listed(options)}"

    def _hold_blur(self, blur: Any, ndim: int | None) -> None:
        """To learn an operator of fixed tensors, the layer takes a copy and leaves the caller's."""
        self.blur = held(blur, ndim)
        if "blur" not in self.learn:
            return
        if not isinstance(self.blur, nn.Module):
            raise ValueError('learn has "blur", and there is none. Give a kernel or an operator.')
        if self.blur is blur and not list(blur.parameters()):
            self.blur = copy.deepcopy(blur)
        for module in self.blur.modules():
            if isinstance(module, (Kernel, Factor)):
                module.learn()

    def _hold(self, key: str, name: str, value: Tensor) -> None:
        """Keep a value under this key: as a parameter if it is learned, or else as a buffer."""
        shape = [self.iterations or 0] if self.per_iteration else []
        shape += [] if self.channels is None else [self.channels]
        try:
            value = value.to(torch.get_default_device(), torch.get_default_dtype()).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, and the layer keeps {tuple(shape)}. "
                "Give a number, or set per_iteration or channels."
            ) from None
        if name in self.learn:
            self.register_parameter(key, nn.Parameter(value.clone()))
        else:
            self.register_buffer(key, value.clone())

    def _hold_relaxation(self, relaxation: Tensor | float) -> None:
        check_range("relaxation", relaxation, zero=False, below=2)
        self._hold(
            "logit_relaxation", "relaxation", (precise(relaxation, "relaxation") / 2).logit()
        )

    def _hold_fixed(self, name: str, value: Any, signed: bool = False) -> None:
        if value is None:
            setattr(self, name, None)  # torch.export miscounts buffers that are None.
            return
        tensor = torch.tensor(float(value)) if isinstance(value, (int, float)) else value
        tensor = as_tensor(tensor, name)
        check_range(name, like(tensor, tensor).abs() if signed else like(tensor, tensor), zero=True)
        hold(self, name, tensor)

    def _relaxations(self, image: Tensor, ndim: int) -> list[Tensor]:
        return self._spread(2 * like(self.logit_relaxation, image).sigmoid(), image, ndim)

    def _spread(self, value: Tensor, image: Tensor | None, ndim: int) -> list[Tensor]:
        """One tensor for all iterations or one for each, which broadcasts to the image."""
        if self.channels is not None:
            if image is not None and (
                image.ndim <= ndim or self.channels not in (1, image.shape[-ndim - 1])
            ):
                raise ValueError(
                    f"The layer has channels={self.channels}, and the image has shape "
                    f"{tuple(image.shape)}. Give it that many channels before the blurred axes."
                )
            value = value.reshape(*value.shape, *[1] * ndim)
        return list(value.unbind()) if self.per_iteration else [value]

    def _blur_for(self, blur: Any) -> Any:
        if blur is None and self.blur is None:
            raise ValueError("There is no blur. Give one to the layer, or to this call.")
        return self.blur if blur is None else blur


def precise(value: Any, name: str) -> Tensor:
    """A constructor's number or tensor, in float64, so that its logarithm loses nothing."""
    return as_tensor(value, name).detach().cpu().double()


def positive(logarithm: Tensor, image: Tensor) -> Tensor:
    return like(logarithm, image).exp()


def summary(value: Tensor) -> str:
    """A parameter in a few characters: its value, or its range."""
    if value.is_meta:
        return "?"
    low, high = (f"{float(end):.4g}" for end in value.detach().float().aminmax())
    return low if low == high else f"{low}..{high}"


def listed(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
