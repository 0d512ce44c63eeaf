"""The blurs of telescopes. A width may be a tensor, and then has a gradient."""

import math

import torch
from torch import Tensor

from tvtorch.kernels._optics import hankel, pixel_means, quadrature
from tvtorch.kernels._sampling import normalized, number

# The Airy pattern's full width at half maximum, in units of wavelength over diameter.
_AIRY_WIDTH = 1.028994


def moffat(
    fwhm: Tensor | float,
    beta: Tensor | float = 2.5,
    size: int | None = None,
    *,
    oversampling: int = 1,
) -> Tensor:
    """Seeing, ``(1 + r² / α²)^-β``.

    Args:
        fwhm: The full width at half maximum, in pixels.
        beta: How fast the wings fall. A large one gives a Gaussian.
        size: The side. By default it holds four widths each way.
        oversampling: Average each pixel over this many points each way.

    Examples:
        >>> kernel = tvtorch.kernels.moffat(4.0)
        >>> kernel.shape, round(float(kernel[16, 18] / kernel[16, 16]), 3)
        (torch.Size([33, 33]), 0.5)
    """
    width, power = number("fwhm", fwhm), number("beta", beta)
    shape = [size or 2 * math.ceil(4 * width.item()) + 1] * 2

    def profile(distance: Tensor) -> Tensor:
        return (1 + (2 * distance / width).square() * (2 ** (1 / power) - 1)) ** -power

    return normalized(pixel_means(profile, shape, oversampling, width))


def airy(
    fwhm: Tensor | float,
    size: int | None = None,
    *,
    obscuration: Tensor | float = 0.0,
    oversampling: int = 1,
) -> Tensor:
    """Diffraction by a round aperture, ``(2 J₁(v) / v)²``.

    Args:
        fwhm: That of the clear aperture, ``1.029 λ / D``, in pixels. The first dark ring has a
            radius of 1.185 times this.
        size: The side. By default it holds six widths each way.
        obscuration: The diameter of a secondary mirror, as a share of the aperture's.
        oversampling: Average each pixel over this many points each way.

    Examples:
        >>> tvtorch.kernels.airy(2.5).shape
        torch.Size([31, 31])
    """
    width = number("fwhm", fwhm)
    inner = torch.as_tensor(obscuration).to(width)
    if not 0 <= inner < 1:
        raise ValueError(f"obscuration is {obscuration}. Give a share from 0 to below 1.")
    shape = [size or 2 * math.ceil(6 * width.item()) + 1] * 2

    def profile(distance: Tensor) -> Tensor:
        distinct, index = distance.unique(return_inverse=True)
        v = math.pi * _AIRY_WIDTH * distinct / width
        nodes, weights = quadrature(v.max().item(), width)
        pupil = inner + (1 - inner) * nodes
        return hankel(pupil * weights, pupil, v).square()[index]

    return normalized(pixel_means(profile, shape, oversampling, width))
