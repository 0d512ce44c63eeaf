"""Training `KernelNet` on its own estimates.

A batch of searches is under way for each format of shot, from coarse to fine. A training step takes
the next step of a few batches, and scores the kernels that come of it. On a GPU those run side by
side, each on a stream of its own.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from tvtorch._layers import storage
from tvtorch._photo.blind.network import KernelNet
from tvtorch._photo.blind.support import MARGIN, zoomed
from tvtorch._photo.pyramid import RATIO, reduced, resized
from tvtorch._training.feeding import Replayed, batches
from tvtorch._training.kernel_loss import FIGURES, Examples, loss_of
from tvtorch._training.optimizer import Optimizer
from tvtorch._training.sampler import Sampler
from tvtorch._training.search_shots import Format, Shots, random_shots
from tvtorch._training.search_starts import bent, in_window, varied

FORMATS = (
    Format(48, 176, (6, 6), range(4)),
    Format(40, 192, (7, 11), range(5)),
    Format(40, 208, (13, 9), range(6)),
    Format(40, 192, (13, 13), range(6)),
    Format(28, 256, (12, 17), range(6)),
    Format(32, 224, (18, 18), range(6)),
    Format(24, 352, (13, 12), range(2, 6)),
    Format(20, 400, (30, 24), range(2, 8)),
    Format(24, 128, (7, 9), range(1), in_patches=True),
    Format(24, 160, (12, 9), range(1), in_patches=True),
    Format(16, 192, (16, 16), range(1), in_patches=True),
    Format(20, 222, (10, 14), range(1, 2), in_patches=True),
    Format(14, 340, (16, 14), range(2, 4), in_patches=True),
)
_AT_ONCE = 4
# How often a batch is searched, of frames and of patches. Drawing one takes longer than a search.
_SEARCHES = 3, 6
_SAVED_EVERY = 500

# A step's gradient, its `FIGURES` and its kernels, end to end.
_Scored = Callable[[Examples], Tensor]


def train(
    network: KernelNet,
    images: Sequence[Tensor],
    output: Path,
    steps: int,
    rate: float,
    seed: int,
    formats: Sequence[Format] = FORMATS,
) -> Iterator[Tensor]:
    """Give the mean `FIGURES` of each step. The output holds a running mean of the weights."""
    sampler, optimizer, parameters = Sampler(seed), Optimizer(network), list(network.parameters())
    average, sizes = copy.deepcopy(network).requires_grad_(False), [p.numel() for p in parameters]
    seeds = [range((n := sampler.integer(0, 2**40)), n + steps) for _ in formats]
    searches = [_Searches(network, images, *own) for own in zip(formats, seeds, strict=True)]
    for step in range(steps):
        chosen = torch.randperm(len(searches), generator=sampler.generator)[:_AT_ONCE].tolist()
        results = [searches[index].advance() for index in chosen]
        for index in chosen:
            searches[index].join()
        gradients, figures = torch.stack(results).split([sum(sizes), len(FIGURES)], 1)
        gradients = (gradients / gradients.norm(dim=1, keepdim=True).clamp_min(1)).nan_to_num()
        for parameter, part in zip(parameters, gradients.mean(0).split(sizes), strict=True):
            parameter.grad = part.view_as(parameter)
        optimizer.step(rate * _share_of_rate(step, steps))
        with torch.no_grad():
            torch._foreach_lerp_([*average.parameters()], [*parameters], min(1, 100 / (step + 1)))
        if (step + 1) % _SAVED_EVERY == 0 or step + 1 == steps:
            storage.write(output, copy.deepcopy(average).half())
        yield figures.nanmean(0)


def _share_of_rate(step: int, steps: int) -> float:
    return min((step + 1) / 200, 1, (1 - step / steps) / 0.6)


class _Searches:
    """Those of one format, a batch after another."""

    def __init__(
        self, network: KernelNet, images: Sequence[Tensor], form: Format, seeds: range
    ) -> None:
        device = network.whitening.weight.device
        self.form, self.sampler = form, Sampler(seeds.start)
        self.generator = torch.Generator(device).manual_seed(seeds.start)
        self.scored: _Scored = partial(_scored, network)
        self.stream = None
        if device.type == "cuda":
            self.scored = replayed = Replayed(self.scored, device, tuned=False)
            self.stream = replayed.stream
        drawn = iter(batches(partial(random_shots, images, form), seeds, device, most=1))
        self.results = (result for shots in drawn for result in self._of(shots.to(device)))

    def advance(self) -> Tensor:
        """Start the next step. Its gradient and figures can be read after `join`."""
        if self.stream is None:
            return next(self.results)
        self.stream.wait_stream(torch.cuda.current_stream(self.stream.device))
        with torch.cuda.stream(self.stream):
            return next(self.results)

    def join(self) -> None:
        if self.stream is not None:
            torch.cuda.current_stream(self.stream.device).wait_stream(self.stream)

    def _of(self, shots: Shots) -> Iterator[Tensor]:
        for number in range(_SEARCHES[self.form.in_patches]):
            shots = shots.mirrored(-1 - number % 2)
            kernel = shots.sharp.new_ones(len(shots.sharp), 1, 1, 1)
            for level in reversed(self.form.levels):
                examples = self._begun(shots, kernel, RATIO**level)
                ends = self.form.in_patches or level in (0, self.form.levels[-1])
                for _ in range(self.sampler.integer(2, 4) if ends else self.sampler.integer(1, 3)):
                    given = examples.given
                    result, values = self.scored(examples).tensor_split([-given.numel()])
                    kernel = values.view_as(given).nan_to_num(1e-12)
                    examples = examples._replace(given=in_window(kernel, given.shape[-2:]))
                    yield result
                kernel = zoomed(kernel, 1 / RATIO)

    def _begun(self, shots: Shots, kernel: Tensor, scale: float) -> Examples:
        """A level's first step. A frame goes on from its kernel, and a patch from a wrong path."""
        shot, patches = reduced(shots.shot, scale), self.form.in_patches
        most = shot.image.shape[-1] // 4
        sides = [2 * min(math.ceil(scale * n) + MARGIN, most) + 1 for n in self.form.reach]
        truth = in_window(zoomed(shots.kernels.mean(1, keepdim=True), scale), sides)
        usual = in_window(bent(truth, self.generator) if patches else kernel, sides)
        given = in_window(varied(usual, truth, patches, self.generator), sides)
        sharp = shot.curve.encode(resized(shots.sharp, scale).clamp(0, 1))
        return Examples(shot, given, scale, (sharp - shot.level) / shot.contrast, shots.kernels)


def _scored(network: KernelNet, examples: Examples) -> Tensor:
    step = network(*examples[:3])
    loss, figures = loss_of(step, examples)
    gradients = torch.autograd.grad(loss, list(network.parameters()))
    return torch.cat([part.flatten() for part in (*gradients, figures, step.kernel.detach())])
