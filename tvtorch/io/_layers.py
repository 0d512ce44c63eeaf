"""Trained layers, as weights files."""

from typing import Any

from torch import nn

from tvtorch._files import PathLike
from tvtorch._layers import storage
from tvtorch._net.layer import DeconvNet
from tvtorch._tv.layers import ADMM, TVDeconv, TVDenoise
from tvtorch.priors import Filters

_KINDS = (ADMM, TVDeconv, TVDenoise, DeconvNet, Filters)


def read_layer(path: PathLike) -> Any:
    """The layer or the `priors.Filters` in a weights file, in evaluation mode."""
    return storage.load(path, *_KINDS)


def write_layer(path: PathLike, layer: nn.Module) -> None:
    """Write a layer with its configuration, as safetensors. The file is whole or untouched."""
    if not isinstance(layer, storage.Storable) or type(layer) not in _KINDS:
        raise ValueError(
            f"{type(layer).__name__} is no ADMM, TVDeconv, TVDenoise, DeconvNet or Filters, so it "
            "has no file. Save its state_dict instead."
        )
    storage.write(path, layer)
