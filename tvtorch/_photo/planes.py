"""The planes that a second, linear restoration takes: free of clipping and of the tone curve."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.color import to_opponent
from tvtorch._operators.field import KernelField
from tvtorch._photo.linear_light import Light
from tvtorch._photo.shot import Shot
from tvtorch._tensors import like
from tvtorch.kernels import gaussian

# The network is told of more noise than there is, which covers a camera's other errors. Its
# weights depend on these.
_OVERSTATE = 1.8
# The factor on the noise of JPEG's colour differences, and the width of their extra blur.
_CHROMA, _CHROMA_BLUR = 1.5, 0.8


class Planes(NamedTuple):
    """``(B, C, H, W)``, each with a blur and a noise level. RGB becomes opponent colours."""

    image: Tensor
    fields: list[KernelField]  # One for each channel.
    noise: Tensor


def consistent_planes(shot: Shot, field: KernelField, light: Light) -> Planes:
    """``k∗e + w·(y - encode(k∗x))``, for the encoded solution ``e`` and the trust ``w``.

    It is what the camera would have seen if blur acted on the file's values and nothing clipped.
    """
    frame, curve = light.frame, shot.curve
    encoded = curve.encode(shot.bounded(light.x))
    blurred = frame.crop(light.blur(encoded))
    weight = frame.crop(light.trust) * shot.variance().clamp_min(1).rsqrt()
    image = blurred.addcmul(weight, residual_of(light, shot))
    noise = _OVERSTATE * shot.noise
    if not is_color(image, field):
        each = field.kernels.expand(-1, image.shape[1], -1, -1, -1, -1).split(1, 1)
        fields = [field._replace(kernels=kernels, exact=None) for kernels in each]
        return Planes(image, fields, noise.expand(-1, image.shape[1], 1, 1))
    # JPEG keeps colour at half the resolution, which blurs it further, and rounds it more coarsely.
    compressed = shot.step > 0
    sharp = field.mapped(lambda taps: F.pad(taps, [2] * 4))
    spot = like(gaussian(_CHROMA_BLUR, 5), image)[None, None]
    soft = sharp.mapped(lambda taps: F.conv2d(taps, spot, padding=2))
    chroma = soft._replace(kernels=soft.kernels.where(compressed[..., None, None], sharp.kernels))
    # An error that the channels share adds up in the brightness.
    of_brightness = noise * torch.where(compressed | shot.blind, 3**0.5, 1.0)
    of_chroma = noise * torch.where(compressed, _CHROMA, 1.0)
    return Planes(
        to_opponent(image),
        [sharp, chroma, chroma],
        torch.cat([of_brightness, of_chroma, of_chroma], 1),
    )


def residual_of(light: Light, shot: Shot) -> Tensor:
    """In the file's values."""
    return shot.values() - shot.curve.encode(light.frame.crop(light.blurred))


def refined(light: Light, shot: Shot, values: Tensor) -> Light:
    """The solution with these values in its frame. What it has above white stays."""
    old, new = light.frame.crop(light.x), shot.curve.decode(values)
    x = light.x + light.frame.place(shot.bounded(new) - shot.bounded(old))
    return light._replace(x=x, blurred=light.blur(x))


def is_color(image: Tensor, field: KernelField) -> bool:
    return image.shape[1] == 3 and field.kernels.shape[1] == 1
