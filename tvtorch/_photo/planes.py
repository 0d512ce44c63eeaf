"""The planes that a second, linear restoration takes: free of clipping and of the tone curve."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.color import to_opponent
from tvtorch._operators.convolution import filtered
from tvtorch._operators.spectra import transfer
from tvtorch._photo.light import Light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

_OVERSTATE = 1.8
_CHROMA = 1.5
_CHROMA_BLUR = 0.8


class Planes(NamedTuple):
    """``(B, C, H, W)``, each with a kernel and a noise level. RGB becomes opponent colours."""

    image: Tensor
    kernel: Tensor
    noise: Tensor


def consistent_planes(shot: Shot, kernel: Tensor, light: Light) -> Planes:
    """``k∗e + w·(y - encode(k∗x))``, for the encoded solution ``e`` and the trust ``w``.

    It is what the camera would have seen if blur acted on the file's values and nothing clipped.
    """
    frame, curve = light.frame, shot.curve
    encoded = curve.encode(light.x.clamp_min(0).minimum(shot.ceiling.clamp_min(1)))
    blurred = frame.crop(filtered(encoded, transfer(kernel, frame.shape), 2))
    residual = shot.values() - curve.encode(frame.crop(light.blurred))
    weight = frame.crop(light.trust) * shot.variance().clamp_min(1).rsqrt()
    image = blurred.addcmul(weight, residual)
    noise = _OVERSTATE * shot.noise
    if not is_color(image, kernel):
        return Planes(image, kernel, noise.expand(-1, image.shape[1], 1, 1))
    # JPEG keeps colour at half the resolution, which blurs it further, and rounds it more coarsely.
    compressed = shot.step > 0
    sharp = F.pad(kernel, [2] * 4)
    soft = F.conv2d(sharp, like(kernels.gaussian(_CHROMA_BLUR, 5), image)[None, None], padding=2)
    chroma = torch.where(compressed, soft, sharp)
    noises = [noise * torch.where(compressed, factor, 1.0) for factor in (3**0.5, _CHROMA, _CHROMA)]
    return Planes(
        to_opponent(image),
        torch.cat([sharp.expand_as(chroma), chroma, chroma], 1),
        torch.cat(noises, 1),
    )


def is_color(image: Tensor, kernel: Tensor) -> bool:
    return image.shape[1] == 3 and kernel.shape[1] == 1
