"""Images as people have them, to tensors and back: arrays, PIL images and channels-last."""

import copy
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._inputs.checks import check_channels_first, check_shape, fit_map
from tvtorch._inputs.holes import interpolated
from tvtorch._tensors import as_result, as_tensor, like
from tvtorch._warnings import warn

_PIL_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F", "I;16", "I;16L", "I;16B")


class Container:
    """Holds ``tensor``, the image with its blurred axes last, and wraps results as it came."""

    def __init__(self, image: Any, channel_axis: int | None, ndim: int | None) -> None:
        """``ndim`` is the number of blurred axes, where the blur or the caller has fixed it."""
        self._pil: Any = None
        self._is_tensor = isinstance(image, Tensor)
        pil = None if self._is_tensor else sys.modules.get("PIL.Image")
        if pil is not None and isinstance(image, pil.Image):
            self._pil = image if image.mode in _PIL_MODES else image.convert(_full_mode(image))
            image = np.atleast_3d(np.asarray(self._pil))
            image, channel_axis = image[..., :-1] if self._pil.mode.endswith("A") else image, -1
        self.tensor = as_tensor(image, "image")
        self._shape, self.axes = self.tensor.shape, None
        if channel_axis is not None:
            count = self.tensor.ndim
            ndim = min(count - 1, 2) if ndim is None else ndim
            if (
                not isinstance(channel_axis, int)
                or not -count <= channel_axis < count
                or count <= ndim
            ):
                raise ValueError(
                    f"channel_axis is {channel_axis!r}, for the shape {tuple(self._shape)}. "
                    "Give the axis that holds the channels, or None for a grey image."
                )
            # Counted from the end, they also serve a result that has no axis of frames.
            self.axes = channel_axis % count - count, -ndim - 1
            self.tensor = self.tensor.movedim(*self.axes)
        masked = isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image)
        self.valid = self.beside("mask", ~image.mask) if masked else None
        if self.valid is not None and not self.valid.any():
            raise ValueError("The image is masked everywhere. Unmask some pixels.")

    def holding(self, tensor: Tensor) -> "Container":
        """The same with other values, which are laid out as `tensor` is."""
        other = copy.copy(self)
        other.tensor = tensor
        return other

    @property
    def names_channels(self) -> bool:
        return self.axes is not None

    def has_channels(self, shape: Sequence[int], ndim: int) -> bool:
        """One axis before the blurred ones is colour if it has a length of 3, or else a batch."""
        return len(shape) > ndim + 1 or tuple(shape[:-ndim]) == (3,) or self.names_channels

    def weights(self, given: Any) -> Tensor | None:
        """The caller's weights, and 0 wherever the image was masked."""
        weights = self.beside("weights", given)
        if weights is None or self.valid is None:
            return self.valid if weights is None else weights
        return fit_map("weights", weights, self.tensor) * self.valid

    def filled(self, solver: str) -> Tensor:
        """The image for a solver that has no weights: masked pixels follow their neighbours."""
        if self.valid is None:
            return self.tensor
        warn(
            f"{solver} has no weights, so the masked pixels are filled in from their neighbours. "
            "tvtorch.deconvolve ignores them exactly."
        )
        return interpolated(like(self.tensor, self.tensor), self.valid)

    def recording(self) -> AbstractContextManager[Any]:
        """Switch autograd off where the result could not carry a gradient."""
        return nullcontext() if self._is_tensor else torch.no_grad()

    def with_callback(self, loop: LoopOptions) -> LoopOptions:
        """The options, with a callback that sees images as the caller has them."""
        callback = loop.callback
        if callback is None:
            return loop
        return loop._replace(callback=lambda i, x: callback(i, self.wrap(x)))

    def check_channels_first(self) -> None:
        if self.axes is None:
            remedy = "Pass channel_axis=-1, or ndim=2 if they really are narrow images."
            check_channels_first(self.tensor, remedy, (3, 4) if self._is_tensor else (1, 2, 3, 4))

    def beside(self, name: str, value: Any, shape: Sequence[int] | None = None) -> Tensor | None:
        """A value that broadcasts to the image or to one channel, laid out as `tensor` is.

        With a ``shape``, it goes with a solution of that shape, and not with the image.
        """
        if value is None:
            return None
        if isinstance(value, (int, float)):
            return like(value, self.tensor)
        tensor = as_tensor(value, name)
        if self.axes is None or tensor.ndim == 0 or tensor.ndim > len(self._shape):
            return tensor
        sides = list(self.tensor.shape if shape is None else shape)
        count = len(sides)
        del sides[self.axes[1]]
        one_frame = sides[self.axes[1] + 1 :] if self.axes[0] >= self.axes[1] else None
        if list(tensor.shape) in (sides, one_frame):
            tensor = tensor.unsqueeze(self.axes[0])
        full = tensor.reshape(*[1] * (count - tensor.ndim), *tensor.shape)
        return full.movedim(*self.axes)

    def laid_out(self, other: Any) -> Tensor:
        """Another image of the same kind, laid out as `tensor` is."""
        return Container(other, self.axes and self.axes[0], self.axes and -self.axes[1] - 1).tensor

    def wrap(self, result: Tensor) -> Any:
        result = as_result(result, self.tensor)
        if self.axes is not None and result.ndim >= -min(self.axes):
            result = result.movedim(*self.axes[::-1])
        if self._is_tensor:
            return result
        array = result.detach().cpu().numpy()
        return array if self._pil is None else self._as_pil(array)

    def outcome(self, result: Tensor, info: Info | None) -> Any:
        """The wrapped result and, if there is one, the info with its tensors laid out likewise."""
        if info is None:
            return self.wrap(result)
        changes: dict[str, Any] = {}
        for name in ("gamma", "rho", "noise_std", "background", "gain"):
            value = getattr(info, name)
            if value is not None and value.numel() == 1:
                changes[name] = value.reshape(())
            elif value is not None and self.axes is not None:
                value = value.reshape(*[1] * (result.ndim - value.ndim), *value.shape)
                changes[name] = value.movedim(*self.axes[::-1])
        return self.wrap(result), replace(info, **changes)

    def _as_pil(self, array: np.ndarray[Any, Any]) -> Any:
        """An image of the same mode, with the same alpha. Integer modes are rounded and clipped."""
        model = self._pil.resize(array.shape[1::-1])
        if array.shape[-1] > len(model.getbands()):
            model = model.convert("RGBA" if model.mode.endswith("A") else "RGB")
        pixels = np.atleast_3d(np.array(model))
        pixels[..., : array.shape[-1]] = quantized(array, pixels.dtype)
        model.frombytes(pixels.tobytes())
        return model


def accept_image(
    image: Any, channel_axis: int | None, ndim: int | None = 2, guard: bool = True
) -> Container:
    """The one way in for an image. With ``guard``, what looks like ``(H, W, 3)`` is refused."""
    container = Container(image, channel_axis, ndim)
    if guard:
        container.check_channels_first()
    check_shape(container.tensor, ndim or 1, ndim or 1)
    return container


def quantized(values: np.ndarray[Any, Any], dtype: np.dtype) -> np.ndarray[Any, Any]:
    """The values in this type: for integers, rounded and clipped rather than wrapped."""
    if dtype.kind not in "iu" or values.dtype == dtype:
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    if values.dtype.kind != "f" or values.itemsize < 4:
        values = values.astype(float)
    # The greatest integer may round up as a float, and so wrap.
    high = np.nextafter(values.dtype.type(limits.max + 1), 0)
    rounded = np.rint(values)
    return rounded.clip(limits.min, high, out=rounded).astype(dtype)


def _full_mode(image: Any) -> str:
    return "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
