"""Comparing a backend's steps with the portable ones, on a small input of odd size."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from tvtorch._backends import portable


@torch.no_grad()
def compare(backend: ModuleType, device: torch.device, dtype: torch.dtype, ndim: int) -> None:
    """Raise if any result differs."""
    for name, arguments in cases(device, dtype, (3, 9, 11)[-ndim:]):
        results = (getattr(module, name)(*arguments) for module in (backend, portable))
        for actual, expected in zip(*results, strict=True):
            if actual.shape != expected.shape or not actual.allclose(expected, 1e-3, 1e-3):
                raise RuntimeError(f"{name} differs from the plain step")


def cases(
    device: torch.device, dtype: torch.dtype, sides: tuple[int, ...]
) -> Iterator[tuple[str, tuple[Any, ...]]]:
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> Tensor:
        return (torch.rand(shape, generator=generator, device="cpu") + 0.1).to(device, dtype)

    a, b, c, d = (random(2, *sides) for _ in range(4))
    before, after, grad = (random(len(sides), 2, *sides) - 0.6 for _ in range(3))
    old, new, alpha = 0.4 * d, 0.4 * random(2, *[1] * (len(sides) - 1), sides[-1]), random(2) + 0.5
    extent, otf = [side - 1 for side in sides], portable.transfer(c[:1] / c[0].sum(), sides)
    yield "solve", (a, None, b, None, otf, alpha, 0.1 * alpha, False, None)
    yield "solve", (a, b, None, portable.spectrum(c), otf, alpha, 0.1 * alpha, True, None)
    yield "fidelity_step", (a, b, c, d[:1] / 2, alpha)
    yield "fidelity_step_backward", (a, b, c, d, d[:1] / 2, alpha)
    for isotropic in (True, False):
        yield "variation_step", (a, before, old, new, alpha, extent, isotropic, False)
        yield (
            "variation_step_backward",
            (grad, a, before, after, old, new, alpha, extent, isotropic),
        )
