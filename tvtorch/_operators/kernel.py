"""Kernels as users give them, and as modules hold them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tvtorch._memory import remembered
from tvtorch._operators.boundary import pad_to
from tvtorch._operators.diagnosis import misreading
from tvtorch._tensors import as_tensor, last, like, readable
from tvtorch._warnings import warn


def kernel_ndim(kernel: Tensor, ndim: int | None) -> int:
    """The number of axes that the kernel blurs."""
    shape = tuple(kernel.shape)
    if kernel.numel() == 0 or not 1 <= kernel.ndim <= 5:
        raise ValueError(
            f"kernel has shape {shape}. Give (w,), (h, w), (B, C, h, w) or (B, C, d, h, w)."
        )
    if ndim is None and kernel.ndim == 3:
        raise ValueError(
            f"kernel has shape {shape}, which could be a volume, or a kernel for each sample or "
            "channel. For one kernel a sample, give kernel[:, None]. For a volume or for channels, "
            "pass ndim=3 or ndim=2."
        )
    if ndim is None:
        return kernel.ndim if kernel.ndim < 3 else kernel.ndim - 2
    if ndim not in (1, 2, 3) or ndim > kernel.ndim:
        raise ValueError(
            f"ndim is {ndim}, and kernel has shape {shape}. "
            "Pass an ndim of 1, 2 or 3, and a kernel with at least as many axes."
        )
    return ndim


def examine(kernel: Tensor, ndim: int) -> bool:
    """Refuse a kernel that cannot serve, and warn if it looks misread. This reads the host.

    The result says whether it warned.
    """
    warning = remembered(_examined, kernel, ndim) if readable(kernel) else None
    if warning:
        warn(warning)
    return bool(warning)


def _examined(kernel: Tensor, ndim: int) -> str | None:
    check_kernel(kernel, ndim)
    return misreading(kernel, ndim)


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


def is_symmetric(kernel: Tensor, ndim: int) -> bool:
    """Whether each axis mirrors about its centre, which the DCT needs. This reads the host."""
    rounding = 4 * torch.finfo(kernel.dtype).eps * kernel.abs().max()
    return all(
        kernel.shape[axis] % 2 == 1 and bool((kernel - kernel.flip(axis)).abs().max() <= rounding)
        for axis in last(ndim)
    )


def padded_alike(kernels: Sequence[Tensor], ndim: int) -> list[Tensor]:
    """The kernels in windows of one size, about the same centre."""
    sides = [max([kernel.shape[axis] for kernel in kernels]) for axis in last(ndim)]
    return [
        pad_to(k, tuple(sides), tuple(sides[a] // 2 - k.shape[a] // 2 for a in last(ndim)))
        for k in kernels
    ]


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
    _symmetric = False

    def __init__(self, kernel: Any, ndim: int | None) -> None:
        super().__init__()
        kernel = as_tensor(kernel, "kernel")
        self.ndim = kernel_ndim(kernel, ndim)
        self.learned = False
        examine(kernel, self.ndim)
        hold(self, "values", kernel)
        self.is_symmetric(may_read=True)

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

    def is_symmetric(self, may_read: bool) -> bool:
        """Where the values may not be read, the answer is that from when they last could be."""
        if self.learned or self.values.requires_grad:
            return False
        if may_read and readable(self.values):
            self._symmetric = is_symmetric(self(), self.ndim)
        return self._symmetric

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
        self.is_symmetric(may_read=True)
