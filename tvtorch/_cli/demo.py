"""Blur a photograph, restore it, and write the pictures side by side."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import tvtorch
from tvtorch import io
from tvtorch._files import check_writable
from tvtorch._tensors import cropped
from tvtorch.io._images import writer_for

_TAPS = 21
_NOISE = 0.01


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="is replaced")


@torch.no_grad()
def run(options: argparse.Namespace) -> int:
    writer_for(options.output)
    check_writable(options.output)
    generator = torch.Generator().manual_seed(4)
    kernel, scene = tvtorch.kernels.random_shake(_TAPS, generator=generator), _scene()
    # As in a camera, light from outside the frame falls in.
    shape, origin = [side - _TAPS + 1 for side in scene.shape[-2:]], [_TAPS // 2] * 2
    sharp, blurred = (
        cropped(x, shape, origin) for x in (scene, tvtorch.Convolution(kernel)(scene))
    )
    blurred = blurred + _NOISE * torch.randn(blurred.shape, generator=generator)

    panels = {f"Blurred: {_psnr(blurred, sharp):.1f} dB": blurred}
    methods: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "deconvolve": tvtorch.deconvolve,
        "DeconvNet": tvtorch.DeconvNet.pretrained(),
    }
    for name, method in methods.items():
        method(blurred, kernel)  # The first call ever compiles the kernels.
        start = time.perf_counter()
        restored = method(blurred, kernel)
        seconds = time.perf_counter() - start
        panels[f"{name}: {_psnr(restored, sharp):.1f} dB PSNR in {seconds:.2f} s"] = restored
    io.write_image(options.output, _side_by_side(panels), overwrite=True)
    print(*panels, f"Wrote {options.output}", sep="\n")
    return 0


def _scene() -> Tensor:
    """NASA's portrait of Eileen Collins, from scikit-image, or else a test chart."""
    try:
        from skimage import data
    except ImportError:
        down, across = torch.meshgrid([torch.linspace(-1, 1, 512)] * 2, indexing="ij")
        spokes = torch.sin(18 * torch.atan2(down, across)) > 0
        squares = torch.sin(16 * down) * torch.sin(16 * across) > 0
        pattern = torch.where(torch.hypot(down, across) < 0.75, spokes, squares)
        return 0.1 + 0.5 * pattern + 0.15 * (1 + torch.stack([down, across, -down]))
    return torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255


def _psnr(image: Tensor, sharp: Tensor) -> float:
    return float(-10 * (image.clamp(0, 1) - sharp).square().mean().log10())


def _side_by_side(panels: dict[str, Tensor]) -> np.ndarray:
    height, width = next(iter(panels.values())).shape[-2:]
    sheet = Image.new("RGB", (len(panels) * (width + 6) - 6, height + 34), "white")
    for i, (title, image) in enumerate(panels.items()):
        pixels = (255 * image).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
        sheet.paste(Image.fromarray(pixels), (i * (width + 6), 34))
        font = ImageFont.load_default(20)
        ImageDraw.Draw(sheet).text((i * (width + 6) + 4, 5), title, "black", font)
    return np.asarray(sheet)
