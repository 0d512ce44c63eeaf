"""A short call that comes again with another image replays a recording, and skips its set-up.

A recording is found by the values of all the other arguments, so no write can leave it stale.
A function's call that is worded as the last one was finds it before its arguments are even read.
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
from tvtorch._inputs.checks import Extremes, check_values
from tvtorch._tensors import full_precision, readable
from tvtorch._tv.accept import Call
from tvtorch._tv.calibration import is_moderate
from tvtorch.priors._norms import NORMS

# Recording takes as long as several calls, so it waits for this many.
_CALLS_BEFORE = 5
# Beyond so many pixels, or iterations, the set-up hardly counts.
_MOST_PIXELS, _MOST_ITERATIONS = 2**19, 40
_MOST_ENTRIES, _MOST_BYTES_EACH, _LARGEST_ARGUMENT = 4, 2**25, 2**18
_PLAIN = {type(None), str, float, int, bool}


Wording = tuple[Any, ...]


@dataclass
class _Entry:
    noise: str
    ranges: tuple[bool, bool] | None
    wording: Wording | None = None
    calls: int = 0
    recording: Recording | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.Lock()
_entries: OrderedDict[Hashable, _Entry] = OrderedDict()  # The least lately used first.


def is_repeatable(call: Call) -> bool:
    """Whether only the image's values can differ, and nothing has to watch the iterations."""
    y, given, options = call.container.tensor, call.given, call.options
    return (
        _is_plain(y)
        and 0 < (call.loop.iterations or _MOST_ITERATIONS) <= _MOST_ITERATIONS
        and not call.loop.monitored
        and call.camera.operator is None
        and call.prior is NORMS.get(options.prior)
        and call.container.valid is None
        and given.weights is given.start is given.background is options.saturation is None
        and not options.finds_background
        and bool(given.gamma.values)  # The automatic one reads the image.
    )


def wording_of(image: Any, *arguments: Any) -> Wording | None:
    """All that a function was given, but for the image's values."""
    if not _is_plain(image):
        return None
    try:
        return image.shape, image.stride(), image.dtype, torch.get_num_threads(), _frozen(arguments)
    except _Unfit:
        return None


def replayed(image: Tensor, wording: Wording) -> Tensor | None:
    """The result, if a call with this wording has been recorded."""
    with _lock:
        found = [(key, entry) for key, entry in _entries.items() if entry.wording == wording]
        for key, _ in found:
            _entries.move_to_end(key)
    ranges = found and _ranges(check_values(image, None, found[0][1].noise))
    for _, entry in found:
        if entry.ranges == ranges and entry.recording and entry.lock.acquire(blocking=False):
            try:
                with full_precision(image):
                    return entry.recording(image)
            finally:
                entry.lock.release()
    return None


def repeated(call: Call, solve: Callable[[Call], Tensor], wording: Wording | None) -> Tensor:
    """``solve(call)``, for one that `is_repeatable`."""
    y = call.container.tensor
    if call.check:
        wording = None if call.camera.check() else wording  # A warning has to come every time.
        call = call._replace(extremes=check_values(y, None, call.options.noise))
    entry = _entry(call)
    if entry is None or not entry.lock.acquire(blocking=False):
        return solve(call)
    try:
        if entry.recording is not None:
            entry.wording = wording
            return entry.recording(y)
        spared = thrift.jobs_spared()
        x = solve(call)
        # A job that has gone without a kernel would go without it for ever.
        entry.calls += spared == thrift.jobs_spared() and not thrift.spared()
        if entry.calls == _CALLS_BEFORE:
            entry.calls, entry.recording = entry.calls + 1, _recorded(call, solve, x)
            entry.wording = wording if entry.recording else None
        return x
    finally:
        entry.lock.release()


def _is_plain(image: Any) -> bool:
    return (
        type(image) is Tensor
        and readable(image)
        and image.dtype in (torch.float32, torch.float64)
        and choice.operators_serve()
        and image.is_cpu
        and not (image.requires_grad and torch.is_grad_enabled())
        and image.numel() <= _MOST_PIXELS
    )


def _ranges(extremes: Extremes | None) -> tuple[bool, bool] | None:
    """All that the set-up asks of an image's values."""
    return extremes and (is_moderate(extremes), extremes[0] >= 0)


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
    ranges = _ranges(extremes)
    try:
        arguments = _frozen((view.blur, *given, *vars(options).values()))
    except _Unfit:
        return None
    layout = y.shape, y.stride(), y.dtype, container.axes, camera.ndim, camera.boundary
    manner = loop.iterations, rules, check, view.holder is None, torch.get_num_threads()
    key = arguments, layout, ranges, manner
    with _lock:
        if key not in _entries:
            _entries[key] = _Entry(options.noise, ranges)
        _entries.move_to_end(key)
        if len(_entries) > _MOST_ENTRIES:
            _entries.popitem(last=False)
        return _entries[key]


class _Unfit(Exception):
    """An argument is large, needs gradients, or is of no known kind."""


def _frozen(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, (tuple, list)):
        kinds = tuple(map(type, value))  # Or 1, 1.0 and True would be alike.
        return kind, kinds, tuple(value if _PLAIN.issuperset(kinds) else map(_frozen, value))
    if kind in _PLAIN:
        return value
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
