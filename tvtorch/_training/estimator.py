"""Training `KernelNet` on its own estimates.

A pool of searches is under way, each from coarse to fine on a few generated shots. A training step
takes the next step of one search, and scores the kernels that come of it.
"""

import copy
import math
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch import kernels
from tvtorch._layers import storage
from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._photo import camera
from tvtorch._photo.blind.network import KernelNet, Step
from tvtorch._photo.blind.starts import flattened, oval
from tvtorch._photo.blind.support import centred, in_one_window, normalized, zoomed
from tvtorch._photo.pyramid import RATIO, reduced, resized
from tvtorch._photo.shot import Shot, measured, stacked
from tvtorch._photo.tone import LINEAR, SRGB, Curve, to_linear
from tvtorch._training.alignment import aligned, peaks
from tvtorch._training.blurs import random_kernel, soft_tremor, through_lens
from tvtorch._training.exposures import at_night, bent_blur, sensed
from tvtorch._training.optimizer import Optimizer
from tvtorch._training.sampler import Sampler
from tvtorch._training.scenes import random_print, random_scene

_POOL, _BATCH, _LEVELS = 24, 4, 6
_WIDEST = 35
# The noise, against the scene's gradients, of the Wiener filter that judges a kernel.
_NOISE = 0.002


def train(
    network: KernelNet,
    images: Sequence[Tensor],
    output: Path | None,
    steps: int,
    rate: float,
    seed: int,
) -> Iterator[dict[str, float]]:
    """Give the figures of each step. The output holds a running mean of the weights."""
    sampler, optimizer = Sampler(seed), Optimizer(network)
    average = copy.deepcopy(network).requires_grad_(False)
    pool = [_search(network, images, sampler) for _ in range(_POOL)]
    for step in range(steps):
        index = sampler.integer(0, _POOL - 1)
        if (outcome := next(pool[index], None)) is None:
            pool[index] = _search(network, images, sampler)
            outcome = next(pool[index])
        loss, figures = outcome
        network.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            optimizer.step(rate * min((step + 1) / 100, 1, (1 - step / steps) / 0.6))
        with torch.no_grad():
            for mean, now in zip(average.parameters(), network.parameters(), strict=True):
                mean.lerp_(now, min(1, 100 / (step + 1)))
        if output and ((step + 1) % 500 == 0 or step + 1 == steps):
            storage.write(output, average)
        yield figures


