"""`deblur` with a kernel and without, beside Polyblur; a turning camera; and a 12-megapixel JPEG.

python benchmarks/photographs.py DATA [known] [blind] [rotation] [large]
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import torch
import torch.nn.functional as F
from common import grey, in_fresh_process, parser, photograph, psnr, resident, shake, table
from scipy import signal
from skimage import data
from torch import Tensor

import tvtorch
from tvtorch._photo import camera
from tvtorch._photo.tone import to_linear, to_srgb

CONDITIONS = {"JPEG 90": (90, 0), "JPEG 60": (60, 0), "Night": (95, 10)}


def shots(
    folder: Path, quality: int, lamps: int, kernel: Tensor | None = None
) -> Iterator[tuple[Tensor, ...]]:
    """The sharp frame, the file and the kernel, for the seven small Set12 images."""
    generator = torch.Generator().manual_seed(0)
    for i, path in enumerate(sorted((folder / "set12").glob("*.png"))[:7]):
        measured = torch.tensor(np.loadtxt(folder / f"levin/kernels/kernel{i + 1}.txt")).float()
        blur, light = measured if kernel is None else kernel, to_linear(grey(path))[None]
        light = camera.with_lamps(0.3 * light, lamps, generator) if lamps else light
        sharp, blurred = photograph(light, blur)
        file = camera.compressed(camera.exposed(blurred, 20_000, generator), quality)
        yield to_srgb(sharp.clamp(0, 1))[0], file[0], blur


def aligned_psnr(result: Tensor, sharp: Tensor, margin: int = 20) -> float:
    """Without a margin, at the best shift to a quarter pixel, since no estimate fixes that."""
    a, b = (x.clamp(0, 1).reshape(-1, *x.shape[-2:]).mean(0) for x in (result, sharp))
    b = b[margin:-margin, margin:-margin]
    errors = signal.correlate(a * a, torch.ones_like(b), "valid") - 2 * signal.correlate(
        a, b, "valid"
    )
    top, left = np.unravel_index(errors[1:-1, 1:-1].argmin(), (2 * margin - 1,) * 2)
    near = a[None, None, top : top + len(b) + 2, left : left + b.shape[1] + 2]
    tents = [
        torch.tensor([max(-s, 0), 1 - abs(s), max(s, 0)]) for s in (-0.5, -0.25, 0.0, 0.25, 0.5)
    ]
    return max(
        psnr(F.conv2d(near, torch.outer(u, v)[None, None])[0, 0], b) for u in tents for v in tents
    )


def known(folder: Path) -> None:
    methods: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "The file": lambda y, _: y,
        "`deconvolve`": tvtorch.deconvolve,
        "`DeconvNet`": tvtorch.DeconvNet.pretrained(),
        '`deblur`, `"tv"`': partial(tvtorch.deblur, method="tv"),
        "`deblur`": tvtorch.deblur,
    }
    sets = [list(shots(folder, *condition)) for condition in CONDITIONS.values()]
    rows = [
        [name, *(f"{mean(psnr(method(y, k), x) for x, y, k in cases):.1f}" for cases in sets)]
        for name, method in methods.items()
    ]
    table(["Kernel known", *CONDITIONS], rows)


def blind(folder: Path) -> None:
    from polyblur import polyblur_deblurring

    sets = {name: list(shots(folder, *CONDITIONS[name])) for name in ("JPEG 90", "Night")}
    sets["Defocus"] = list(shots(folder, 90, 0, tvtorch.kernels.disk(4)))
    sets["Softness"] = list(shots(folder, 90, 0, tvtorch.kernels.gaussian(1.5)))
    methods = {
        "The file": lambda y: y,
        "Polyblur": lambda y: polyblur_deblurring(y[None, None], n_iter=3, alpha=6, beta=1)[0, 0],
        "`deblur`": tvtorch.deblur,
    }
    rows = []
    for name, method in methods.items():
        method(sets["Night"][0][1])
        start = time.perf_counter()
        results = [[(method(y), x) for x, y, _ in cases] for cases in sets.values()]
        seconds = (time.perf_counter() - start) / sum(map(len, results))
        scores = [f"{mean(aligned_psnr(*pair) for pair in pairs):.1f}" for pairs in results]
        rows.append([name, *scores, f"{seconds:.2f}"])
    table(["Kernel unknown", *sets, "Seconds each"], rows)


def turned(light: Tensor, degrees: float, seed: int) -> Tensor:
    """The mean of the views along a smooth path of shifts, and of turns about the lens's axis."""
    generator, time_ = torch.Generator().manual_seed(seed), torch.linspace(0, math.pi, 60)[:, None]
    path = sum(
        torch.cos(n * time_ + 6 * torch.rand(3, generator=generator)) / n**2 for n in (1, 2, 3)
    )
    path, total = path - path.mean(0), torch.zeros_like(light)
    path = path / (path.amax(0) - path.amin(0)) * torch.tensor([0.04, 0.04, math.radians(degrees)])
    for right, down, angle in path.tolist():
        view = [
            [math.cos(angle), -math.sin(angle), right],
            [math.sin(angle), math.cos(angle), down],
        ]
        grid = F.affine_grid(torch.tensor([view]), [1, *light.shape], align_corners=False)
        total += F.grid_sample(light[None], grid, "bicubic", "reflection", align_corners=False)[0]
    return total / len(path)


