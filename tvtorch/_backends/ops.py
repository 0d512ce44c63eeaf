"""The fused steps as torch operators, each with its own backward.

Under double backward, the gradients are written in differentiable operations instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._backends import choice, portable
from tvtorch.prox._levels import by_levels
from tvtorch.prox._tv1d import interpreted, on_host

Gradients = tuple[Tensor | None, ...]


def call(name: str, work: dict[Any, Any], *arguments: Any) -> Any:
    """Run a step: directly and in the workspace when nothing records it, or else as an operator."""
    planes = arguments[1] if arguments[0] is None else arguments[0]
    if choice.recorded(planes):
        return getattr(torch.ops.tvtorch, name)(*arguments)
    if planes is not None and planes.ndim == 3 and choice.by_numba(planes):
        return getattr(choice.kernels(), name)(*arguments, work)
    return choice.take_step(name, *arguments, work)


def register(
    name: str, schema: str, fake: Callable[..., Any], group: choice.Group | None = None
) -> None:
    """Make an operator of a step or, for the CPU alone, of a group's function."""

    def kernel(*arguments: Any) -> Any:
        if group is None:
            return choice.take_step(name, *arguments)
        return getattr(choice.kernels(group), name)(*arguments)

    # Not torch.library.custom_op, whose first call spends over a second importing the compiler.
    torch.library.define(f"tvtorch::{name}", schema)
    torch.library.impl(f"tvtorch::{name}", "default" if group is None else "cpu", kernel)
    torch.library.register_fake(f"tvtorch::{name}", fake)


def _tv1d(signal: Tensor, weight: Tensor) -> Tensor:
    """`prox.tv1d`, by a sequential algorithm on the CPU and a parallel one elsewhere."""
    if signal.device.type != "cpu":
        return by_levels(signal, weight)
    compiled = choice.available(choice.TV1D, signal.dtype == torch.float64)
    return on_host(signal, weight, choice.kernels().tv1d if compiled else interpreted)


torch.library.impl("tvtorch::tv1d", "default", _tv1d)


def _blank(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in tensors)


def _blank_solve(rhs: Any, offset: Any, target: Any, *rest: Any) -> tuple[Tensor, ...]:
    x = offset if rhs is None else rhs
    return _blank(x, x[:0] if target is None else x, x if rest[-2] else x[:0])


