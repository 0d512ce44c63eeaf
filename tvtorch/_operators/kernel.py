"""Kernels as users give them, and as modules hold them."""

from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._operators.diagnosis import warn_if_misread
from tvtorch._tensors import as_tensor, last, like, readable


def kernel_ndim(kernel: Tensor, ndim: int | None) -> int:
    """The number of axes that the kernel blurs."""
    shape = tuple(kernel.shape)
    if kernel.numel() == 0 or not 1 <= kernel.ndim <= 5:
        raise ValueError(
            f"kernel has shape {shape}. Give (w,), (h, w), (B, C, h, w) or (B, C, d, h, w)."
        )
    if ndim is None and kernel.ndim == 3:
        raise ValueError(
            f"kernel has shape {shape}, which could be a volume or one kernel per channel. "
            "Pass ndim=3 or ndim=2."
        )
    if ndim is None:
        return kernel.ndim if kernel.ndim < 3 else kernel.ndim - 2
    if ndim not in (1, 2, 3) or ndim > kernel.ndim:
        raise ValueError(
            f"ndim is {ndim}, and kernel has shape {shape}. "
            "Pass an ndim of 1, 2 or 3, and a kernel with at least as many axes."
        )
    return ndim


def check_kernel(kernel: Tensor, ndim: int) -> None:
    """Check that each kernel can be normalised. This reads the host."""
    if not readable(kernel):
        return
    values, axes = like(kernel, kernel), last(ndim)
    least, _ = (values.sum(axes) / values.abs().sum(axes)).abs().aminmax()
    if least.item() > 1e-6:
        return
    if not values.isfinite().all():
        raise ValueError("kernel holds NaN or infinity. Replace those values, as with 0.")
    raise ValueError(
        "kernel sums to zero, so it cannot be normalised to sum 1. "
        "Give the blur itself, not a derivative or sharpening filter."
    )


def fitted(kernel: Tensor, image: Tensor, ndim: int) -> Tensor:
    """The kernel with the image's number of axes and its precision, normalised to sum 1."""
    extra = max(kernel.ndim - image.ndim, 0)
    shape = (1,) * (image.ndim - kernel.ndim) + tuple(kernel.shape[extra:])
    sides = zip(shape[:-ndim], image.shape[:-ndim], strict=False)
    if (
        image.ndim < ndim
        or any(side != 1 for side in kernel.shape[:extra])
        or any(mine != 1 and mine != theirs for mine, theirs in sides)
    ):
        raise ValueError(
            f"kernel has shape {tuple(kernel.shape)}, which does not fit an image of shape "
            f"{tuple(image.shape)}. The image needs the {ndim} blurred axes, and each axis of "
            "the kernel before those must be 1 or the image's."
        )
    kernel = like(kernel, image).reshape(*shape)
    return kernel / kernel.sum(last(ndim), keepdim=True)


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Keep a tensor in a module: a copy, unless gradients must reach the caller's own."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    elif tensor.requires_grad:
        module.register_buffer(name, tensor)
    else:
        tensor = tensor if tensor.is_floating_point() else tensor.float()
        module.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))


class Kernel(nn.Module):
    """A kernel in a module: fixed ``values``, or learned ``logits`` under a softmax.

    The softmax keeps a learned kernel non-negative and of sum 1. Either form loads the other.
    """

    values: Tensor

    def __init__(self, kernel: Any, ndim: int | None) -> None:
        super().__init__()
        kernel = as_tensor(kernel, "kernel")
        self.ndim = kernel_ndim(kernel, ndim)
        self.learned = False
        check_kernel(kernel, self.ndim)
        warn_if_misread(kernel, self.ndim)
        hold(self, "values", kernel)

    def learn(self) -> None:
        if not self.learned:
            self.logits = nn.Parameter(self._logits(self.values.detach()))
            self.learned = True
            del self.values

    def forward(self) -> Tensor:
        if self.learned:
            return self._softmax(self.logits)
        values = like(self.values, self.values)
        return values / values.sum(last(self.ndim), keepdim=True)

    def extra_repr(self) -> str:
        return f"shape={tuple(self().shape)}, learned={self.learned}"

    def _logits(self, values: Tensor) -> Tensor:
        # An entry of exactly 0 could never grow.
        values = values / values.sum(last(self.ndim), keepdim=True)
        return torch.maximum(values, 1e-6 * values.amax(last(self.ndim), keepdim=True)).log()

    def _softmax(self, logits: Tensor) -> Tensor:
        return like(logits, logits).flatten(-self.ndim).softmax(-1).view(logits.shape)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        if self.learned and prefix + "values" in state:
            state[prefix + "logits"] = self._logits(state.pop(prefix + "values"))
        elif not self.learned and prefix + "logits" in state:
            state[prefix + "values"] = self._softmax(state.pop(prefix + "logits"))
        super()._load_from_state_dict(*arguments, **options)