def rotation(folder: Path) -> None:
    scenes, rows = [grey(path)[None] for path in sorted((folder / "set12").glob("*.png"))[7:]], []
    for degrees in (0, 1, 2):
        scores, grids = [], 0
        for seed, sharp in enumerate(scenes):
            light = turned(to_linear(sharp), degrees, seed)
            y = camera.compressed(
                camera.exposed(light, 20_000, torch.Generator().manual_seed(seed)), 92
            )
            x, info = tvtorch.deblur(y, return_info=True)
            one = tvtorch.deblur(y, info.kernel) if info.grids[0] else x
            scores.append([aligned_psnr(result, sharp) for result in (y, one, x)])
            grids += info.grids[0] is not None
        rows.append(
            [
                f"{degrees}°",
                *(f"{mean(s):.1f}" for s in zip(*scores, strict=True)),
                f"{grids} of {len(scenes)}",
            ]
        )
    table(["Turn", "The file", "One kernel", "`deblur`", "Grids chosen"], rows)


@torch.no_grad()
def timed(photo: np.ndarray, blind: bool) -> tuple[float, float]:
    """Seconds, and the process's peak MB."""
    restore = tvtorch.deblur if blind else partial(tvtorch.deconvolve, blur=shake(41))
    restore(photo[:300, :300], channel_axis=-1)
    start = time.perf_counter()
    restore(photo, channel_axis=-1)
    return time.perf_counter() - start, resident("VmHWM")


def large(_: Path) -> None:
    scene = torch.tensor(data.astronaut()).permute(2, 0, 1) / 255
    light = tvtorch.Convolution(shake(41))(to_linear(scene)).repeat(1, 6, 8)[:, :3000, :4000]
    photo = (
        (255 * camera.compressed(camera.exposed(light, 20_000), 92)).round().byte().permute(1, 2, 0)
    )
    (seconds, peak), (plain, _) = (in_fresh_process(timed, photo.numpy(), b) for b in (True, False))
    table(
        ["12 megapixels, no kernel", "Over `deconvolve`", "Peak MB"],
        [[f"{seconds:.0f} s", f"{seconds / plain:.1f}", f"{peak:.0f}"]],
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (known, blind, rotation, large)}
    arguments = parser(__doc__, data=True)
    arguments.add_argument("parts", nargs="*", help="by default all")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with torch.no_grad():
        for name in options.parts or parts:
            parts[name](options.data)