def _search(
    network: KernelNet, images: Sequence[Tensor], sampler: Sampler
) -> Generator[tuple[Tensor, dict[str, float]], None, None]:
    curve, side = LINEAR if sampler.chance(0.45) else SRGB, sampler.integer(170, 215)
    widest = sampler.integer(15, _WIDEST)
    shots, sharps, truths = zip(
        *(_example(images, side, widest, curve, sampler) for _ in range(_BATCH)), strict=True
    )
    shot, sharp, truth = stacked(shots), torch.cat(sharps), in_one_window(list(truths))
    kernel = torch.ones(_BATCH, 1, 1, 1)
    first = sampler.integer(2, 3) if sampler.chance(0.15) else _LEVELS - 1
    restart = sampler.integer(2, 3) if sampler.chance(0.4) else None
    for level in range(first, -1, -1):
        scale = RATIO**level
        small = reduced(shot, scale)
        target = (curve.encode(resized(sharp, scale).clamp(0, 1)) - shot.level) / shot.contrast
        kernel = _varied(kernel, zoomed(truth, scale), sampler)
        if level == restart:
            kernel = in_one_window([_restarted(one, sampler) for one in kernel.split(1)])
        extra = 2 * (level in (first, restart)) if level else sampler.integer(1, 5)
        for _ in range(sampler.integer(2, 3) + extra):
            given = centred(kernel, 4, min(small.image.shape[-1] // 2, round(scale * _WIDEST) + 10))
            step = network(small, given, scale)
            loss, figures = _loss(step, given, truth, scale, target)
            kernel = step.kernel.detach()
            yield loss, {f"{name} {level}": value for name, value in figures.items()}
        kernel = zoomed(kernel, 1 / RATIO)


@torch.no_grad()
def _example(
    images: Sequence[Tensor], side: int, widest: int, curve: Curve, sampler: Sampler
) -> tuple[Shot, Tensor, Tensor]:
    """A shot, its sharp light, and its kernel."""
    taps = 2 * sampler.integer(max(widest // 4, 3), widest // 2) + 1
    if shaken := sampler.chance(0.55):
        kernel = soft_tremor(taps, sampler)
    elif sampler.chance(0.1):
        kernel = torch.ones(1, 1)
    elif sampler.chance(0.15):
        kernel = kernels.gaussian(sampler.uniform(1, 2.6))
    elif sampler.chance(0.15):
        kernel = kernels.disk(sampler.uniform(1.5, widest / 4 + 1))
    else:
        kernel = random_kernel(taps, sampler)
    kernel, crop = normalized(kernel.clamp_min(0)), side + 2 * (_WIDEST // 2 + 1)
    scene = random_print(crop, sampler) if sampler.chance(0.15) else None
    light = (random_scene(images, crop, sampler) if scene is None else scene).clamp(0, 1)[None]
    if shaken and sampler.chance(0.6):
        # A path is thin. What widens it is the lens, which a steady photograph would have too.
        light = through_lens(light, sampler)
    light = to_linear(light) if curve is SRGB or sampler.chance(0.3) else light
    if sampler.chance(0.35 if curve is SRGB else 0.1):
        light = at_night(light, sampler)
    elif sampler.chance(0.15):
        light = light * sampler.uniform(1, 2)
    bend = sampler.uniform(0.65, 1.15) if sampler.chance(0.3) else 1.0
    values = sensed(bent_blur(light, kernel, bend, 0.2, sampler), curve, sampler)
    jpeg = sampler.chance(0.8 if curve is SRGB else 0.15)
    values = camera.compressed(values, sampler.integer(65, 98) if jpeg else None)
    seen: Any = (..., *[slice((crop - side) // 2, (crop + side) // 2)] * 2)
    return measured(values[seen][None], curve), light[seen][None], kernel[None, None]


def _restarted(kernel: Tensor, sampler: Sampler) -> Tensor:
    return oval(kernel) if sampler.chance(0.7) else flattened(kernel).flip(-2, -1)


def _varied(kernel: Tensor, truth: Tensor, sampler: Sampler) -> Tensor:
    """Now and then the truth, no blur or a wrong one, since the search also judges such."""
    choices = list(kernel.split(1))
    for i, true in enumerate(truth.split(1)):
        if sampler.chance(0.06):
            choices[i] = true
        elif sampler.chance(0.015):
            choices[i] = torch.ones(1, 1, 1, 1)
        elif sampler.chance(0.02):
            choices[i] = normalized(random_kernel(max(true.shape[-1], 5), sampler))[None, None]
    return in_one_window(choices)


def _loss(
    step: Step, given: Tensor, truth: Tensor, scale: float, target: Tensor
) -> tuple[Tensor, dict[str, float]]:
    side = fast_length(max(*given.shape[-2:], round(scale * truth.shape[-1])) + 12)
    true, fineness = _reduced_transfer(truth, scale, side), laplacian(truth, (side, side), (1, 1))
    new, old = (transfer(kernel, (side, side)) for kernel in (step.kernel, given))
    regret, distance = _errors(new, true, fineness)
    with torch.no_grad():
        before, idle = (_errors(otf, true, fineness)[0] for otf in (old, torch.ones_like(old)))
        target = aligned(target, given, zoomed(truth, scale))
    error = (step.sharp - target)[..., 3:-3, 3:-3]
    picture = sum(error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (-2, -1))
    picture = (picture + 0.3 * error.square().mean((1, 2, 3)) + 1e-4).log()
    judged = F.smooth_l1_loss(step.regret, before, beta=0.2)
    judged = judged + 0.5 * F.smooth_l1_loss(step.idle_regret, idle, beta=0.2)
    loss = (0.7 * regret + 0.5 * (distance + 0.01).log() + 0.7 * picture).mean() + 0.8 * judged
    figures = {"regret": regret.mean(), "distance": distance.mean(), "judged": judged}
    return loss, {name: value.item() for name, value in figures.items()}


def _errors(otf: Tensor, true: Tensor, fineness: Tensor) -> tuple[Tensor, Tensor]:
    """At the best shift: the regret of a Wiener filter, and the squared distance of the kernels."""
    side, scene = otf.shape[-2], 1 / (fineness + 0.02)
    down, across = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    shift = peaks((otf * true.conj()).detach() * (-0.25 * fineness).exp())[..., None, None]
    phase = -2 * math.pi * (shift[:, :1] * down + shift[:, 1:] * across)
    true = true * torch.polar(torch.ones_like(phase), phase)
    counts = torch.where((across == 0) | (across == 0.5), 1.0, 2.0)

    def total(values: Tensor) -> Tensor:
        return (values * counts).sum((1, 2, 3))

    def error(used: Tensor) -> Tensor:
        wiener = used.conj() / (power(used) + _NOISE / scene)
        return total(scene * power(1 - wiener * true) + _NOISE * power(wiener) + 0.01)

    coarse = (-0.15 * fineness).exp()
    distance = total(coarse * power(otf - true)) / total(coarse * power(true))
    return (error(otf) / error(true)).log(), distance


def _reduced_transfer(kernel: Tensor, scale: float, side: int) -> Tensor:
    """The exact spectrum of a kernel on coarser pixels, on a frame of this side."""

    def waves(frequencies: Tensor, taps: int) -> Tensor:
        phase = -2 * math.pi * scale * frequencies[:, None] * (torch.arange(taps) - taps // 2)
        return torch.polar(torch.ones_like(phase), phase)

    down = waves(torch.fft.fftfreq(side), kernel.shape[-2])
    return down @ kernel.to(down) @ waves(torch.fft.rfftfreq(side), kernel.shape[-1]).T
