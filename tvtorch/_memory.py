"""Results that depend only on a small tensor, such as a kernel, kept for the next call.

The key is the tensor's own bytes, so no way of writing to it can leave a stale result.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from tvtorch._tensors import readable

T = TypeVar("T")

_LARGEST_KEY, _MOST_ENTRIES, _MOST_BYTES = 2**18, 64, 2**26
_SEEN = object()
_lock = threading.Lock()
# Each result with its size in bytes, the least lately used first.
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()


def remembered(function: Callable[..., T], tensor: Tensor, *arguments: Hashable) -> T:
    """``function(tensor, *arguments)``, which has no gradient, and which nobody may write to.

    A result is kept only when it is asked for again, so a kernel that learns takes no room.
    """
    floats = tensor.dtype in (torch.float32, torch.float64)
    if not (readable(tensor) and tensor.is_cpu and floats and tensor.nbytes <= _LARGEST_KEY):
        return function(tensor.detach(), *arguments)
    key = function, tensor.shape, tensor.numpy(force=True).tobytes(), arguments
    with _lock:
        entry = _entries.get(key)
        if entry is not None and entry[0] is not _SEEN:
            _entries.move_to_end(key)
            return entry[0]
    with torch.inference_mode(False), torch.no_grad():
        result = function(tensor.detach(), *arguments)
    size = result.nbytes if isinstance(result, Tensor) else 0
    with _lock:
        _entries[key] = (result, size) if entry and size <= _MOST_BYTES else (_SEEN, 0)
        while len(_entries) > _MOST_ENTRIES or sum(n for _, n in _entries.values()) > _MOST_BYTES:
            _entries.popitem(last=False)
    return result
