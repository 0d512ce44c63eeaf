"""What the benchmarks share: data, degradation, scoring and fair timing."""

import argparse
import math
import multiprocessing
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import tvtorch
from tvtorch._backends import thrift

# Or a small job would go without its kernels, on a machine that has not compiled them yet.
thrift.allowance = 0


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    return result


def grey(path: Path) -> Tensor:
    return torch.tensor(np.asarray(Image.open(path).convert("L")) / 255).float()


def photographs_in(folder: Path) -> list[Tensor]:
    """As ``(3, H, W)`` bytes, in the order of their names."""
    files = (Image.open(path).convert("RGB") for path in sorted(folder.iterdir()))
    return [torch.from_numpy(np.array(file)).permute(2, 0, 1) for file in files]


def camera() -> Tensor:
    """A 512 × 512 photograph that scikit-image ships, in the public domain."""
    from skimage import data

    return torch.tensor(data.camera() / 255).float()


def shake(size: int, seed: int = 0) -> Tensor:
    return tvtorch.kernels.random_shake(size, generator=torch.Generator().manual_seed(seed))


def noise(like: Tensor, std: float, seed: int = 0) -> Tensor:
    return std * torch.randn(like.shape, generator=torch.Generator().manual_seed(seed))


def photograph(scene: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The sharp and blurred frames of a camera, where light from outside the frame falls in."""
    inside = tuple(slice((n - 1) // 2, -(n // 2) or None) for n in kernel.shape)
    blurred = tvtorch.Convolution(kernel, ndim=kernel.ndim)(scene)
    return scene[(..., *inside)], blurred[(..., *inside)]


def psnr(result: Tensor, sharp: Tensor, peak: float = 1.0) -> float:
    """Over the whole frame, borders included."""
    error = (torch.as_tensor(result).cpu().clamp(0, peak) - sharp) / peak
    return -10 * math.log10(float(error.square().mean()))


def best_times(jobs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Interleave the jobs, so that drift hits all alike. A first round only warms up."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times[name].append(time.perf_counter() - start)
    return {name: min(record[1:]) for name, record in times.items()}


def table(header: list[str], rows: list[list[object]]) -> None:
    """Print in Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def resident(field: str) -> float:
    """This process's memory in MB: ``"VmRSS"`` now, or ``"VmHWM"`` at its peak. Linux only."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def peak_growth(job: Callable[[], object], device: str = "cpu") -> float:
    """How many MB the job adds at its peak. On the CPU, call it in a fresh process."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        job()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak of making the inputs.
    before = resident("VmRSS")
    job()
    return resident("VmHWM") - before


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cells(shape: tuple[int, int, int], seed: int = 0) -> Tensor:
    """A generated stack in [0, 1]: ellipsoids with bright walls and spots, on a dim background."""
    generator = torch.Generator().manual_seed(seed)
    sides = torch.tensor(shape)
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    stack = torch.full(shape, 0.05)
    for i in range(math.prod(shape) // 4000):
        center, radii, (level, _, _) = torch.rand(3, 3, generator=generator)
        radii = 1.5 + radii if i % 2 else 4 + 8 * radii
        distance = ((grid - center * sides) / radii).norm(dim=-1)
        body = torch.sigmoid(20 * (1 - distance)) * (1 - 0.5 * torch.sigmoid(12 * (0.7 - distance)))
        stack = torch.maximum(stack, (0.4 + 0.6 * level) * body)
    return stack
