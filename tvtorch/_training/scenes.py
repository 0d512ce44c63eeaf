"""Sharp scenes: crops of the user's images, some with generated shapes on them."""

import math
import string
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._operators.convolution import convolve
from tvtorch._training.colors import patchwork, recolored, saturated, softened
from tvtorch._training.sampler import Sampler

# The share of vivid photographs that keep their colours. Of the others, the shares that are
# saturated and not recoloured, and that get patches.
_AS_THEY_ARE, _SATURATED, _PATCHED = 0.35, 0.5, 0.25


def random_scene(images: Sequence[Tensor], crop: int, sampler: Sampler) -> Tensor:
    """A crop, zoomed, turned, and sometimes inverted or softened as by a lens.

    It is the boldest of three or the grainiest, since an image's error does not lie in its sky.
    """
    zoom = 1.0 if sampler.chance(0.3) else sampler.log_uniform(0.75, 2)
    patches = [_patch(images, round(crop * zoom), sampler) for _ in range(3)]
    scene = max(patches, key=_edge_strength if sampler.chance(0.8) else _grain)
    if len(scene) != crop:
        scene = F.interpolate(scene[None, None], (crop, crop), mode="bicubic", antialias=True)[0, 0]
    scene = _repeated(scene, sampler) if sampler.chance(0.12) else scene
    scene = _with_shapes(scene, sampler) if sampler.chance(0.25) else scene
    scene = scene.rot90(sampler.integer(0, 3))
    scene = scene.T if sampler.chance(0.5) else scene
    scene = 1 - scene if sampler.chance(0.2) else scene
    if sampler.chance(0.25):
        scene = convolve(scene, kernels.gaussian(sampler.uniform(0.4, 0.9)), 2, "reflect")
    return scene


def random_color_scene(images: Sequence[Tensor], crop: int, sampler: Sampler) -> Tensor:
    """The most colourful of three ``(3, crop, crop)`` crops, with its channels shuffled."""
    side = round(crop * sampler.log_uniform(1.2, 2))
    patches = [_crop(images, side, sampler)[:3] for _ in range(3)]
    scene = max(patches, key=lambda patch: float((patch - patch.mean(0)).diff().square().mean()))
    scene = F.interpolate(scene[None], (crop, crop), mode="bicubic", antialias=True)[0]
    return scene[torch.randperm(3, generator=sampler.generator) % len(scene)]


def random_photograph(images: Sequence[Tensor], crop: int, sampler: Sampler, tries: int) -> Tensor:
    """The boldest of so many RGB crops. Some are reduced or recoloured, since JPEG dulls colour."""
    zoom = 1.0 if sampler.chance(0.5) else sampler.log_uniform(1.05, 2.2)
    scene = _bold_crop(images, crop, zoom, tries, sampler)
    if sampler.chance(0.55):
        scene = recolored(scene, _bold_crop(images, crop, 1, 1, sampler), sampler)
    return _finished(scene, sampler)


def random_vivid_photograph(images: Sequence[Tensor], crop: int, sampler: Sampler) -> Tensor:
    """Likewise, but with every kind of colour that a network may meet."""
    kind = sampler.uniform(0, 1)
    if kind < _AS_THEY_ARE:
        zoom = 1.0 if sampler.chance(0.7) else sampler.log_uniform(1.05, 2.2)
        return _finished(_bold_crop(images, crop, zoom, 2, sampler), sampler)
    # Only a reduced JPEG has colour as fine as its brightness.
    strong = sampler.chance(_SATURATED)
    zoom = sampler.log_uniform(1.4, 2.4) if strong or sampler.chance(0.5) else 1.0
    scene, other = (
        _bold_crop(images, crop, zoom, 2, sampler),
        _bold_crop(images, crop, 1, 1, sampler),
    )
    scene = saturated(scene, sampler) if strong else recolored(scene, other, sampler)
    scene = patchwork(scene, other, sampler) if sampler.chance(_PATCHED) else scene
    if sampler.chance(0.35):
        scene = softened(scene, sampler.uniform(0.35, 0.7))
    return _finished(scene, sampler)


