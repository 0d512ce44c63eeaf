"""The training loop: validation, checkpoints, and any number of processes."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm.auto import tqdm

from tvtorch._files import remove_partials
from tvtorch._layers import storage
from tvtorch._layers.base import SolverLayer
from tvtorch._net.layer import DeconvNet
from tvtorch._processes import joined
from tvtorch._training.cameras import CameraSynthesis, Capture, Rig
from tvtorch._training.feeding import Replayed, batches, in_bfloat16
from tvtorch._training.optimizer import WEIGHT_DECAY, Optimizer
from tvtorch._training.synthesis import Pair, Synthesis
from tvtorch._tv.functions import deconvolve, denoise
from tvtorch.priors import Filters

_VALIDATION_PAIRS = 32
# The weights that are kept are a running mean over about this share of the steps so far.
_AVERAGED_SHARE = 0.01
# Filters come near their minimum in the first so many iterations, and learn from the next.
_UNTRACKED, _TRACKED = 14, 10

Batch = Pair | list[Capture]


@dataclass(frozen=True)
class Recipe:
    """How to train. A step's batch and learning rate depend on this and the step alone."""

    synthesis: Synthesis
    steps: int
    batch: int
    rate: float
    seed: int = 0
    validation: float = 0.05
    checkpoint_every: int = 100
    device: str = "cpu"
    clip: float = 1.0  # The greatest norm of a step's gradient.
    decay: float = WEIGHT_DECAY  # Of a network's inner filters, in each step and over the rate.
    floor: float = 3.5e-4  # What is added to a crop's squared error in the loss, at 1% noise.
    # What a checkpoint has to share with a run that resumes it, as JSON values by their flags.
    settings: Mapping[str, Any] = field(default_factory=dict)
    resume: bool = True

    def draw(self, images: Sequence[Tensor], seed: int) -> Batch:
        return self.synthesis.batch(images, self.batch, seed)

    def rate_at(self, step: int) -> float:
        """A short rise, a plateau, and a straight fall over the last three quarters."""
        rise = (step + 1) / min(50, self.steps / 20 + 1)
        return self.rate * min(rise, 1, (1 - step / self.steps) / 0.75)


