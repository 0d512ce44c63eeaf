"""Checks on images, and on the tensors that go with them."""

import math
from typing import Any

import torch
from torch import Tensor

from tvtorch._tensors import as_tensor, like, readable
from tvtorch._types import Bounds
from tvtorch._warnings import warn

# The least and the greatest value.
Extremes = tuple[float, float]
# The share of the least value below which a mean is negative beyond doubt.
_NEGATIVE_MEAN = 0.1


def check_shape(image: Tensor, ndim: int, problem_ndim: int) -> None:
    shape = tuple(image.shape)
    if image.numel() == 0:
        raise ValueError(f"The image is empty, with shape {shape}. Give at least one pixel.")
    if image.ndim < ndim:
        raise ValueError(
            f"The image has shape {shape}, and the kernel or ndim asks for {ndim} axes. "
            "Give an image with at least that many."
        )
    if image.ndim < problem_ndim:
        raise ValueError(
            f'tv="color" needs channels, and the image has shape {shape}. Give (C, H, W).'
        )


def check_channels_first(image: Tensor, remedy: str, channels: tuple[int, ...] = (3, 4)) -> None:
    """Refuse what looks like ``(H, W, C)``, which would be read as H images of W by C pixels."""
    if image.ndim >= 3 and image.shape[-1] in channels and min(image.shape[-3:-1]) > 4:
        raise ValueError(
            f"The image has shape {tuple(image.shape)}, which looks like (H, W, channels), and the "
            f"last two axes are the ones blurred. {remedy}"
        )


def check_values(
    image: Tensor, weights: Tensor | None = None, noise: str = "gaussian"
) -> Extremes | None:
    """Check the pixels that count, and give their extremes if they were read, on the host."""
    if image.numel() == 0 or not readable(image) or not image.dtype.is_signed:
        return None
    if weights is not None:
        image = torch.where(fit_map("weights", weights, image, convert=False) > 0, image, 0)
    low, high = (value.item() for value in image.aminmax())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            "The image holds NaN or infinity. Replace those pixels, or have deconvolve or denoise "
            "ignore them with weights=torch.isfinite(image)."
        )
    # Read noise takes some counts below 0, but not their mean.
    if noise == "poisson" and low < 0 and like(image, image).mean() < _NEGATIVE_MEAN * low:
        raise ValueError(
            f'The image has the negative value {low:g} and a negative mean, and noise="poisson" '
            "counts photons. Subtract only the camera's offset, and not the background."
        )
    return low, high


def fit_map(name: str, value: Any, image: Tensor, *, convert: bool = True) -> Tensor:
    """A number or a tensor that broadcasts to the image, with the image's number of axes."""
    tensor = like(value, image) if isinstance(value, (int, float)) else as_tensor(value, name)
    tensor = like(tensor, image) if convert else tensor.to(image.device)
    extra = max(tensor.ndim - image.ndim, 0)
    shape = (1,) * (image.ndim - tensor.ndim) + tuple(tensor.shape[extra:])
    misfit = any(n != 1 and n != side for n, side in zip(shape, image.shape, strict=True))
    if misfit and 0 < tensor.ndim < image.ndim and tensor.shape == image.shape[: tensor.ndim]:
        return tensor.reshape(*tensor.shape, *[1] * (image.ndim - tensor.ndim))  # One a sample.
    if misfit or tensor.shape[:extra].numel() != 1:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit an image of shape "
            f"{tuple(image.shape)}. Give a number, or a tensor that broadcasts to the image."
        )
    return tensor.reshape(shape)


def fit_per_image(name: str, value: Any, image: Tensor, ndim: int) -> Tensor:
    """A number, or one for each image: shaped as the batch is, or to broadcast to the image."""
    tensor = like(value, image) if isinstance(value, (int, float)) else as_tensor(value, name)
    batch = image.shape[:-ndim]
    if tensor.ndim and tensor.shape == batch[: tensor.ndim]:
        tensor = tensor.reshape(*tensor.shape, *[1] * (image.ndim - tensor.ndim))
    tensor = fit_map(name, tensor, image)
    if tensor.shape[-ndim:].numel() != 1:
        raise ValueError(
            f"{name} varies within an image. Give a number, or one for each image, as a tensor of "
            f"shape {tuple(batch)}."
        )
    return tensor


def check_bounds(bounds: Bounds | None) -> None:
    if bounds is None:
        return
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds is {bounds!r}. Give (low, high), where either may be None.")
    low, high = bounds
    if not (-math.inf if low is None else low) <= (math.inf if high is None else high):
        raise ValueError(f"bounds is {bounds!r}, which holds no value. Give low <= high.")


def finite_bounds(bounds: Bounds | None) -> Bounds:
    """The bounds that bind, with None for the others."""
    low, high = (None, None) if bounds is None else bounds
    return (
        None if low is None or low == -math.inf else float(low),
        None if high is None or high == math.inf else float(high),
    )


def checked_saturation(level: Any) -> float:
    try:
        number = float(level)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if math.isnan(number) or isinstance(level, (bool, str)):
        raise ValueError(f"saturation is {level!r}. Give the one level at which pixels clip.")
    return number


def warn_if_all_clipped(image: Tensor, saturation: float | None) -> None:
    if saturation is None or image.numel() == 0 or not readable(image):
        return
    if (like(image, image) >= saturation).float().mean() > 0.9:
        warn(
            f"saturation is {saturation:g}, which nearly every pixel reaches, so little is left to "
            "restore from. Give the level in the image's own units."
        )
