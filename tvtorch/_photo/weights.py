"""The networks that ship with the package, loaded once for each device and precision."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar, cast

import torch
from torch import Tensor

from tvtorch._layers import storage
from tvtorch._tensors import constant_to_compiler, working_dtype

_FILES = {
    "DeconvNet": "_net/camera.safetensors",
    "JudgeNet": "_photo/judge.safetensors",
    "KernelNet": "_photo/blind/kernel.safetensors",
    "MergeNet": "_photo/merge.safetensors",
}

Network = TypeVar("Network", bound=storage.Storable)
_loaded = SimpleNamespace()


def packaged(kind: type[Network], image: Tensor) -> Network:
    return cast(Network, getattr(_loaded, _load(kind, image.device, working_dtype(image))))


@constant_to_compiler
def _load(kind: type[storage.Storable], device: torch.device, dtype: torch.dtype) -> str:
    """The network's name in ``_loaded``. The compiler takes that as a constant, but no module."""

    def read() -> storage.Storable:
        network = storage.load(Path(__file__).parents[1] / _FILES[kind.__name__], kind)
        return network.to(device, dtype).requires_grad_(False)

    name = f"{kind.__name__}_{device.type}_{device.index}_{torch.finfo(dtype).bits}"
    if not hasattr(_loaded, name):
        # A thread of its own is outside the caller's inference mode, transform or trace, any of
        # which would spoil the weights for later calls.
        with ThreadPoolExecutor(1) as pool:
            setattr(_loaded, name, pool.submit(read).result())
    return name
