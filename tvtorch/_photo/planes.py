"""The planes that a second, linear restoration takes: free of clipping and of the tone curve."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.color import to_opponent
from tvtorch._operators.convolution import filtered
from tvtorch._operators.spectra import transfer
from tvtorch._photo.linear_light import Light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like

# The network is told of more noise than there is, which covers a camera's other errors. Its
# weights depend on these.
_OVERSTATE = 1.8
# The factor on the noise of JPEG's colour differences, and the width of their extra blur.
_CHROMA, _CHROMA_BLUR = 1.5, 0.8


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
    # An error that the channels share adds up in the brightness.
    of_brightness = noise * torch.where(compressed | shot.blind, 3**0.5, 1.0)
    of_chroma = noise * torch.where(compressed, _CHROMA, 1.0)
    return Planes(
        to_opponent(image),
        torch.cat([sharp.expand_as(chroma), chroma, chroma], 1),
        torch.cat([of_brightness, of_chroma, of_chroma], 1),
    )


def refined(light: Light, shot: Shot, kernel: Tensor, values: Tensor) -> Light:
    """The solution with these values in its frame. What it has above white stays."""
    white, frame = shot.ceiling.clamp_min(1), light.frame
    old, new = frame.crop(light.x), shot.curve.decode(values)
    x = light.x + frame.place(new.clamp_min(0).minimum(white) - old.clamp_min(0).minimum(white))
    return light._replace(x=x, blurred=filtered(x, transfer(kernel, frame.shape), 2))


def is_color(image: Tensor, kernel: Tensor) -> bool:
    return image.shape[1] == 3 and kernel.shape[1] == 1
