"""Recording what a function of one image does on the CPU, to do it again without its Python.

As in a CUDA graph, a recording owns the memory that the function used, and repeats its steps there.
The steps are the launches of kernels, and those of torch's operations that depend on the image.
All the rest is set-up, whose results stay where they are.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tvtorch._backends import choice

Span = tuple[int, int]
_THREADS = "tvtorch._backends.cpu.threads", ""

# With these, Python could take another way for another image.
_READS = {"item", "tolist", "equal", "allclose", "is_nonzero", "nonzero"}
_READS |= {"__bool__", "__float__", "__int__", "__index__", "__contains__"}


class Launch(NamedTuple):
    """What a kernel was given."""

    kernel: Any
    items: int
    pixels: int
    arguments: tuple[Any, ...]
    scratch: int

    def arrays(self) -> list[Any]:
        return [value for value in self.arguments if isinstance(value, np.ndarray)]


class _Active(threading.local):
    recorder: "_Recorder | None" = None


active = _Active()


class Recording:
    """``function(image)`` for other images like it, in one thread at a time.

    It is ``complete`` unless the function read the image's values, gave them to NumPy for anything
    but a kernel, or held over ``most`` bytes. It cannot see a step that relies on fresh zeros, so
    compare it with the function on another image.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], image: Tensor, most: int) -> None:
        with torch.inference_mode(False), torch.no_grad():
            self.image = image.clone()
            active.recorder = recorder = _Recorder(self.image, most)
            try:
                with recorder:
                    self.result = function(self.image)
            finally:
                active.recorder = None
        self.complete = recorder.complete and not recorder.arrays
        apart = not _overlap(_span(self.image), _span(self.result))
        self.reads, self.writes = (apart and recorder.movable(t) for t in (self.image, self.result))
        self.steps: list[Callable[[Tensor, Tensor], object]] = []
        for kind, steps in groupby(recorder.steps if self.complete else (), type):
            if kind is Launch:
                self.steps.append(
                    choice.kernels(_THREADS).Chain(list(steps), self.image, self.result)
                )
            else:
                self.steps.append(partial(_in_turn, list(steps)))
        self.sample = self.result.numpy()

    def __call__(self, image: Tensor) -> Tensor:
        """Where only kernels use them, they read the image and write the result with no copy."""
        if not (self.reads and image.is_contiguous()):
            image = self.image.copy_(image.detach())
        result = self.result
        if self.writes:
            result = torch.from_numpy(choice.kernels().output(None, "", self.sample))
        for step in self.steps:
            step(image, result)
        return result if self.writes else result.clone()


class _Recorder(TorchFunctionMode):
    def __init__(self, image: Tensor, most: int) -> None:
        super().__init__()
        self.steps: list[Launch | Callable[[], object]] = []
        self.varying = {_span(image)}  # The memory whose values may depend on the image.
        self.by_torch: set[Span] = set()  # That which torch's operations use.
        self.arrays: set[Span] = set()  # That which NumPy has, and no kernel has had since.
        self.most, self.complete = most, True

    def launched(self, launch: Launch) -> None:
        """A kernel may write to any of its arrays."""
        arrays = launch.arrays()
        self.arrays = {s for s in self.arrays if not any(_overlap(s, _span(a)) for a in arrays)}
        self._add(launch, arrays)

    def movable(self, tensor: Tensor) -> bool:
        """Whether kernels use the tensor, always whole, and nothing else does."""
        whole = _span(tensor)
        launches = (step for step in self.steps if isinstance(step, Launch))
        spans = {_span(array) for launch in launches for array in launch.arrays() if array.size}
        return (
            tensor.is_contiguous()
            and tensor.nbytes == whole[1] - whole[0]
            and {span for span in spans if _overlap(whole, span)} == {whole}
            and not any(_overlap(whole, span) for span in self.by_torch)
        )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Plain lists may change after the call.
        args = [list(value) if type(value) is list else value for value in args]
        call, inputs = partial(func, *args, **kwargs or {}), _tensors((args, kwargs))
        if not (self.complete and any(map(self._varies, inputs))):
            return call()
        versions = [_version(tensor) for tensor in inputs]
        result = call()
        written = [t for t, old in zip(inputs, versions, strict=True) if _version(t) != old]
        given, outputs = set(map(_span, inputs)), _tensors(result)
        if getattr(func, "__name__", "") in _READS:
            self.complete = False
        elif isinstance(result, np.ndarray) and result.size:
            self.arrays.update(given)
        elif written or any(_span(tensor) not in given for tensor in outputs):
            self._add(call if written else partial(_again, call, outputs), written or outputs)
            self.by_torch.update(given, map(_span, outputs))
        return result

    def _varies(self, tensor: Tensor) -> bool:
        own = _span(tensor)
        return any(_overlap(own, span) for span in self.varying)

    def _add(self, step: Launch | Callable[[], object], written: list[Any]) -> None:
        if self.complete:
            self.steps.append(step)
            self.varying.update(map(_span, written))
            self.complete = sum(stop - start for start, stop in self.varying) <= self.most


def _in_turn(operations: list[Any], *_: Tensor) -> None:
    for operation in operations:
        operation()


def _again(call: Callable[[], Any], outputs: list[Tensor]) -> None:
    result = call()
    news = [result] if isinstance(result, Tensor) else _tensors(result)
    for old, new in zip(outputs, news, strict=True):
        old.copy_(new)


def _overlap(first: Span, second: Span) -> bool:
    return first[0] < second[1] and second[0] < first[1]


def _span(values: Any) -> Span:
    """The addresses between which they lie. A kernel's arrays are contiguous."""
    if isinstance(values, Tensor):
        storage = values.untyped_storage()
        return storage.data_ptr(), storage.data_ptr() + storage.nbytes()
    return values.ctypes.data, values.ctypes.data + values.nbytes


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _tensors(nest: Any) -> list[Tensor]:
    return [value for value in _leaves(nest) if isinstance(value, Tensor)]


def _leaves(nest: Any) -> Iterator[Any]:
    if isinstance(nest, (list, tuple, dict)):
        for part in nest.values() if isinstance(nest, dict) else nest:
            yield from _leaves(part)
    else:
        yield nest
