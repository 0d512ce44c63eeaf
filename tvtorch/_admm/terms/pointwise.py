"""Any data term or box on the CPU's kernels."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._admm.loop import State
from tvtorch._admm.terms.fidelity import NOISES, saturated, shifted
from tvtorch._admm.terms.plain import Pointwise
from tvtorch._backends import choice
from tvtorch._backends.autograd import pulled_back
from tvtorch._backends.planes import Planes, in_rows
from tvtorch._backends.portable import dot


class FusedPointwise(Pointwise):
    """Its state is ``q`` and the rhs, for images of this shape. The kernels explain the rest."""

    def __init__(self, planes: Planes, shape: torch.Size, kind: str, *coefficients: Tensor) -> None:
        self.planes, self.shape, self.kind = planes, shape, kind
        self.coefficients = [in_rows(value, shape, 2) for value in coefficients]

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return (saved[0], rhs), rhs

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        rates = relaxation.expand(*self.shape[:-2], 1, 1).reshape(-1)
        if torch.is_grad_enabled():
            q, kept, rhs = _Step.apply(self.kind, gx, *state, *self.coefficients, rates)
            return (q, kept), rhs
        in_place = self.planes.owns(state[0])
        q, rhs = _step(self.kind, in_place, gx, *state, *self.coefficients, rates)
        q, rhs = state if in_place else (q, rhs)
        self.planes.own(q)
        return (q, rhs), rhs


def _step(kind: str, in_place: bool, *tensors: Tensor) -> list[Tensor]:
    images = map(_flat, tensors[:3])
    results = choice.kernels(choice.POINTWISE).step(kind, in_place, *images, *tensors[3:])
    return [result.view(tensors[0].shape) for result in results]


def _flat(image: Tensor) -> Tensor:
    return image.reshape(-1, *image.shape[-2:])


class _Step(torch.autograd.Function):
    """It keeps the new ``q`` alone. The old one, which alpha needs, is the last step's.

    It gives the rhs twice, so that the kernel adds the two gradients, and autograd need not.
    """

    @staticmethod
    def forward(ctx: Any, kind: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        after, rhs = (result.detach() for result in _step(kind, False, *tensors))
        ctx.kind = kind
        ctx.save_for_backward(tensors[1] if ctx.needs_input_grad[-1] else None, after, *tensors[3:])
        return after, rhs.detach(), rhs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        before, after, *coefficients, alpha = ctx.saved_tensors
        grad_after, *incoming, q = map(_flat, (*gradients, after))
        if torch.is_grad_enabled():
            plain = partial(_reflected, ctx.kind)
            through, *others = pulled_back(plain, [q, *coefficients], torch.add(*incoming))
            moved = alpha[:, None, None] * (grad_after + through)
            grads = [moved, grad_after + through - moved / 2, -moved / 2, *others]
        else:
            arguments = ctx.needs_input_grad[4:7], grad_after, *incoming, q, *coefficients, alpha
            grads = choice.kernels(choice.POINTWISE).step_backward(ctx.kind, *arguments)
        grad_alpha = None if before is None else dot(grads[0], q - _flat(before)) / alpha.square()
        return None, *(grad.view(after.shape) for grad in grads[:3]), *grads[3:], grad_alpha


def _reflected(kind: str, q: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The rhs in plain PyTorch, for second derivatives."""
    if kind == "box":
        return 2 * prox.project_box(prox.soft_threshold(q, c), a, b) - q
    return 2 * saturated(shifted(NOISES[kind](a + c, b.where(b >= 0, -b)), c), b < 0)(q) - q
