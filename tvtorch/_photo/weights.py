"""The networks that ship with the package, loaded once for each device and precision."""

from collections.abc import Hashable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import torch
from torch import Tensor

from tvtorch._layers import storage
from tvtorch._tensors import working_dtype

_FILES = {
    "DeconvNet": "_net/camera.safetensors",
    "JudgeNet": "_photo/judge.safetensors",
    "KernelNet": "_photo/blind/kernel.safetensors",
    "MergeNet": "_photo/merge.safetensors",
}

Network = TypeVar("Network", bound=storage.Storable)


def packaged(kind: type[Network], image: Tensor) -> Network:
    return cast(Network, _loaded(cast(Hashable, kind), image.device, working_dtype(image)))


@cache
def _loaded(kind: type[storage.Storable], device: torch.device, dtype: torch.dtype) -> object:
    # Weights that were made in inference mode could never serve autograd.
    with torch.inference_mode(False):
        network = storage.load(Path(__file__).parents[1] / _FILES[kind.__name__], kind)
        return network.to(device, dtype).requires_grad_(False)
