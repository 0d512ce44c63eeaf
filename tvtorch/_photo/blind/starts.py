"""Fresh starts from a kernel that may be stuck.

A search from one pixel tends to keep a spike, with ghosts round it. That has about the true
kernel's power spectrum, and so its spread, but the wrong phase.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.spectra import around_origin, power
from tvtorch._photo.blind.support import covariances, normalized, offsets
from tvtorch._tensors import like
from tvtorch.kernels import motion

# A straight motion's dip is 1 deep in all. No sharp scene has one of this depth.
_PLAIN_DIP = 0.4
# Defocus and a chequered pattern dip as much at a right angle, which a motion does not.
_OVER_CROSSWISE = 2.0
# The share of its peak below which a kernel falls apart, and the light that stray pieces must hold.
_FAINT, _STRAY = 0.01, 0.02


def oval(kernels: Tensor) -> Tensor:
    """A flat ellipse with each kernel's spread, which favours no phase, in a larger window."""
    sides = [2 * side + 1 for side in kernels.shape[-2:]]
    yy, xy, _, xx = covariances(kernels).flatten(1)[..., None].unbind(1)
    (down, across), yy, xx = offsets(sides, kernels).T, yy + 0.2, xx + 0.2
    squares = (xx * down**2 - 2 * xy * down * across + yy * across**2) / (xx * yy - xy**2)
    return normalized(torch.sigmoid(3 * (3.5 - squares.clamp_max(12))).view(-1, 1, *sides))


def flattened(kernel: Tensor) -> Tensor:
    """Its faint parts count as much as its bright ones."""
    return normalized(F.hardtanh(kernel / kernel.amax((-2, -1), keepdim=True) - 0.01, 0, 0.15))


def main_piece(kernel: Tensor) -> Tensor | None:
    """Without the pieces that lie apart from its heaviest, or None if they hold little light."""
    # Importing SciPy's filters takes a while, and only this needs them.
    from scipy import ndimage

    values = kernel[0, 0].double().cpu().numpy()
    smooth = ndimage.gaussian_filter(values, 1)
    labels, _ = ndimage.label(ndimage.binary_dilation(smooth > _FAINT * smooth.max()))
    lights = np.bincount(labels.ravel(), values.ravel())[1:]
    if lights.sum() - lights.max() < _STRAY:
        return None
    return normalized(kernel * like(torch.from_numpy(labels == lights.argmax() + 1), kernel))


def streak(image: Tensor, widest: int) -> Tensor | None:
    """The even, straight motion whose zeros the spectra of ``(N, 1, H, W)`` plainly show, if any.

    Those zeros repeat, so the transform of the spectrum's logarithm dips at the motion's length.
    """
    side = min(*image.shape[-2:], max(2 * widest, 64))
    windows = image.unfold(2, side, side // 2).unfold(3, side, side // 2).reshape(-1, side, side)
    taper = like(torch.hann_window(side), image)
    windows = (windows - windows.mean((1, 2), keepdim=True)) * taper[:, None] * taper
    logs = (power(torch.fft.rfft2(windows)).mean(0) + 1e-12).log()
    taps = min(2 * widest + 1, side - 1) | 1
    cepstrum = around_origin(torch.fft.irfft2(logs, (side, side)), (taps, taps)).cpu()
    places = offsets((taps, taps), cepstrum)
    dips = (-cepstrum.flatten() * (places.norm(dim=1) > 3.5)).clamp_min(0)
    near = (places - places[dips.argmax()]).abs().amax(1) <= 1
    dips, crosswise = dips * near, dips.view(taps, taps).rot90().flatten() * near
    if dips.sum() < max(_PLAIN_DIP, _OVER_CROSSWISE * float(crosswise.sum())):
        return None
    down, across = (dips.square() @ places / dips.square().sum()).tolist()
    kernel = motion(math.hypot(down, across), math.degrees(math.atan2(-down, across)))
    return like(kernel, image)[None, None]
