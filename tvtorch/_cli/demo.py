"""Shake a photograph, restore it without its kernel and with, and write the three pictures."""

import argparse
import itertools
import math
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import tvtorch
from tvtorch import io
from tvtorch._backends import thrift
from tvtorch._files import check_writable
from tvtorch._photo import camera
from tvtorch._photo.tone import to_linear
from tvtorch._tensors import cropped
from tvtorch.io._formats import format_for

_SCENE, _TAPS = 512, 21
_GAP, _HEADING = 6, 34
_PHOTONS, _QUALITY = 20_000, 90


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("demo.png"), help="an earlier demo is replaced")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--overwrite", action="store_true", help="replace the output, whatever it holds")
    add("--skip-existing", action="store_true", help="do nothing if the output exists")


@torch.no_grad()
def run(options: argparse.Namespace) -> int:
    format_for(options.output)
    check_writable(options.output)
    if options.output.exists() and options.skip_existing:
        return 0
    if options.output.exists() and not (options.overwrite or _is_a_demo(options.output)):
        raise ValueError(f"{options.output} exists. Pass --overwrite, or choose another name.")
    generator = torch.Generator().manual_seed(4)
    kernel, scene = tvtorch.kernels.random_shake(_TAPS, generator=generator), _scene()
    # As in a camera, light is what blurs, and some falls in from outside the frame.
    shape, origin = [side - _TAPS + 1 for side in scene.shape[-2:]], [_TAPS // 2] * 2
    light = tvtorch.Convolution(kernel)(to_linear(scene))
    sharp, light = (cropped(x, shape, origin) for x in (scene, light))
    photo = camera.compressed(camera.exposed(light, _PHOTONS, generator), _QUALITY)

    panels = {f"JPEG: {_psnr(photo, sharp):.1f} dB": photo}
    with thrift.job(math.inf):  # So that the times leave out compiling the kernels.
        tvtorch.deblur(photo[:, :128, :128], kernel)
    for name, blur in (("Kernel estimated", None), ("Kernel given", kernel)):
        start = time.perf_counter()
        restored, info = tvtorch.deblur(photo, blur, return_info=True)
        title = f"{name}: {_psnr(restored, sharp):.1f} dB in {time.perf_counter() - start:.1f} s"
        panels[title] = _with_inset(restored, info.kernel)
    io.write_image(options.output, _side_by_side(panels), overwrite=True)
    print(*panels, f"Wrote {options.output}", sep="\n")
    return 0


def _is_a_demo(path: Path) -> bool:
    """Whether the file is empty, or one picture of just the size that this command writes."""
    side = _SCENE - _TAPS + 1
    try:
        shapes = [picture.pixels.shape for picture in io.read_images(path)]
    except ValueError:
        return not path.stat().st_size
    return shapes == [(side + _HEADING, 3 * (side + _GAP) - _GAP, 3)]


def _with_inset(image: Tensor, kernel: Tensor | None) -> Tensor:
    assert kernel is not None
    inset = torch.kron(kernel / kernel.max(), torch.ones(3, 3)).sqrt()[:120, :120]
    image[:, : inset.shape[0], : inset.shape[1]] = inset
    return image


def _scene() -> Tensor:
    """NASA's portrait of Eileen Collins, from scikit-image, or else a test chart."""
    try:
        from skimage import data
    except ImportError:
        down, across = torch.meshgrid([torch.linspace(-1, 1, _SCENE)] * 2, indexing="ij")
        spokes = torch.sin(18 * torch.atan2(down, across)) > 0
        squares = torch.sin(16 * down) * torch.sin(16 * across) > 0
        pattern = torch.where(torch.hypot(down, across) < 0.75, spokes, squares)
        return 0.1 + 0.5 * pattern + 0.15 * (1 + torch.stack([down, across, -down]))
    return torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255


def _psnr(image: Tensor, sharp: Tensor) -> float:
    """At the best shift by whole pixels, which an estimate leaves open."""
    shifts = itertools.product(range(-3, 4), repeat=2)
    errors = (
        (image.roll(shift, (1, 2)) - sharp)[:, 8:-8, 8:-8].square().mean() for shift in shifts
    )
    return -10 * math.log10(min(map(float, errors)))


def _side_by_side(panels: dict[str, Tensor]) -> np.ndarray:
    height, width = next(iter(panels.values())).shape[-2:]
    sheet = Image.new("RGB", (len(panels) * (width + _GAP) - _GAP, height + _HEADING), "white")
    for i, (title, image) in enumerate(panels.items()):
        pixels = (255 * image).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
        sheet.paste(Image.fromarray(pixels), (i * (width + _GAP), _HEADING))
        font = ImageFont.load_default(20)
        ImageDraw.Draw(sheet).text((i * (width + _GAP) + 4, 5), title, "black", font)
    return np.asarray(sheet)
