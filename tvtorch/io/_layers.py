"""Trained layers, as weights files."""

from typing import Any

from torch import nn

from tvtorch._files import PathLike
from tvtorch._layers import storage
from tvtorch._net.layer import DeconvNet
from tvtorch._tv.layers import TVDeconv, TVDenoise

_KINDS = (TVDeconv, TVDenoise, DeconvNet)


def read_layer(path: PathLike) -> Any:
    """The `TVDeconv`, `TVDenoise` or `DeconvNet` in a weights file, in evaluation mode."""
    return storage.load(path, *_KINDS)


def write_layer(path: PathLike, layer: nn.Module) -> None:
    """Write a layer with its configuration, as safetensors. The file is whole or untouched."""
    if not isinstance(layer, storage.Storable) or type(layer) not in _KINDS:
        raise ValueError(
            f"{type(layer).__name__} is no TVDeconv, TVDenoise or DeconvNet, so it has no file. "
            "Save its state_dict instead."
        )
    storage.write(path, layer)
