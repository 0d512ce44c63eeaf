"""The fused path against textbook ADMM in plain PyTorch, and against torch's FFTs alone."""

from functools import partial
from statistics import geometric_mean

import torch
from common import best_times, parser, shake, table
from torch import Tensor

import tvtorch

KERNEL = shake(19)
TEXTBOOK = {"tv": "anisotropic", "boundary": "periodic", "relaxation": 1.0}
GIVEN = {"gamma": 0.003, "rho": 0.1}


def baseline(y: Tensor, gamma: Tensor | float, rho: Tensor | float, iterations: int) -> Tensor:
    """The iterations of docs/maths.md, with their constants computed once."""
    height, width = y.shape[-2:]
    centre = [-(side // 2) for side in KERNEL.shape]
    padding = 0, width - KERNEL.shape[1], 0, height - KERNEL.shape[0]
    blur = torch.fft.rfft2(torch.nn.functional.pad(KERNEL, padding).roll(centre, (0, 1)))
    waves = torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width)
    roughness = sum(4 * torch.sin(torch.pi * wave).square() for wave in waves)
    gain = 1 / (blur.abs().square() + rho * roughness)
    fixed = blur.conj() * torch.fft.rfft2(y)
    duals = {axis: torch.zeros_like(y) for axis in (-2, -1)}
    targets = dict(duals)
    for _ in range(iterations):
        divergence = sum(target.roll(1, axis) - target for axis, target in targets.items())
        x = torch.fft.irfft2(gain * (fixed + rho * torch.fft.rfft2(divergence)), (height, width))
        for axis in duals:
            q = x.roll(-1, axis) - x + duals[axis]
            duals[axis] = q.clamp(-gamma / rho, gamma / rho)
            targets[axis] = q - 2 * duals[axis]
    return x


def floor(y: Tensor, pairs: int) -> None:
    for _ in range(pairs):
        torch.fft.irfft2(torch.fft.rfft2(y), y.shape[-2:])


@torch.no_grad()
def inference() -> list[list[object]]:
    gains, overheads = [], []
    for shape in ((512, 512), (24, 256, 256), (3, 1024, 1024)):
        y = torch.rand(shape)
        jobs = {
            "ours": partial(tvtorch.deconvolve, y, KERNEL, iterations=40, **GIVEN, **TEXTBOOK),
            "plain": partial(baseline, y, iterations=40, **GIVEN),
        }
        torch.testing.assert_close(jobs["ours"](), jobs["plain"](), atol=1e-3, rtol=0)
        times = best_times(jobs | {"floor": partial(floor, y, 40)}, 3)
        gains.append(times["plain"] / times["ours"])
        overheads.append(times["ours"] / times["floor"])
    times = best_times(
        {
            "ours": partial(tvtorch.deconvolve, torch.rand(3, 493, 731), KERNEL),
            "floor": partial(floor, torch.rand(3, 512, 750), 80),
        }
    )
    return [
        ["Textbook", f"{geometric_mean(gains):.1f}", f"{geometric_mean(overheads):.2f}"],
        ["Default options", "", f"{times['ours'] / times['floor']:.2f}"],
    ]


def training() -> list[object]:
    y, kept = torch.rand(24, 128, 128), {}
    layer = tvtorch.TVDeconv(KERNEL, iterations=20, **GIVEN, **TEXTBOOK)
    learned = {name: torch.tensor(value, requires_grad=True) for name, value in GIVEN.items()}
    times = best_times(
        {
            "ours": lambda: layer(y).square().mean().backward(),
            "plain": lambda: baseline(y, iterations=20, **learned).square().mean().backward(),
        }
    )

    def keep(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        layer(y)
    copies = sum(storage.nbytes() for storage in kept.values()) / (20 * y.nbytes)
    return [f"Training, {copies:.1f} copies", f"{times['plain'] / times['ours']:.1f}", ""]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    header = ["Work", "Times as fast as the baseline", "Time over the floor"]
    table(header, [*inference(), training()])
