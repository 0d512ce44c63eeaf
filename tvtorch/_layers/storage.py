"""The weights file: safetensors, with a format version and the layer's configuration.

Its metadata holds ``format`` ("tvtorch"), ``version``, ``layer`` (the class's name), ``config``
(its arguments, as JSON) and ``sha256`` (of the tensors). The tensors are the ``state_dict``.
A training checkpoint adds tensors under ``training/`` and the metadata ``training``.
A compact file holds each filter in 8-bit integers, and its step under ``steps/``.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tvtorch._compat.layers import complete_state
from tvtorch._files import PathLike, atomic

VERSION = 4
_TRAINING, _STEPS = "training/", "steps/"


class Stored(NamedTuple):
    """The content of a weights file."""

    version: int
    layer: str
    config: dict[str, Any]
    state: dict[str, Tensor]
    training: dict[str, Any]
    training_state: dict[str, Tensor]


class Storable(nn.Module):
    """A layer that can be built again from a weights file."""

    def _config(self) -> dict[str, Any]:
        """The arguments that build a layer to hold this one's state, apart from tensors."""
        raise NotImplementedError

    @classmethod
    def _blank(cls, config: dict[str, Any], state: Mapping[str, Tensor]) -> "Storable":
        return cls(**config)


def write(
    path: PathLike,
    layer: Storable,
    training: Mapping[str, Any] | None = None,
    training_state: Mapping[str, Tensor] | None = None,
    *,
    compact: bool = False,
) -> None:
    from safetensors.torch import save

    extra = {_TRAINING + name: tensor for name, tensor in (training_state or {}).items()}
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in (layer.state_dict() | extra).items()
    }
    tensors = compacted(tensors) if compact else tensors
    metadata = {
        "format": "tvtorch",
        "version": str(VERSION),
        "layer": type(layer).__name__,
        "config": json.dumps(layer._config()),
        "sha256": _digest(tensors),
    }
    if training is not None:
        metadata["training"] = json.dumps(training)
    with atomic(path) as file:
        file.write(save(tensors, metadata))


def read(path: PathLike) -> Stored:
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise ValueError(f"There is no weights file at {path}. Check the path.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        if metadata.get("format") != "tvtorch":
            raise ValueError(f"{path} is not a tvtorch weights file. Give one from tvtorch train.")
        if not metadata["version"].isdigit() or int(metadata["version"]) > VERSION:
            raise ValueError(
                f"{path} has the newer format version {metadata['version']}, and this release "
                f"reads up to {VERSION}. Upgrade tvtorch."
            )
        if metadata["sha256"] != _digest(tensors):
            raise _damaged(path, "its checksum differs")
        tensors = expanded(tensors)
        return Stored(
            int(metadata["version"]),
            metadata["layer"],
            json.loads(metadata["config"]),
            {name: t for name, t in tensors.items() if not name.startswith(_TRAINING)},
            json.loads(metadata.get("training", "{}")),
            {n.removeprefix(_TRAINING): t for n, t in tensors.items() if n.startswith(_TRAINING)},
        )
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise _damaged(path, error) from error


def load(path: PathLike, *kinds: type[Storable]) -> Any:
    """The layer in a file, which must be of one of these kinds."""
    stored = read(path)
    for kind in kinds:
        if kind.__name__ == stored.layer:
            try:
                # Building a network draws random numbers, which loading one should not.
                with torch.random.fork_rng(devices=[]):
                    layer = kind._blank(stored.config, stored.state)
                    if any(tensor.dtype == torch.float64 for tensor in stored.state.values()):
                        layer.double()
                    layer.load_state_dict(stored.state)
            except (TypeError, RuntimeError) as error:
                raise _damaged(path, "its tensors do not fit its configuration") from error
            return layer.eval()
    wanted = " or ".join(kind.__name__ for kind in kinds)
    raise ValueError(f"{path} holds a {stored.layer}, not a {wanted}. Give the file of that layer.")


def fits(stored: Stored, layer: Storable) -> bool:
    """Whether the layer is of the stored kind and configuration."""
    config = json.loads(json.dumps(layer._config()))
    state = dict(stored.state)
    complete_state(state, "")
    shapes = [{name: t.shape for name, t in s.items()} for s in (state, layer.state_dict())]
    return (
        stored.layer == type(layer).__name__ and stored.config == config and shapes[0] == shapes[1]
    )


def compacted(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A network's state in a quarter of the space, which costs it less than 0.01 dB."""
    result: dict[str, Tensor] = {}
    for name, tensor in state.items():
        if tensor.ndim == 4:
            steps = tensor.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-12) / 127
            result |= {name: (tensor / steps).round().to(torch.int8), _STEPS + name: steps}
        else:
            result[name] = tensor.half()
    return result


def expanded(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The state that the tensors stand for, whether they are compact or not."""
    return {
        name: tensor * tensors[_STEPS + name] if _STEPS + name in tensors else tensor
        for name, tensor in tensors.items()
        if not name.startswith(_STEPS)
    }


def _digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _damaged(path: PathLike, cause: object) -> ValueError:
    return ValueError(f"{path} is damaged or no weights file ({cause}). Copy or train it again.")
