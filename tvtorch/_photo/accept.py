"""From a call's arguments to a `Shot` and its kernels, or to an error that says what is wrong."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._inputs.blur import read_blur
from tvtorch._inputs.checks import (
    check_values,
    checked_saturation,
    fit_per_image,
    warn_if_all_clipped,
)
from tvtorch._inputs.containers import Container, accept_image
from tvtorch._inputs.holes import interpolated
from tvtorch._inputs.spikes import spikes, without_spikes
from tvtorch._operators.kernel import fitted
from tvtorch._photo.levels import levels_of, nominal_white
from tvtorch._photo.shot import Shot, measured
from tvtorch._photo.tone import CURVES
from tvtorch._tensors import check_choice, check_range, like, readable


class Photograph(NamedTuple):
    """A shot, with what is needed to hand a result back as the image came."""

    container: Container
    shot: Shot
    unit: Tensor  # What 1 in the shot is in the image, as (B, 1, 1, 1).
    black: Tensor  # And what 0 is.

    def unstacked(self, values: Tensor) -> Tensor:
        return self.black.addcmul(values, self.unit).reshape(self.container.tensor.shape)

    def stacked(self, value: Tensor) -> Tensor:
        """As ``(B or 1, C or 1, h, w)``, what has the image's number of axes."""
        return _stacked(value, self.container.tensor.shape, self.shot.image.shape[1])

    def per_image(self, value: Tensor) -> Tensor:
        """``(B, 1, h, w)`` as `deconvolve` takes a kernel: for one image, ``(h, w)``."""
        shape = self.container.tensor.shape
        if len(value) == 1:
            return (
                value[0, 0]
                if len(shape) <= 3
                else value.reshape(*[1] * (len(shape) - 2), *value.shape[-2:])
            )
        batch = shape[:-3] if math.prod(shape[:-3]) == len(value) else shape[:-2]
        return value.reshape(*batch, *[1] * (len(shape) - len(batch) - 2), *value.shape[-2:])

    def kernel(self, blur: Any) -> Tensor | None:
        """The blur as stacked kernels of sum 1, or None if it is an operator of another kind."""
        camera = read_blur(
            blur, 2 if getattr(blur, "ndim", 0) == 3 and not callable(blur) else None
        )
        if not camera.keeps_size:
            raise ValueError(
                "deblur takes a blur that keeps the photograph's size. For Subsample, Mosaic and "
                "Stack, use tvtorch.deconvolve or DeconvNet."
            )
        kernel, ndim = camera.kernel, camera.ndim
        if kernel is None:
            return None
        camera.check()
        if ndim != 2:
            raise ValueError(
                f"kernel has shape {tuple(kernel.shape)}, and deblur takes (h, w) or (B, C, h, w). "
                "For volumes and signals, use tvtorch.deconvolve."
            )
        return self.stacked(fitted(kernel, self.container.tensor, 2))


def accept(
    image: Any, encoding: str, saturation: Any, noise_std: Any, channel_axis: int | None
) -> Photograph:
    check_choice("encoding", encoding, CURVES)
    container = accept_image(image, channel_axis)
    tensor, valid = container.tensor, container.valid
    check_values(tensor)
    saturation = None if saturation is None else checked_saturation(saturation)
    white = nominal_white(tensor, encoding, saturation)

    channels = tensor.shape[-3] if container.has_channels(tensor.shape, 2) else 1
    values = like(tensor, tensor)
    # The brightest pixel sets the unit of such an image, so it must not be a hot one.
    if (encoding == "linear" or white > 255) and readable(tensor):
        valid = without_spikes(valid, spikes(values, 2, valid))
    if valid is not None:
        values, valid = interpolated(values, valid), _stacked(valid, tensor.shape, channels)
    values = _stacked(values, tensor.shape, channels)
    warn_if_all_clipped(values, saturation)

    black, unit, ceiling = levels_of(values, white, encoding, saturation)
    noise = container.beside("noise_std", noise_std)
    if noise is not None:
        check_range("noise_std", noise, zero=True)
        noise = _stacked(fit_per_image("noise_std", noise, tensor, 2), tensor.shape, channels)
        noise = noise.mean(1, keepdim=True) / unit
    ceiling = (ceiling - black) / unit
    shot = measured((values - black) / unit, CURVES[encoding], ceiling, valid, noise)
    return Photograph(container, shot, unit, black)


def _stacked(value: Tensor, shape: torch.Size, channels: int) -> Tensor:
    if value.shape[:-2].numel() == 1:
        return value.reshape(1, 1, *value.shape[-2:])
    own = value.shape[-3] if channels > 1 else 1
    batch = (*shape[:-3], own) if channels > 1 else shape[:-2]
    return value.expand(*batch, -1, -1).reshape(-1, own, *value.shape[-2:])
