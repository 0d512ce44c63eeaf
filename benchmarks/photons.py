"""Photon-limited scenes against Richardson-Lucy at its best: python benchmarks/photons.py

The scenes are generated. Richardson-Lucy knows the background, handles the border, and is stopped
at the iteration nearest the truth, which no user can do.
"""

import time
from collections.abc import Iterator
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor

import tvtorch


class Exposure(NamedTuple):
    truth: Tensor
    counts: Tensor
    psf: Tensor
    background: float


def exposed(
    scene: np.ndarray, psf: Tensor, background: float, rng: np.random.Generator
) -> Exposure:
    light = signal.fftconvolve(scene, psf.numpy(), "valid").clip(0) + background
    inside = tuple(slice(n // 2, -(n // 2)) for n in psf.shape)
    truth, counts = (torch.tensor(v).float() for v in (scene[inside], rng.poisson(light)))
    return Exposure(truth + background, counts, psf, background)


def threads(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    scene, time_ = np.zeros(shape), np.linspace(0, 1, 800)[:, None]
    for _ in range(count):
        a, b, c = rng.uniform(-0.1, 1.1, (3, len(shape))) * shape
        path = (1 - time_) ** 2 * a + 2 * time_ * (1 - time_) * b + time_**2 * c
        scene += rng.uniform(0.3, 1) * np.histogramdd(path, shape, [(0, n) for n in shape])[0]
    scene = ndimage.gaussian_filter(scene, 0.7)
    return scene / np.quantile(scene, 0.99)


def cells(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    scene, grid = np.zeros(shape), np.indices(shape).T
    for _ in range(count):
        radii = rng.uniform(4, 10, len(shape))
        inside = (((grid - rng.uniform(0, shape)) / radii) ** 2).sum(-1).T < 1
        scene[inside] = rng.uniform(0.6, 1.2)
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.3)
    return scene * np.exp(0.25 * grain / grain.std())


def sky(side: int, count: int, rng: np.random.Generator) -> np.ndarray:
    cloud = ndimage.gaussian_filter(rng.normal(size=(side, side)), 14)
    scene = 100 * (cloud / cloud.std()).clip(0)
    scene[tuple(rng.integers(0, side, (2, count)))] += 400 * rng.uniform(0.02, 1, count) ** -1.7
    return scene


def scenes() -> dict[str, Exposure]:
    rng, gaussian = np.random.default_rng(7), tvtorch.kernels.gaussian
    cloud = ndimage.gaussian_filter(rng.normal(size=(170, 170)), 2.5)
    ring = np.exp(-((np.hypot(*np.indices((170, 170)) - 85) - 35) ** 2) / 150)
    shells = (
        np.abs(ndimage.gaussian_filter(cells((54, 80, 80), 12, rng) > 0, 0.6, output=float) - 0.5)
        < 0.35
    )
    optics = {"spacing": (0.25, 0.1, 0.1), "wavelength": 0.55, "aperture": 1.3}
    return {
        "shells, widefield": exposed(
            2000.0 * shells, tvtorch.kernels.microscope((25, 33, 33), **optics), 1, rng
        ),
        "stars": exposed(sky(170, 120, rng), tvtorch.kernels.moffat(3.6, size=21), 120, rng),
        "dim threads": exposed(8 * threads((170, 170), 22, rng), gaussian(2.0), 0.2, rng),
        "bright threads": exposed(400 * threads((170, 170), 22, rng), gaussian(2.5), 5, rng),
        "nebula": exposed(3000 * ring * np.exp(0.4 * cloud / cloud.std()), gaussian(3.0), 2, rng),
        "dim cells": exposed(4 * cells((46, 68, 68), 30, rng), gaussian((2.6, 1.3, 1.3)), 0.2, rng),
        "bright cells": exposed(
            150 * cells((46, 68, 68), 30, rng), gaussian((3.2, 1.5, 1.5)), 4, rng
        ),
        "threads in depth": exposed(
            200 * threads((46, 68, 68), 25, rng), gaussian((3.2, 1.5, 1.5)), 1, rng
        ),
    }


def richardson_lucy(case: Exposure, iterations: int) -> Iterator[Tensor]:
    margins = [n // 2 for n in reversed(case.psf.shape) for _ in range(2)]
    counts, seen = (torch.nn.functional.pad(v, margins) for v in (case.counts, case.counts * 0 + 1))
    inside = tuple(slice(n // 2, -(n // 2)) for n in case.psf.shape)
    centre, axes = [-(n // 2) for n in case.psf.shape], list(range(counts.ndim))
    frame = torch.zeros_like(counts)
    frame[tuple(map(slice, case.psf.shape))] = case.psf
    otf = torch.fft.rfftn(frame.roll(centre, axes))

    def filtered(x: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x) * spectrum, x.shape)

    reach = filtered(seen, otf.conj())
    gain, x = (reach > 1e-3) / reach.clamp_min(1e-3), torch.full_like(counts, case.counts.mean())
    for _ in range(iterations):
        ratio = counts / (filtered(x, otf) + case.background).clamp_min(1e-6)
        x = (x * gain * filtered(ratio, otf.conj())).clamp_min(0)
        yield x[inside] + case.background


def baseline(case: Exposure) -> float:
    iterates = richardson_lucy(case, 1000 if case.psf.ndim == 2 else 200)
    return min(float((x - case.truth).norm()) for x in iterates)


@torch.no_grad()
def main() -> None:
    print("| Scene | Chosen | Error | Light | Seconds |\n| --- | --- | --- | --- | --- |")
    ratios = []
    for name, case in scenes().items():
        options = {"noise": "poisson", "prior": "auto", "background": case.background}
        start = time.perf_counter()
        x, info = tvtorch.deconvolve(
            case.counts, case.psf, ndim=case.psf.ndim, return_info=True, **options
        )
        seconds = time.perf_counter() - start
        ratios.append(float((x - case.truth).norm()) / baseline(case))
        light = (x - case.background).sum() / (case.truth - case.background).sum()
        print(f"| {name} | {info.prior} | {ratios[-1]:.2f} | {light:.3f} | {seconds:.1f} |")
    print(f"The geometric mean of the errors is {geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