def _bold_crop(
    images: Sequence[Tensor], crop: int, zoom: float, tries: int, sampler: Sampler
) -> Tensor:
    patches = [_window(images, round(crop * zoom), sampler)[:3] for _ in range(tries)]
    step = round(zoom)
    if tries > 1:
        patches.sort(key=lambda p: -_edge_strength(_as_floats(p[len(p) // 2, ::step, ::step])))
    scene = _as_floats(patches[0].contiguous())
    if scene.shape[-1] != crop:
        scene = F.interpolate(scene[None], (crop, crop), mode="bicubic", antialias=True)[0]
    return scene.clamp(0, 1)[torch.arange(3) % len(scene)]


def _finished(scene: Tensor, sampler: Sampler) -> Tensor:
    """Turned, and now and then with the same shapes in each channel, in a colour of their own."""
    if sampler.chance(0.12):
        drawn = _with_shapes(scene.mean(0), sampler) - scene.mean(0)
        scene = scene + drawn * (1 + 0.6 * sampler.chance(0.7) * sampler.normal(3, 1, 1))
    scene = scene.rot90(sampler.integer(0, 3), (1, 2))
    return (scene.mT if sampler.chance(0.5) else scene).clamp(0, 1).contiguous()


def random_graphic(crop: int, sampler: Sampler) -> Tensor:
    """Flat rectangles with hard edges, as on a chart or a screen."""
    cuts = (torch.arange(crop) + sampler.integer(0, 40)) // sampler.integer(3, 40)
    rows, columns = cuts, cuts.flip(0) if sampler.chance(0.5) else cuts.roll(sampler.integer(0, 9))
    levels = torch.rand(crop, crop, generator=sampler.generator)
    if sampler.chance(0.4):
        levels = ((torch.arange(crop)[:, None] + torch.arange(crop)) % 2).float()
    elif sampler.chance(0.5):
        levels = (levels > sampler.uniform(0.2, 0.8)).float()
    scene = levels[rows][:, columns] * sampler.uniform(0.5, 1)
    return convolve(scene, kernels.gaussian(sampler.uniform(0.1, 0.7), 5), 2, "reflect")


def random_print(crop: int, sampler: Sampler) -> Tensor:
    """Ragged lines of random words, dark on light or the other way, under uneven light."""
    from PIL import Image, ImageDraw, ImageFont

    page, size = Image.new("L", (2 * crop,) * 2), sampler.log_uniform(18, 80)
    letters = 6 * string.ascii_lowercase + string.ascii_uppercase + string.digits + " " * 36
    top, leading, margin = 0.0, sampler.uniform(1.1, 1.8), sampler.uniform(-0.5, 0.5) * crop
    while top < 2 * crop:
        height = round(size * (sampler.uniform(0.7, 1.8) if sampler.chance(0.15) else 1))
        count = 80 if sampler.chance(0.7) else sampler.integer(0, 20)
        line = "".join(letters[sampler.integer(0, len(letters) - 1)] for _ in range(count))
        ImageDraw.Draw(page).text((margin, top), line, 255, ImageFont.load_default(height))
        top += height * leading
    turn = sampler.uniform(-8, 8) * sampler.chance(0.6)
    ink = torch.from_numpy(np.array(page.rotate(turn, Image.Resampling.BILINEAR).reduce(2))) / 255
    dark, light = sampler.uniform(0.02, 0.35), sampler.uniform(0.6, 0.97)
    shade = (sampler.uniform(0, 0.3) * sampler.field(crop, 3)).exp()
    return (dark + (light - dark) * (1 - ink if sampler.chance(0.8) else ink)) * shade / shade.max()


def _patch(images: Sequence[Tensor], side: int, sampler: Sampler) -> Tensor:
    patch = _crop(images, side, sampler)
    return (patch * (0.7 * sampler.normal(len(patch), 1, 1)).softmax(0)).sum(0)


def _crop(images: Sequence[Tensor], side: int, sampler: Sampler) -> Tensor:
    return _as_floats(_window(images, side, sampler))


def _window(images: Sequence[Tensor], side: int, sampler: Sampler) -> Tensor:
    image = images[sampler.integer(0, len(images) - 1)]
    height, width = image.shape[-2:]
    side = min(side, height, width)
    top, left = sampler.integer(0, height - side), sampler.integer(0, width - side)
    return image[:, top : top + side, left : left + side]


def _as_floats(patch: Tensor) -> Tensor:
    return patch.float() / (1 if patch.is_floating_point() else torch.iinfo(patch.dtype).max)


def _edge_strength(patch: Tensor) -> float:
    """High for strong edges, and low both for flat areas and for even grain."""
    coarse = F.avg_pool2d(patch[None], 2, ceil_mode=True)
    slopes = torch.cat([coarse.diff(dim=axis).flatten() for axis in (1, 2)]).abs()
    return float((slopes - 2 * slopes.mean()).clamp_min(0).square().mean())


def _grain(patch: Tensor) -> float:
    return float(patch.diff().abs().median())


def _repeated(scene: Tensor, sampler: Sampler) -> Tensor:
    """A part of the scene in rows, like bricks or print, whose repeats resemble a blur's ghosts."""
    side = len(scene)
    places, angle = torch.arange(side), sampler.uniform(-0.8, 0.8) * sampler.chance(0.6)
    down = math.cos(angle) * places[:, None] + math.sin(angle) * places
    across = math.cos(angle) * places - math.sin(angle) * places[:, None]
    wobble, coordinates = sampler.uniform(0, 4) * sampler.chance(0.7), []
    for line in (across, down):
        period = min(sampler.log_uniform(8, 70), side)
        line = (line + wobble * sampler.field(side, 4)) % period
        coordinates.append(sampler.uniform(0, side - period) + sampler.log_uniform(0.3, 1) * line)
    grid = 2 * torch.stack(coordinates, -1)[None] / side - 1
    tiles = F.grid_sample(scene[None, None], grid, "bicubic", "border", align_corners=False)[0, 0]
    tiles = convolve(tiles, kernels.gaussian(sampler.uniform(0.4, 0.8)), 2, "reflect")
    return tiles.lerp(scene, sampler.uniform(0, 0.4))


def _with_shapes(scene: Tensor, sampler: Sampler) -> Tensor:
    """Overlay clean edges, lines and stripes, which landscapes lack and man-made things have."""
    side = len(scene)
    axis = torch.linspace(-1, 1, side)

    def curve(bend: float) -> Tensor:
        """About the signed distance, in pixels, from a random gentle curve."""
        angle = sampler.uniform(0, 2 * math.pi)
        across = math.cos(angle) * axis + math.sin(angle) * axis[:, None]
        along = math.sin(angle) * axis - math.cos(angle) * axis[:, None]
        wave = bend * torch.sin(sampler.uniform(0.5, 3) * along + sampler.uniform(0, 6))
        return (across + wave + sampler.uniform(-0.6, 0.6)) * side / 2

    def outline() -> Tensor:
        """Likewise, from the shores of random islands."""
        height = sampler.field(side, sampler.integer(3, 9)) - sampler.uniform(0.3, 1)
        return height / (torch.hypot(*torch.gradient(height)) + 0.01)

    for _ in range(sampler.integer(1, 5)):
        if sampler.chance(0.35):
            inside = outline()
        else:
            inside = torch.minimum(curve(sampler.uniform(0, 0.2) * sampler.chance(0.6)), curve(0))
        inside = torch.minimum(inside, sampler.log_uniform(1.5, 120) - inside)
        fill = sampler.uniform(0.1, 0.9) + sampler.uniform(0, 0.3) * (scene.T - scene.mean())
        fill = fill + sampler.uniform(0, 0.08) * sampler.field(side, 4)
        if sampler.chance(0.45):
            phase = sampler.uniform(0.5, 2.2) * (
                curve(0.1) + sampler.uniform(0, 3) * sampler.field(side, 4)
            )
            fill = fill + sampler.uniform(0.03, 0.2) * phase.sin()
        scene = scene.lerp(fill, torch.sigmoid(sampler.uniform(2, 5) * inside))
    return scene
