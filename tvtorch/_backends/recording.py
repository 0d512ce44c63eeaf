"""Recording what a function of one image does on the CPU, to do it again without its Python.

As in a CUDA graph, a recording owns the memory that the function used, and repeats its steps there.
The steps are the launches of kernels, and those of torch's operations that depend on the image.
All the rest is set-up, whose results stay where they are.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tvtorch._backends import choice

Span = tuple[int, int]

# With these, Python could take another way for another image.
_READS = {"item", "tolist", "equal", "allclose", "is_nonzero", "nonzero"}
_READS |= {"__bool__", "__float__", "__int__", "__index__", "__contains__"}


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
        self.steps, self.complete = recorder.steps, recorder.complete and not recorder.arrays
        self.inputs, self.outputs = recorder.uses(self.image), recorder.uses(self.result)
        if _overlap(_span(self.image), _span(self.result)):
            self.inputs = self.outputs = None
        self.sample = self.result.numpy()

    def __call__(self, image: Tensor) -> Tensor:
        """Where only kernels use them, they read the image and write the result with no copy."""
        steps = [(function, list(arguments)) for function, arguments in self.steps]
        source: Any = image.numpy(force=image.requires_grad) if self.inputs else None
        result: Any = choice.kernels().output(None, "", self.sample) if self.outputs else None
        for places, values in ((self.inputs, source), (self.outputs, result)):
            for step, place in places or ():
                arguments = steps[step][1]
                arguments[place] = values.reshape(arguments[place].shape)
        if self.inputs is None:
            self.image.copy_(image.detach())
        for function, arguments in steps:
            function(*arguments)
        return self.result.clone() if result is None else torch.from_numpy(result)


class _Recorder(TorchFunctionMode):
    def __init__(self, image: Tensor, most: int) -> None:
        super().__init__()
        self.steps: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self.varying = {_span(image)}  # The memory whose values may depend on the image.
        self.by_torch: set[Span] = set()  # That which torch's operations use.
        self.arrays: set[Span] = set()  # That which NumPy has, and no kernel has had since.
        self.most, self.complete = most, True

    def launched(self, launch: Callable[..., object], *arguments: Any) -> None:
        """A kernel may write to any of its arrays."""
        arrays = [value for value in arguments if isinstance(value, np.ndarray)]
        self.arrays = {s for s in self.arrays if not any(_overlap(s, _span(a)) for a in arrays)}
        self._add(launch, arguments, arrays)

    def uses(self, tensor: Tensor) -> list[tuple[int, int]] | None:
        """Which arguments of which steps are all of the tensor. None if it has other uses too."""
        whole = _span(tensor)
        found = {
            (step, place): _span(value)
            for step, (_, arguments) in enumerate(self.steps)
            for place, value in enumerate(arguments)
            if isinstance(value, np.ndarray) and value.size and _overlap(whole, _span(value))
        }
        alone = tensor.is_contiguous() and tensor.nbytes == whole[1] - whole[0]
        alone = alone and not any(_overlap(whole, span) for span in self.by_torch)
        return list(found) if alone and set(found.values()) == {whole} else None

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
            self._add(call if written else partial(_again, call, outputs), (), written or outputs)
            self.by_torch.update(given, map(_span, outputs))
        return result

    def _varies(self, tensor: Tensor) -> bool:
        own = _span(tensor)
        return any(_overlap(own, span) for span in self.varying)

    def _add(
        self, step: Callable[..., object], arguments: tuple[Any, ...], written: list[Any]
    ) -> None:
        if self.complete:
            self.steps.append((step, arguments))
            self.varying.update(map(_span, written))
            self.complete = sum(stop - start for start, stop in self.varying) <= self.most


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
