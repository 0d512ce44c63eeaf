"""What the solver layers share: their parameters, and the blur that they hold."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._nn.storage import Storable
from tvtorch._operators.factors import Factor
from tvtorch._operators.kernel import Kernel
from tvtorch._tensors import as_tensor, check_choice, check_count, like


class SolverLayer(Storable):
    """Each parameter has the shape ``(iterations,)`` if per iteration, then ``(channels,)``."""

    blur: Any

    def __init__(
        self,
        learn: str | Iterable[str],
        learnable: Collection[str],
        iterations: int | None,
        per_iteration: bool,
        channels: int | None,
    ) -> None:
        super().__init__()
        if not isinstance(learn, Iterable):
            raise ValueError(f"learn is {learn!r}. Give names from {tuple(learnable)}, or ().")
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            check_choice("A name in learn", name, learnable)
        if channels is not None:
            check_count("channels", channels)
        if per_iteration and iterations is None:
            raise ValueError("per_iteration needs to know how many there are. Give iterations.")
        self.iterations, self.per_iteration, self.channels = iterations, per_iteration, channels

    @property
    def kernel(self) -> Tensor | None:
        """The kernel that the layer holds, normalised to sum 1, or None."""
        return self.blur() if isinstance(self.blur, Kernel) else getattr(self.blur, "kernel", None)

    def _hold_blur(self, blur: Any, ndim: int | None) -> None:
        self.blur = blur if blur is None or callable(blur) else Kernel(blur, ndim)
        if "blur" not in self.learn:
            return
        if not isinstance(self.blur, nn.Module):
            raise ValueError(
                'learn has "blur", and there is none to learn. Give a kernel or module.'
            )
        if (
            not any(parameter.requires_grad for parameter in self.blur.parameters())
            or self.kernel is not None
        ):
            self.blur = copy.deepcopy(self.blur) if self.blur is blur else self.blur
            for module in self.blur.modules():
                if isinstance(module, Kernel | Factor):
                    module.learn()

    def _hold(self, key: str, name: str, value: Tensor, *, per_iteration: bool = True) -> None:
        """Keep a value under this key of the state: a parameter if it is learned, or else a buffer."""
        shape = [self.iterations] if self.per_iteration and per_iteration else []
        shape += [] if self.channels is None else [self.channels]
        try:
            value = value.detach().to(torch.get_default_dtype()).expand(shape).clone()
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, and the layer keeps {tuple(shape)}. "
                "Give a number, or set per_iteration or channels."
            ) from None
        if name in self.learn:
            self.register_parameter(key, nn.Parameter(value))
        else:
            self.register_buffer(key, value)

    def _spread(self, value: Tensor, image: Tensor, ndim: int) -> list[Tensor]:
        """One tensor for all iterations or one for each, which broadcasts to the image."""
        if self.channels is not None:
            if image.ndim <= ndim or self.channels not in (1, image.shape[-ndim - 1]):
                raise ValueError(
                    f"The layer has channels={self.channels}, and the image has shape "
                    f"{tuple(image.shape)}. Give it that many channels before the blurred axes."
                )
            value = value.reshape(*value.shape, *[1] * ndim)
        shared = value.ndim == (0 if self.channels is None else 1 + ndim)
        return [value] if shared else list(value.unbind())

    def _blur_for(self, blur: Any) -> Any:
        if blur is None and self.blur is None:
            raise ValueError("There is no blur. Give one to the layer, or to this call.")
        return self.blur if blur is None else blur

    def _config(self) -> dict[str, Any]:
        if not (self.blur is None or isinstance(self.blur, Kernel)):
            raise ValueError("A weights file holds a kernel and no operator. Save the state_dict.")
        return {
            name: getattr(self, name)
            for name in ("iterations", "learn", "per_iteration", "channels")
        }

    @classmethod
    def _blank(cls, config: dict[str, Any], state: Mapping[str, Tensor]) -> Storable:
        tensors = {"blur": state[key] for key in ("blur.values", "blur.logits") if key in state}
        tensors |= {name: state[name] for name in ("weights", "noise_std") if name in state}
        return cls(**config, **{name: torch.ones_like(value) for name, value in tensors.items()})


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
