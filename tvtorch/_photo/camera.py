"""What a camera does to light, for training pairs and benchmarks."""

import io

import numpy as np
import torch
from torch import Tensor

from tvtorch._photo.tone import to_srgb


def with_lamps(light: Tensor, count: int, generator: torch.Generator | None = None) -> Tensor:
    """``(..., C, H, W)`` light with small round lamps, each 2 to 40 times as bright as white."""
    rows, columns = (torch.arange(side, device=light.device) for side in light.shape[-2:])
    for _ in range(count):
        down, across, size, power = torch.rand(4, generator=generator).tolist()
        tint = 1 - 0.6 * torch.rand(light.shape[-3], 1, 1, generator=generator).to(light)
        squares = (rows[:, None] - down * len(rows)) ** 2 + (columns - across * len(columns)) ** 2
        disc = (1.2 + 4.5 * size**1.5 - squares.sqrt()).clamp(0, 1)
        light = light + 2 * 20**power * tint * disc
    return light


def exposed(light: Tensor, photons: float, generator: torch.Generator | None = None) -> Tensor:
    """The sRGB values of blurred light, on a sensor that clips at this many photons."""
    variance = light.clamp_min(0) / photons + (3 / photons) ** 2
    noise = torch.randn(light.shape, generator=generator).to(light)
    return to_srgb(light.addcmul(noise, variance.sqrt()).clamp(0, 1))


def compressed(values: Tensor, quality: int | None, subsampled: bool = True) -> Tensor:
    """``(..., C, H, W)`` values in [0, 1], rounded to 8 bits and, with a quality, through JPEG."""
    from PIL import Image

    levels = (255 * values.detach()).round().clamp(0, 255)
    if quality is None:
        return levels / 255
    channels = 3 if values.shape[-3] == 3 else 1
    results = []
    for pixels in levels.byte().reshape(-1, channels, *values.shape[-2:]).permute(0, 2, 3, 1).cpu():
        file = io.BytesIO()
        image = Image.fromarray(pixels.squeeze(-1).numpy())
        image.save(file, "JPEG", quality=quality, subsampling=2 if subsampled else 0)
        results.append(torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))))
    return torch.stack(results).permute(0, 3, 1, 2).reshape(values.shape).to(values) / 255
