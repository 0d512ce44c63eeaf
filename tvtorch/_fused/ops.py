"""The fused steps as torch operators, each with its own backward.

Under double backward, the gradients are written in differentiable operations instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tvtorch._operators.differences import Differences
from tvtorch.prox import group_threshold, soft_threshold

Gradients = tuple[Tensor | None, ...]


def usable(image: Tensor) -> bool:
    """Whether the fused steps can serve: on the CPU, in reverse-mode autograd or none.

    An exported or traced program keeps to plain operators, so that it runs without this package.
    """
    return not (
        image.device.type != "cpu"
        or torch.compiler.is_exporting()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def call(name: str, work: dict[Any, Any], *arguments: Any) -> Any:
    """Run a step: directly and in the workspace when nothing records it, or else as an operator."""
    recorded = torch.is_grad_enabled() or torch.compiler.is_compiling()
    if recorded or type(arguments[0]) is not Tensor:
        return getattr(torch.ops.tvtorch, name)(*arguments)
    return _kernel(name)(*arguments, work)


def _kernel(name: str) -> Callable[..., Any]:
    from tvtorch._fused import calls

    return getattr(calls, name)


def _register(name: str, schema: str, fake: Callable[..., Any]) -> None:
    # Not torch.library.custom_op, whose first call spends over a second importing the compiler.
    torch.library.define(f"tvtorch::{name}", schema)
    torch.library.impl(f"tvtorch::{name}", "cpu", lambda *arguments: _kernel(name)(*arguments))
    torch.library.register_fake(f"tvtorch::{name}", fake)


def _blank(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in tensors)


_register(
    "spectrum",
    "(Tensor planes) -> Tensor",
    lambda x: x.new_empty(x.shape[0], x.shape[2] // 16 + 1, x.shape[1], 16),
)
_register(
    "solve",
    "(Tensor pull, Tensor? offset, Tensor? target, Tensor otf, Tensor gain, Tensor rho, "
    "Tensor shift) -> (Tensor, Tensor)",
    lambda pull, _, target, *__: _blank(pull, pull[:0] if target is None else target),
)
_register(
    "solve_backward",
    "(Tensor g, Tensor pull, Tensor x, Tensor gain) -> (Tensor, Tensor)",
    lambda g, *_: (g.new_empty(g.shape), g.new_empty(g.shape[0], 3)),
)
_register(
    "variation_step",
    "(Tensor x, Tensor before, Tensor old, Tensor new, Tensor alpha, int[] extent, "
    "bool isotropic) -> (Tensor, Tensor)",
    lambda x, before, *_: _blank(before, x),
)
_register(
    "variation_step_backward",
    "(Tensor grad_after, Tensor grad_pull, Tensor before, Tensor after, Tensor old, Tensor new, "
    "Tensor alpha, int[] extent, bool isotropic) -> Tensor[]",
    lambda field, x, _, __, old, new, alpha, *___: list(_blank(x, field, old, new, alpha)),
)
_register(
    "fidelity_step",
    "(Tensor view, Tensor before, Tensor y, Tensor share, Tensor alpha) -> (Tensor, Tensor)",
    lambda view, *_: _blank(view, view),
)
_register(
    "fidelity_step_backward",
    "(Tensor grad_after, Tensor grad_pull, Tensor before, Tensor after, Tensor share, "
    "Tensor alpha) -> Tensor[]",
    lambda x, _, __, ___, ____, alpha: list(_blank(x, x, x, alpha)),
)


def _keep_solve(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    # Solving again on the way back is cheaper than the memory of keeping x.
    ctx.save_for_backward(*inputs)


def _solve_backward(ctx: Any, grad_x: Tensor, grad_blurred: Tensor) -> Gradients:
    """The system is symmetric, so the same solve carries the gradients back."""
    pull, offset, target, otf, gain, rho, shift = inputs = ctx.saved_tensors
    grad_blurred_if_any = None if target is None else grad_blurred
    g, blurred = torch.ops.tvtorch.solve(
        grad_x, None, grad_blurred_if_any, otf, torch.ones_like(gain), rho, shift
    )
    images = None if offset is None else g, None if target is None else blurred, None
    if not any(ctx.needs_input_grad[4:]):
        return gain[:, None, None] * g, *images, None, None, None
    x = torch.ops.tvtorch.solve(*inputs)[0]
    if not torch.is_grad_enabled():
        grad_pull, sums = torch.ops.tvtorch.solve_backward(g, pull, x, gain)
        return grad_pull, *images, *sums.unbind(1)
    D = Differences(g, (1, 1), None)
    return gain[:, None, None] * g, *images, _dot(g, pull), -_dot(D(g), D(x)).sum(0), -_dot(g, x)


def _keep_variation(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _, before, old, new, alpha, ctx.extent, ctx.isotropic = inputs
    ctx.save_for_backward(before, output[0], old, new, alpha)


def _variation_backward(ctx: Any, grad_after: Tensor, grad_pull: Tensor) -> Gradients:
    before, after, old, new, alpha = saved = ctx.saved_tensors
    if not torch.is_grad_enabled():
        backward = torch.ops.tvtorch.variation_step_backward
        return *backward(grad_after, grad_pull, *saved, ctx.extent, ctx.isotropic), None, None

    D = Differences(grad_pull, (1, 1), tuple(ctx.extent))
    shrink = group_threshold if ctx.isotropic else soft_threshold

    def project(q: Tensor, threshold: Tensor) -> Tensor:
        return D.counted(q) - shrink(D.counted(q), threshold)

    rate, pulled = alpha[:, None, None], D(grad_pull)
    through_new, grad_new = torch.func.vjp(project, after, new)[1](-2 * pulled)
    g = grad_after + pulled + through_new
    through_old, grad_old = torch.func.vjp(project, before, old)[1](rate * g)
    grad_before, grad_alpha = (1 - rate) * g + through_old, _dot(g, after - before).sum(0) / alpha
    return D.adjoint(rate * g), grad_before, grad_old, grad_new, grad_alpha, None, None


def _keep_fidelity(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    _, before, _, share, alpha = inputs
    ctx.save_for_backward(before, output[0], share, alpha)


def _fidelity_backward(ctx: Any, grad_after: Tensor, grad_pull: Tensor) -> Gradients:
    before, after, share, alpha = saved = ctx.saved_tensors
    if not torch.is_grad_enabled():
        *grads, grad_alpha = torch.ops.tvtorch.fidelity_step_backward(grad_after, grad_pull, *saved)
        return *grads, None, grad_alpha
    g = grad_after + (1 - 2 * share) * grad_pull
    grad_view = alpha[:, None, None] * g
    grad_before, grad_y = g - (1 - share) * grad_view, share * (2 * grad_pull - grad_view)
    return grad_view, grad_before, grad_y, None, _dot(g, after - before) / alpha


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1))


for _name, _backward, _keep in (
    ("solve", _solve_backward, _keep_solve),
    ("variation_step", _variation_backward, _keep_variation),
    ("fidelity_step", _fidelity_backward, _keep_fidelity),
):
    torch.library.register_autograd(f"tvtorch::{_name}", _backward, setup_context=_keep)
