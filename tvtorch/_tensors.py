"""Small tensor helpers that every level of the package needs."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor, which shares an array's memory where torch can. A masked value is 0."""
    if not isinstance(value, Tensor):
        array = np.asarray(value.filled(0) if isinstance(value, np.ma.MaskedArray) else value)
        if array.dtype.kind not in "biuf":
            kind = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
            raise ValueError(f"{name} is of type {kind}. Give a tensor or array of real numbers.")
        native = array.dtype.newbyteorder("=") if array.itemsize <= 8 else np.dtype(float)
        odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
        if odd_strides or array.dtype != native or not array.flags.writeable:
            array = np.array(array, native, order="C")
        value = torch.from_numpy(array)
    if value.is_complex():
        raise ValueError(f"{name} is complex. Give its real and imaginary parts separately.")
    return value


def working_dtype(image: Tensor) -> torch.dtype:
    """Integers and half precision are computed in float32."""
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def as_result(x: Tensor, image: Tensor) -> Tensor:
    """``x`` in the image's dtype, or in float32 for an image of integers."""
    dtype = image.dtype if image.dtype.is_floating_point else torch.float32
    return x if x.dtype == dtype else x.to(dtype)


def like(value: Tensor | float, image: Tensor) -> Tensor:
    """The value as a tensor to compute with beside the image. A number costs no host copy."""
    if isinstance(value, Tensor):
        dtype = working_dtype(image)
        same = value.dtype == dtype and (value is image or value.device == image.device)
        return value if same else value.to(image.device, dtype)
    return torch.full((), value, dtype=working_dtype(image), device=image.device)


def blank(shape: Sequence[int], beside: Tensor) -> Tensor:
    """Zeros of this shape that take no memory, to compute with beside the image."""
    return like(0.0, beside).expand(*shape) if shape else like(0.0, beside)


def full_precision(image: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off: a solver amplifies rounding errors as it does noise."""
    kind = "cpu" if image.is_cpu else image.device.type
    casting = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else nullcontext()


def callers_precision(image: Tensor) -> Callable[[], AbstractContextManager[Any]]:
    """What switches autocast back to its present state, inside `full_precision`."""
    kind = "cpu" if image.is_cpu else image.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return nullcontext
    dtype = torch.get_autocast_dtype(kind)
    return lambda: torch.autocast(kind, dtype)


def channels_last(images: Tensor) -> Tensor:
    """In the layout that convolutions are fastest in, which ``vmap`` cannot ask for."""
    return images if transformed() else images.contiguous(memory_format=torch.channels_last)


def last(ndim: int) -> tuple[int, ...]:
    """The last ``ndim`` axes."""
    return tuple(range(-ndim, 0))


def cropped(x: Tensor, shape: Sequence[int], origin: Sequence[int] | None = None) -> Tensor:
    """A view of the box with this shape, in the last axes."""
    for axis in last(len(shape)):
        if x.shape[axis] != shape[axis]:
            x = x.narrow(axis, origin[axis] if origin else 0, shape[axis])
    return x


def along(vector: Tensor, axis: int) -> Tensor:
    """A vector shaped to broadcast along a negative axis."""
    return vector.reshape(-1, *[1] * (-axis - 1))


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is not above 0, with finite gradients."""
    usable = denominator > torch.finfo(denominator.dtype).tiny ** 0.5
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def dots(a: Tensor, b: Tensor, ndim: int = 2) -> Tensor:
    """Each image's inner product, over so many last axes, which are kept."""
    return (a * b).sum(last(ndim), keepdim=True)


def root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    positive = square > 0
    return torch.where(positive, torch.where(positive, square, 1).sqrt(), 0)


def asinh(x: Tensor) -> Tensor:
    """It is ten times as fast as torch's own on a CPU, and as exact but for the least values."""
    sign = like(1.0, x).copysign(x.detach())
    return sign * (x.square() + 1).sqrt().addcmul(sign, x).log()


def readable(tensor: Tensor) -> bool:
    """Whether values can be brought to the host: not in a trace or a transform, nor on meta."""
    if torch.compiler.is_compiling() or transformed():
        return False
    return not tensor.is_meta and not is_fake(tensor)


def known_zero(tensor: Tensor) -> bool:
    """Whether it can be read, outside any CUDA graph, and is 0 throughout."""
    return readable(tensor) and not is_capturing(tensor) and not tensor.any()


def may_probe(tensor: Tensor, checking: bool) -> bool:
    """Whether to read values: in a function that checks them anyway, or where no device waits."""
    return readable(tensor) and (checking or tensor.is_cpu)


def is_capturing(tensor: Tensor) -> bool:
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def constant(make: Callable[..., T], beside: Tensor, *arguments: Hashable) -> T:
    """``make(*arguments, device, dtype)``, which is made once unless something is recording."""
    where = beside.device, working_dtype(beside)
    if not readable(beside) or is_capturing(beside):
        return make(*arguments, *where)
    return _kept(make, *arguments, *where)


@lru_cache(maxsize=128)
def _kept(make: Callable[..., Any], *arguments: Hashable) -> Any:
    with torch.inference_mode(False):
        return make(*arguments)


def is_fake(value: object) -> bool:
    return type(value).__name__ == "FakeTensor"


def transformed() -> bool:
    """Whether a transform of ``torch.func`` is active. Torch has no public way to tell."""
    try:
        return torch._C._are_functorch_transforms_active()
    except AttributeError:
        return False


def may_need_gradients(tensors: Iterable[Tensor]) -> bool:
    """Under vmap a tensor hides that it requires them, and an exported program may be trained."""
    unknown = transformed() or torch.compiler.is_exporting()
    return unknown or any(tensor.requires_grad for tensor in tensors)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} is {value!r}, which is unknown. Choose one of {listed}.")


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < 1:
        raise ValueError(f"{name} is {value!r}. Give a whole number, 1 or more.")


def check_range(
    name: str, value: Tensor | float | None, *, zero: bool, below: float = float("inf")
) -> None:
    """Check that values are finite and positive, or also 0 if ``zero``. This reads the host."""
    if value is None or (isinstance(value, Tensor) and not readable(value)):
        return
    if isinstance(value, Tensor) and value.ndim:
        low, high = (x.item() for x in value.aminmax())
    else:
        low = high = value.item() if isinstance(value, Tensor) else value
    low_is_fine = low >= 0 if zero else low > 0
    if not (low_is_fine and high < below):
        wanted = "of 0 or more" if zero else "above 0"
        wanted += f" and below {below:g}" if below < float("inf") else ""
        found = high if low_is_fine else low
        kind = "negative value " if found < 0 else "value "
        raise ValueError(f"{name} has the {kind}{found:g}. Give finite values {wanted}.")


def constant_to_compiler(function: Callable[P, T]) -> Callable[P, T]:
    """``torch.compiler.assume_constant_result``, without a second spent importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def untraced_by_old_dynamo(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compile` in 2.9 fails on the solvers' named tuples, so there they run eagerly."""
    if torch.__version__ >= "2.14":
        return function

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
        # Disabling imports the compiler, which only its users should wait for.
        tracing = torch.compiler.is_dynamo_compiling()
        return (torch.compiler.disable(function) if tracing else function)(*arguments, **options)

    return wrapper
