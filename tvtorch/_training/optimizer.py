"""Muon for the inner filters of a CNN, and Adam for everything else.

Muon is momentum descent whose update is made orthogonal. ``torch.optim.Muon`` takes no convolution
filters, and computes in bfloat16, which most CPUs emulate at many times the cost of a step.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
WEIGHT_DECAY = 0.02
# Beside Muon, Adam takes this share of the learning rate.
_ADAM_SHARE = 0.5


class Optimizer:
    """Steps a layer by its gradients, and keeps its state as named tensors."""

    def __init__(self, layer: nn.Module, decay: float = WEIGHT_DECAY) -> None:
        self.decay = decay
        named = {name: p for name, p in layer.named_parameters() if p.requires_grad}
        inner = [name for name, p in named.items() if p.ndim == 4 and name.endswith(".weight")]
        # A head starts at 0, and steps of a fixed size would be far too large for it.
        self.filters = {name: named[name] for name in inner if ".head." not in name}
        self.others = {name: p for name, p in named.items() if name not in self.filters}
        self.momenta = {name: torch.zeros_like(p) for name, p in self.filters.items()}
        self.alike: dict[torch.Size, list[str]] = {}  # Filters of one shape step together.
        for name, weight in self.filters.items():
            self.alike.setdefault(weight.shape, []).append(name)
        self.adam = torch.optim.Adam(self.others.values(), betas=(0.9, 0.99), foreach=True)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.adam.param_groups[0]["lr"] = rate * (_ADAM_SHARE if self.filters else 1)
        self.adam.step()
        for names in self.alike.values():
            weights, momenta = ([held[n] for n in names] for held in (self.filters, self.momenta))
            gradients: list[Any] = [weight.grad for weight in weights]
            torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
            ahead = torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM)
            updates = _orthogonalized(ahead.flatten(2)).reshape(ahead.shape)
            torch._foreach_mul_(weights, 1 - rate * self.decay)
            torch._foreach_sub_(weights, updates.unbind(), alpha=rate)

    def state(self) -> dict[str, Tensor]:
        state = {f"muon/{name}": momentum for name, momentum in self.momenta.items()}
        for name, parameter in self.others.items():
            state |= {f"adam/{name}/{k}": value for k, value in self.adam.state[parameter].items()}
        return state

    def fits(self, state: Mapping[str, Tensor]) -> bool:
        return all(f"adam/{name}/step" in state for name in self.others)

    def load(self, state: Mapping[str, Tensor]) -> None:
        for name, momentum in self.momenta.items():
            momentum.copy_(state[f"muon/{name}"])
        keys = "step", "exp_avg", "exp_avg_sq"
        moments = [{key: state[f"adam/{name}/{key}"] for key in keys} for name in self.others]
        self.adam.load_state_dict(self.adam.state_dict() | {"state": dict(enumerate(moments))})


def _orthogonalized(matrices: Tensor) -> Tensor:
    """Push every singular value close to 1, by a quintic Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalized(matrices.mT).mT
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=3.4445)
    return matrices