def _blank_spectrum(planes: Tensor, shape: Sequence[int]) -> Tensor:
    if not choice.by_numba(planes):
        return planes.new_empty(planes.shape[0], *shape[:-1], shape[-1] // 2 + 1, 2)
    return planes.new_empty(planes.shape[0], shape[-1] // 16 + 1, *reversed(shape[:-1]), 16)


register("spectrum", "(Tensor planes) -> Tensor", lambda x: _blank_spectrum(x, x.shape[1:]))
register("transfer", "(Tensor kernels, int[] shape) -> Tensor", _blank_spectrum)
register(
    "solve",
    "(Tensor? rhs, Tensor? offset, Tensor? target, Tensor? data, Tensor otf, Tensor rho, "
    "Tensor shift, bool with_excess, Tensor? kernel) -> (Tensor, Tensor, Tensor)",
    _blank_solve,
)
register(
    "solve_backward",
    "(Tensor g, Tensor excess, Tensor rho) -> (Tensor, Tensor)",
    lambda g, _, rho: _blank(g, rho),
)
register(
    "learning_backward",
    "(Tensor grad_x, Tensor grad_blurred, Tensor otf, Tensor rho, Tensor shift, Tensor target, "
    "Tensor blurred, Tensor x, Tensor kernel) -> (Tensor, Tensor, Tensor)",
    lambda *tensors: _blank(tensors[0], tensors[0], tensors[-1]),
    choice.LEARNING,
)
register(
    "variation_step",
    "(Tensor x, Tensor before, Tensor old, Tensor new, Tensor alpha, int[] extent, "
    "bool isotropic, bool stationary) -> (Tensor, Tensor)",
    lambda x, before, *_: _blank(before, x),
)
register(
    "variation_step_backward",
    "(Tensor grad_after, Tensor grad_rhs, Tensor before, Tensor after, Tensor old, Tensor new, "
    "Tensor alpha, int[] extent, bool isotropic) -> Tensor[]",
    lambda field, x, _, __, old, new, alpha, *___: list(_blank(x, field, old, new, alpha)),
)
register(
    "fidelity_step",
    "(Tensor gx, Tensor before, Tensor y, Tensor share, Tensor alpha) -> (Tensor, Tensor)",
    lambda gx, *_: _blank(gx, gx),
)
register(
    "fidelity_step_backward",
    "(Tensor grad_after, Tensor grad_rhs, Tensor before, Tensor after, Tensor share, "
    "Tensor alpha) -> Tensor[]",
    lambda x, _, __, ___, ____, alpha: list(_blank(x, x, x, alpha)),
)


def _keep_solve(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    """The kernel is given, with a target, only to get its gradient."""
    (x, blurred, excess), (otf, rho, shift, _, kernel) = output, inputs[4:]
    ctx.given, ctx.shape = [image is not None for image in inputs[:3]], x.shape
    ctx.set_materialize_grads(False)
    x_if_needed = x if shift.requires_grad or kernel is not None else None
    fit = () if kernel is None else (inputs[2], blurred)
    ctx.save_for_backward(otf, rho, shift, excess, kernel, x_if_needed, *fit)


def _solve_backward(
    ctx: Any, grad_x: Tensor | None, grad_blurred: Tensor | None, grad_excess: Tensor | None
) -> Gradients:
    """The system is symmetric, so the same solve carries the gradients back.

    The excess is all that rho's gradient needs. It has a gradient of its own in double backward.
    """
    otf, rho, shift, excess, kernel, x, *fit = ctx.saved_tensors
    grad_x = rho.new_zeros(ctx.shape) if grad_x is None else grad_x
    grad_excess = grad_excess if len(excess) else None
    if grad_excess is not None:
        D = portable.differences(grad_x)
        grad_x = grad_x - D.adjoint(D(grad_excess))
    if not ctx.given[2]:
        grad_blurred = None
    elif grad_blurred is None:
        grad_blurred = torch.zeros_like(grad_x)
    system, grad_kernel = (otf, rho, shift), None
    if kernel is not None and choice.by_numba(x) and x.ndim == 3 and not torch.is_grad_enabled():
        arguments = grad_x, grad_blurred, *system, *fit, x, kernel
        g, blurred, grad_kernel = torch.ops.tvtorch.learning_backward(*arguments)
    else:
        deeper = torch.is_grad_enabled() and rho.requires_grad
        right = None, grad_x, grad_blurred, None
        g, blurred, _ = torch.ops.tvtorch.solve(*right, *system, deeper, kernel)
        if kernel is not None:
            assert grad_blurred is not None
            grad_kernel = portable.kernel_gradient(
                g, fit[0], fit[1], x, grad_blurred, blurred, kernel
            )
    if len(excess) and not torch.is_grad_enabled():
        grad_rhs, grad_rho = torch.ops.tvtorch.solve_backward(g, excess, rho)
    else:
        grad_rhs, grad_rho = (
            portable.each(rho, g) * g,
            portable.dot(g, excess) if len(excess) else None,
        )
    grad_rhs = grad_rhs if grad_excess is None else grad_rhs + grad_excess
    images = [
        grad if on else None for grad, on in zip((grad_rhs, g, blurred), ctx.given, strict=True)
    ]
    grad_shift = -portable.dot(g, x) if ctx.needs_input_grad[6] else None
    return *images, None, None, grad_rho, grad_shift, None, grad_kernel


def _keep_variation(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    """A ``stationary`` step is linearised at one state. Between two that fall on opposite sides of
    the threshold, however near, the Jacobian can exceed 1, and repeating it would diverge."""
    _, before, old, new, alpha, ctx.extent, ctx.isotropic, stationary = inputs
    ctx.save_for_backward(output[0] if stationary else before, output[0], old, new, alpha)


def _variation_backward(ctx: Any, grad_after: Tensor, grad_rhs: Tensor) -> Gradients:
    steps: Any = portable if torch.is_grad_enabled() else torch.ops.tvtorch
    arguments = grad_after, grad_rhs, *ctx.saved_tensors, ctx.extent, ctx.isotropic
    return *steps.variation_step_backward(*arguments), None, None, None


def _keep_fidelity(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    _, before, _, share, alpha = inputs
    ctx.save_for_backward(before, output[0], share, alpha)


def _fidelity_backward(ctx: Any, grad_after: Tensor, grad_rhs: Tensor) -> Gradients:
    steps: Any = portable if torch.is_grad_enabled() else torch.ops.tvtorch
    *grads, grad_alpha = steps.fidelity_step_backward(grad_after, grad_rhs, *ctx.saved_tensors)
    return *grads, None, grad_alpha


for _name, _backward, _keep in (
    ("solve", _solve_backward, _keep_solve),
    ("variation_step", _variation_backward, _keep_variation),
    ("fidelity_step", _fidelity_backward, _keep_fidelity),
):
    torch.library.register_autograd(f"tvtorch::{_name}", _backward, setup_context=_keep)