def checkpoint_path(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def train(layer: storage.Storable, images: Sequence[Tensor], output: Path, recipe: Recipe) -> float:
    """Fit the layer, from the output's checkpoint if there is one. Give the best validation PSNR.

    The output holds the weights that validated best, and the checkpoint all that resuming needs.
    """
    with joined(recipe.device) as (rank, world, device):
        trainer = _Trainer(layer.to(device), recipe, output)
        training, held_out = _split(images, recipe.validation)
        pairs = [recipe.synthesis.batch(held_out, 1, 2**31 + i) for i in range(_VALIDATION_PAIRS)]
        pairs = pairs[rank::world]
        trainer.resume(pairs)
        if rank == 0:
            remove_partials(output)
            remove_partials(checkpoint_path(output))
        bar = tqdm(
            initial=trainer.step, total=recipe.steps, unit="step", disable=rank > 0, mininterval=1
        )
        first, draw = recipe.seed * 1_000_003 + rank, partial(recipe.draw, training)
        seeds = [(first + step * world) % 2**31 for step in range(trainer.step, recipe.steps)]
        with bar:
            for batch in batches(draw, seeds, device):
                trainer.advance(batch)
                bar.update()
                if trainer.step % recipe.checkpoint_every == 0 or trainer.step == recipe.steps:
                    score = trainer.validate(pairs)
                    bar.set_postfix_str(f"validation {score:.3f} dB")
                    trainer.record(score, write=rank == 0)
        if rank == 0 and not output.exists():
            storage.write(output, trainer.average)
        return trainer.best


class _Trainer:
    def __init__(self, layer: storage.Storable, recipe: Recipe, output: Path) -> None:
        self.layer, self.recipe, self.output = layer.train(), recipe, output
        self.average = copy.deepcopy(layer).requires_grad_(False)
        self.parameters = [p for p in layer.parameters() if p.requires_grad]
        if not self.parameters:
            raise ValueError("The layer has nothing to learn. Name its parameters with --learn.")
        self.optimizer = Optimizer(layer, recipe.decay)
        self.step, self.best, self.device = 0, -math.inf, self.parameters[0].device
        self.gradient: Callable[[Any], Tensor] = self._gradient
        self.halves = False  # Whether the networks compute in bfloat16.
        on_gpu = self.device.type == "cuda" and isinstance(layer, DeconvNet)
        # A graph would leave out the mean with the other stages, which one kernel may take.
        alone = type(recipe.synthesis) is Synthesis and getattr(layer, "sensors", None) is None
        if on_gpu and (alone or type(recipe.synthesis) is CameraSynthesis):
            self.halves = torch.cuda.is_bf16_supported(including_emulation=False)
            self.gradient = Replayed(self._gradient, self.device)

    def advance(self, batch: Batch) -> None:
        parts = [self.gradient(part) for part in _parts(batch)]
        flat = _summed(sum(parts[1:], parts[0]))
        # A GPU would have to wait for this. There the next validation finds what it leads to.
        if flat.is_cpu:
            self._check_finite(flat)
        flat = flat[:-1] / (
            self.recipe.batch * (dist.get_world_size() if dist.is_initialized() else 1)
        )
        flat = flat / (flat.norm() / self.recipe.clip).clamp_min(1)
        sizes = [p.numel() for p in self.parameters]
        for parameter, part in zip(self.parameters, flat.split(sizes), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(part.view(parameter.shape))
        self.optimizer.step(self.recipe.rate_at(self.step))
        self.step += 1
        with torch.no_grad():
            means: list[Tensor] = list(self.average.parameters())
            now: list[Tensor] = list(self.layer.parameters())
            torch._foreach_lerp_(means, now, min(1, 1 / (_AVERAGED_SHARE * self.step)))

    def _gradient(self, part: Capture) -> Tensor:
        """That of the sum of the images' losses, followed by the sum itself."""
        with in_bfloat16(self.layer, self.device) if self.halves else nullcontext():
            errors = self._errors(self.layer, part)
        # The logarithm makes the loss a PSNR, so that hard images do not drown easy ones. The
        # floor, about half a photograph's error, keeps nearly empty crops from drowning the rest.
        floor = self.recipe.floor * (part.noise_std.to(errors) / 0.01) ** 0.75
        loss = (errors + floor).log().sum()
        gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return torch.cat([gradient.flatten() for gradient in gradients] + [loss.detach()[None]])

    @torch.no_grad()
    def validate(self, pairs: Sequence[Batch]) -> float:
        total = self.parameters[0].new_zeros(())
        for part in [part for pair in pairs for part in _parts(pair)]:
            total -= 10 * (self._errors(self.average, part) + 1e-10).log10().sum()
        self._check_finite(_summed(total))
        return float(total) / _VALIDATION_PAIRS

    def record(self, score: float, write: bool) -> None:
        improved, self.best = score > self.best, max(score, self.best)
        if write and improved:
            storage.write(self.output, self.average)
        if write:
            state = {f"average/{name}": value for name, value in self.average.state_dict().items()}
            progress = {"step": self.step, "best": self.best, "settings": self.recipe.settings}
            storage.write(
                checkpoint_path(self.output), self.layer, progress, state | self.optimizer.state()
            )

    def resume(self, pairs: Sequence[Batch]) -> None:
        path = checkpoint_path(self.output)
        if not (self.recipe.resume and path.exists()):
            return
        stored, name = storage.read(path), type(self.layer).__name__
        if not storage.fits(stored, self.layer) or not stored.training:
            raise ValueError(
                f"{path} is a checkpoint of another layer: {stored.layer} {stored.config}, not "
                f"{name} {self.layer._config()}. Give its options again, or choose another output."
            )
        if not self.optimizer.fits(stored.training_state):
            raise ValueError(
                f"{path} is a checkpoint of a run that learns other parts of the {name}. Give its "
                "options again, or choose another output."
            )
        self.layer.load_state_dict(stored.state)
        self.average.load_state_dict(
            {key: stored.training_state[f"average/{key}"] for key in stored.state}
        )
        self.optimizer.load(stored.training_state)
        self.step, self.best = stored.training["step"], stored.training["best"]
        if stored.version == 1:
            # Its score is of easier pairs than these, and might never be beaten.
            self.best = self.validate(pairs)

    def _errors(self, layer: nn.Module, part: Capture) -> Tensor:
        """Each image's mean squared error."""
        _, sharp, _, measured, options = part.to(self.device)
        if isinstance(layer, SolverLayer):
            # A TV layer learns against its own noise estimate, as it will be used.
            options = {"blur": options["blur"]} if self.recipe.synthesis.kernel is None else {}
        solve = partial(_minimum, layer) if isinstance(layer, Filters) else layer
        return (solve(measured, **options) - sharp).square().mean((1, 2, 3))

    def _check_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise ValueError(
                f"The loss or its gradient is NaN or infinite at step {self.step + 1}. The last "
                "checkpoint, if any, is whole. Run again with a lower --rate."
            )


def _parts(batch: Batch) -> Sequence[Capture]:
    if not isinstance(batch, Pair):
        return batch
    rig = Rig(batch.kernel.shape[-1], grey=True)
    options = {"blur": batch.kernel, "noise_std": batch.noise_std}
    return [Capture(rig, batch.sharp, batch.noise_std.flatten(), batch.blurred, options)]


def _minimum(filters: Filters, measured: Tensor, **options: Any) -> Tensor:
    """Nearly the minimum under the filters. Only the last iterations carry gradients."""
    solve: Any = denoise if options["blur"] is None else deconvolve
    options = {name: value for name, value in options.items() if value is not None}
    with torch.no_grad():
        _, info = solve(measured, prior=filters, iterations=_UNTRACKED, return_info=True, **options)
    return solve(measured, prior=filters, iterations=_TRACKED, start=info, **options)


def _split(images: Sequence[Tensor], share: float) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    if len(images) < 2:
        raise ValueError("Training needs two readable images, since one is held out. Add more.")
    count = min(max(round(share * len(images)), 1), len(images) - 1)
    held = {i * len(images) // count for i in range(count)}
    return [x for i, x in enumerate(images) if i not in held], [images[i] for i in sorted(held)]


def _summed(values: Tensor) -> Tensor:
    if dist.is_initialized():
        dist.all_reduce(values)
    return values
