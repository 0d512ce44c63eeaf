"""A short call that comes again with another image replays a recording, and skips its set-up.

A recording is found by the values of all the other arguments, so no write can leave it stale.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tvtorch._backends import choice, thrift
from tvtorch._backends.recording import Recording
from tvtorch._inputs.checks import check_values
from tvtorch._tensors import readable
from tvtorch._tv.accept import Call
from tvtorch._tv.calibration import is_moderate
from tvtorch.priors._norms import NORMS

# Recording takes as long as several calls, so it waits for this many.
_CALLS_BEFORE = 5
# Beyond so many pixels, or iterations, the set-up hardly counts.
_MOST_PIXELS, _MOST_ITERATIONS = 2**19, 40
_MOST_ENTRIES, _MOST_BYTES_EACH, _LARGEST_ARGUMENT = 4, 2**25, 2**18
_PLAIN = {type(None), str, float, int, bool}


@dataclass
class _Entry:
    calls: int = 0
    recording: Recording | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.Lock()
_entries: OrderedDict[Hashable, _Entry] = OrderedDict()  # The least lately used first.


def is_repeatable(call: Call) -> bool:
    """Whether only the image's values can differ, and nothing has to watch the iterations."""
    y, given, options = call.container.tensor, call.given, call.options
    return (
        y.dtype in (torch.float32, torch.float64)
        and type(y) is Tensor
        and readable(y)
        and choice.operators_serve()
        and y.is_cpu
        and not (y.requires_grad and torch.is_grad_enabled())
        and y.numel() <= _MOST_PIXELS
        and 0 < (call.loop.iterations or _MOST_ITERATIONS) <= _MOST_ITERATIONS
        and not call.loop.monitored
        and call.camera.operator is None
        and call.prior is NORMS.get(options.prior)
        and call.container.valid is None
        and given.weights is given.start is given.background is options.saturation is None
        and not options.finds_background
        and bool(given.gamma.values)  # The automatic one reads the image.
    )


def repeated(call: Call, solve: Callable[[Call], Tensor]) -> Tensor:
    """``solve(call)``, for one that `is_repeatable`."""
    y = call.container.tensor
    if call.check:
        call.camera.check()
        call = call._replace(extremes=check_values(y, None, call.options.noise))
    entry = _entry(call)
    if entry is None or not entry.lock.acquire(blocking=False):
        return solve(call)
    try:
        if entry.recording is not None:
            return entry.recording(y)
        spared = thrift.jobs_spared()
        x = solve(call)
        # A job that has gone without a kernel would go without it for ever.
        entry.calls += spared == thrift.jobs_spared() and not thrift.spared()
        if entry.calls == _CALLS_BEFORE:
            entry.calls, entry.recording = entry.calls + 1, _recorded(call, solve, x)
        return x
    finally:
        entry.lock.release()


def _recorded(call: Call, solve: Callable[[Call], Tensor], x: Tensor) -> Recording | None:
    """It is made on noise, and serves only if it then gives this call's result to the last bit."""
    y = call.container.tensor.detach()
    noise = torch.rand(
        y.shape, generator=torch.Generator().manual_seed(0), dtype=y.dtype, device="cpu"
    )

    def on(image: Tensor) -> Tensor:
        # The recording keeps what it reads, and the caller may write to the originals.
        camera, given = _copied(call.camera), _copied(call.given)
        return solve(
            call._replace(container=call.container.holding(image), camera=camera, given=given)
        )

    recording = Recording(on, torch.empty_like(y).copy_(noise), _MOST_BYTES_EACH)
    return recording if recording.complete and torch.equal(recording(y), x) else None


def _entry(call: Call) -> _Entry | None:
    container, camera, _, options, loop, given, rules, check, extremes = call
    y, (view,) = container.tensor, camera.views
    ranges = extremes and (is_moderate(extremes), extremes[0] >= 0)
    try:
        arguments = _frozen((view.blur, *given, *vars(options).values()))
    except _Unfit:
        return None
    layout = y.shape, y.stride(), y.dtype, container.axes, camera.ndim, camera.boundary
    key = arguments, layout, ranges, loop.iterations, rules, check, view.holder is None
    with _lock:
        if key not in _entries:
            _entries[key] = _Entry()
        _entries.move_to_end(key)
        if len(_entries) > _MOST_ENTRIES:
            _entries.popitem(last=False)
        return _entries[key]


class _Unfit(Exception):
    """An argument is large, needs gradients, or is of no known kind."""


def _frozen(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, (tuple, list)):
        return kind, *[part if type(part) in _PLAIN else _frozen(part) for part in value]
    if (
        kind in (Tensor, torch.nn.Parameter)
        and value.is_cpu
        and value.dtype in (torch.float32, torch.float64)
        and value.nbytes <= _LARGEST_ARGUMENT
        and not (value.requires_grad and torch.is_grad_enabled())
    ):
        return value.shape, value.numpy(force=True).tobytes()
    raise _Unfit


def _copied(value: Any) -> Any:
    if isinstance(value, (tuple, list)):
        return getattr(value, "_make", type(value))(map(_copied, value))
    return value.detach().clone() if isinstance(value, Tensor) else value
