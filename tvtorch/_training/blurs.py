"""Random kernels, and the ways in which a true kernel differs from a measured one."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._training.sampler import Sampler


def random_kernel(side: int, sampler: Sampler) -> Tensor:
    """Shake, defocus, Gaussian blur, straight motion or none, in a square of this side."""
    kind, reach = sampler.uniform(0, 1), side // 2
    if kind < 0.66:
        kernel = kernels.random_shake(side, generator=sampler.generator)
        return periodic_blur(kernel, kernels.gaussian(sampler.uniform(0.2, 0.65), 3)).clamp_min(0)
    if kind < 0.77:
        return kernels.disk(sampler.uniform(1, min(reach, 8)), side)
    if kind < 0.88:
        sigma = sampler.uniform(0.5, min(reach / 2.5, 3.5))
        return kernels.gaussian((sigma, sigma * sampler.uniform(0.7, 1.3)), side)
    kernel = kernels.motion(sampler.uniform(2, side) if kind < 0.97 else 1, sampler.uniform(0, 180))
    return F.pad(kernel, [(side - len(kernel)) // 2] * 4)


def tremor_path(count: int, axes: int, sampler: Sampler) -> Tensor:
    """``(count, axes)`` poses of a hand, in no particular unit."""
    harmonics = torch.arange(1.0, 17)[:, None]
    time = torch.linspace(0, sampler.uniform(1.5, 5), count)[:, None, None]
    waves = torch.cos(time * harmonics + 6 * sampler.normal(16, axes))
    return (waves * sampler.normal(16, axes) / harmonics ** sampler.uniform(1.5, 2.8)).sum(1)


def random_dwell(count: int, sampler: Sampler) -> Tensor:
    """``(count, 1)``: how long each pose lasts."""
    pauses = sampler.normal(1, 1, sampler.integer(3, 14)) * sampler.uniform(0, 1)
    return F.interpolate(pauses, count, mode="linear")[0].T.exp()


def random_tremor(side: int, sampler: Sampler) -> Tensor:
    """Shake that lingers here and darts there, so that parts of its path are faint."""
    path = tremor_path(32 * side, 2, sampler)
    path = path - (path.amax(0) + path.amin(0)) / 2
    path = path * sampler.uniform(0.75, 1) * (side // 2) / path.abs().max()
    dwell = random_dwell(len(path), sampler)
    return trail(path, dwell, (side, side)) / dwell.sum()


def trail(shifts: Tensor, dwell: Tensor, sides: Sequence[int]) -> Tensor:
    """What a point leaves that takes these ``(..., count, 2)`` shifts from a window's middle."""
    rows, columns = (
        (1 - (along[..., None] - (torch.arange(side) - side // 2)).abs()).clamp_min(0)
        for along, side in zip(shifts.unbind(-1), sides, strict=True)
    )
    return (dwell * rows).mT @ columns


def soft_tremor(side: int, sampler: Sampler) -> Tensor:
    """With a pixel more on each side, since a sensor spreads even a point."""
    kernel = F.pad(random_tremor(side, sampler), [1] * 4)
    return periodic_blur(kernel, kernels.gaussian(sampler.uniform(0.25, 0.55), 3))


def through_lens(light: Tensor, sampler: Sampler) -> Tensor:
    """As soft as in a steady photograph: a core, perhaps a halo, and some parts out of focus."""
    sigma = sampler.uniform(0.45, 1.1)
    light = periodic_blur(light, kernels.gaussian((sigma, sigma * sampler.uniform(0.85, 1.15))))
    if sampler.chance(0.5):
        halo = periodic_blur(light, kernels.gaussian(sampler.log_uniform(1.2, 4)))
        light = light.lerp(halo, sampler.uniform(0, 0.25))
    if sampler.chance(0.25):
        behind = periodic_blur(light, kernels.disk(sampler.uniform(1, 3)))
        light = light.lerp(behind, torch.sigmoid(3 * sampler.field(light.shape[-1], 3)))
    return light.clamp(0, 1)


def mismeasured(kernel: Tensor, severity: float, sampler: Sampler) -> Tensor:
    """A kernel that differs from this one as the truth differs from a measurement.

    Its path is bent and walked at another speed, and it is softer or crisper, and grainy.
    """
    side = max(kernel.shape)

    def amount(most: float) -> float:
        return severity * most * sampler.uniform(0, 1) * sampler.chance(0.7)

    def ripple() -> Tensor:
        noise = periodic_blur(
            sampler.normal(*kernel.shape), kernels.gaussian(sampler.uniform(0.3, 2), 7)
        )
        return noise / noise.square().mean().sqrt()

    warp = torch.eye(2, 3) + amount(0.05) * sampler.normal(2, 3) * torch.tensor([1, 1, 0])
    grid = F.affine_grid(warp[None], [1, 1, *kernel.shape], align_corners=False)
    bends = torch.stack([sampler.field(side, sampler.integer(3, 7)) for _ in range(2)], -1)
    grid = grid + amount(0.6) / side * bends[: len(kernel), : kernel.shape[1]]
    true = _sampled(kernel, grid) * torch.exp(amount(0.35) * ripple())
    soft = periodic_blur(true, kernels.gaussian(sampler.log_uniform(0.5, 2.5), 9))
    true = true.lerp(soft, amount(0.35) * (1 if sampler.chance(0.6) else -1))
    near = periodic_blur(kernel, kernels.gaussian(sampler.uniform(0.7, 3), 9)).clamp_min(0)
    true = (true + amount(0.08) * (near * near.max()).sqrt() * ripple()).clamp_min(0)
    return _registered(true, kernel)


def _registered(kernel: Tensor, model: Tensor) -> Tensor:
    """The kernel moved to the model's centre of mass, since no image can reveal a shift."""
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, *kernel.shape], align_corners=False)
    shift = ((kernel / kernel.sum() - model / model.sum())[..., None] * grid[0]).sum((0, 1))
    kernel = _sampled(kernel, grid + shift)
    return kernel / kernel.sum()


def _sampled(kernel: Tensor, grid: Tensor) -> Tensor:
    return F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0]


def drifting_blur(light: Tensor, kernel: Tensor, sampler: Sampler) -> Tensor:
    """By a kernel that is not quite this one, and that drifts across the frame."""
    true = mismeasured(kernel.float(), sampler.uniform(0.3, 1.5), sampler)
    ends = (mismeasured(true, sampler.uniform(0, 0.6), sampler) for _ in range(2))
    first, second = (periodic_blur(light, end) for end in ends)
    return first.lerp(second, torch.sigmoid(2 * sampler.field(light.shape[-1], 2)))


def periodic_blur(image: Tensor, kernel: Tensor) -> Tensor:
    spectrum = torch.fft.rfft2(image) * torch.fft.rfft2(kernel, image.shape[-2:])
    return torch.fft.irfft2(spectrum, image.shape[-2:]).roll(
        [-(n // 2) for n in kernel.shape[-2:]], (-2, -1)
    )
