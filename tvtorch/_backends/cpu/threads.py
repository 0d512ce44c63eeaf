"""Sharing a compiled kernel's work among as many threads as torch may use.

Numba's own threading is not used: its OpenMP layer aborts after ``fork``, and its workqueue layer
aborts when two threads call it. Instead, each kernel takes a range of work and releases the GIL.

Torch's OpenMP threads spin for a while after each operation, and would take the cores from threads
of ours. So the work goes to them where their library can be reached, as on Linux, and in
microseconds, since they run no Python. Elsewhere, and after ``fork``, it goes to a pool.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.recording import active

# Sharing costs about as much as working on this many pixels.
_PIXELS_PER_THREAD = 16_000


class _Forced(threading.local):
    threads = 0


_forced = _Forced()


def parallel(kernel: Any, items: int, pixels: int, *arguments: Any, scratch: int = 0) -> None:
    """Call ``kernel(start, stop, *arguments, room)`` over ``range(items)``.

    Arrays are contiguous. ``room`` is ``scratch`` zeros, typed as the first argument, which each
    thread has to itself.
    """
    if active.recorder is not None:
        active.recorder.launched(
            partial(parallel, scratch=scratch), kernel, items, pixels, *arguments
        )
    most = pixels // _PIXELS_PER_THREAD
    threads = _forced.threads or (
        min(torch.get_num_threads(), items, most) if most > 1 < items else 1
    )
    buffers = _buffers(threading.get_ident(), threads, scratch, arguments[0].dtype)
    if threads > 1 and _team.openmp:
        _launch(_team.openmp, _address(kernel, (*arguments, buffers[0])), items, arguments, buffers)
        return
    if scratch:
        buffers.fill(0)
    if threads == 1:
        kernel(0, items, *arguments, buffers[0])
    else:
        shares = [
            (items * i // threads, items * (i + 1) // threads, *arguments, room)
            for i, room in enumerate(buffers)
        ]
        others = [_team.pool.submit(kernel, *share) for share in shares[1:]]
        kernel(*shares[0])
        for other in others:
            other.result()


def serial(kernel: Any, *arguments: Any) -> None:
    """Call a kernel whose work is too little to share."""
    if active.recorder is not None:
        active.recorder.launched(kernel, *arguments)
    kernel(*arguments)


@contextmanager
def always_shared() -> Iterator[None]:
    """Share even the least work, so that a small trial compiles all that a large job needs."""
    _forced.threads = 2
    try:
        yield
    finally:
        _forced.threads = 0


@lru_cache(maxsize=32)
def _buffers(_caller: int, threads: int, scratch: int, dtype: Any) -> Array:
    return empty((threads, scratch // 16 * 16 + 16), dtype)


class _Team:
    def __init__(self) -> None:
        entry = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
        self.openmp = entry and ctypes.cast(entry, ctypes.c_void_p).value
        self.pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")

    def after_fork(self) -> None:
        """A child has none of its parent's threads, and OpenMP would wait for them for ever."""
        self.openmp = None
        self.pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")


_team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.after_fork)
_addresses: dict[Any, int] = {}


def _address(kernel: Any, arguments: tuple[Any, ...]) -> int:
    """Where the kernel's machine code is. The first argument's precision fixes every type."""
    key = kernel, arguments[0].dtype
    if key not in _addresses:
        signature = (types.intp, types.intp, *map(numba.typeof, arguments))
        kernel.compile(signature)
        code = kernel.overloads[signature]
        _addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    return _addresses[key]


@compiled
def _launch(openmp: int, kernel: int, items: int, arguments: Any, buffers: Any) -> None:
    _on_team(openmp, len(buffers), (kernel, items, arguments, buffers))


@intrinsic
def _on_team(_: Any, openmp: Any, threads: Any, job: Any) -> Any:
    """Emit a function that takes shares of the job until none is left, and give it to OpenMP."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, pointer, number = values[1].type, cgutils.voidptr_t, ir.IntType(32)
        shared = cgutils.make_anonymous_struct(builder, [index(0), values[1], values[2]])
        shared = cgutils.alloca_once_value(builder, shared)
        name = builder.module.get_unique_name("work")
        work = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [shared.type]), name)
        work.linkage = "internal"
        _emit_work(context, work, job)
        kind = ir.FunctionType(ir.VoidType(), [work.type, pointer, number, number])
        start = builder.inttoptr(values[0], kind.as_pointer())
        count = builder.trunc(values[1], number)
        builder.call(start, [work, builder.bitcast(shared, pointer), count, number(0)])
        return context.get_dummy_value()

    return types.void(openmp, threads, job), generate


def _emit_work(context: Any, work: Any, job: Any) -> None:
    builder = ir.IRBuilder(work.append_basic_block())
    taken, shares, packed = (cgutils.gep_inbounds(builder, work.args[0], 0, i) for i in range(3))
    shares = builder.load(shares)
    address, items, arguments, buffers = cgutils.unpack_tuple(builder, builder.load(packed), 4)
    buffer_kind, one = job[3].copy(ndim=1), shares.type(1)
    kinds = [types.intp, types.intp, *job[2], buffer_kind]
    kernel = context.call_conv.get_function_type(types.none, kinds)
    kernel = builder.inttoptr(address, kernel.as_pointer())
    # The team may be smaller than was asked for, so each member may have to take every share.
    with cgutils.for_range(builder, shares):
        share = builder.atomic_rmw("add", taken, one, "monotonic")
        with builder.if_then(builder.icmp_signed("<", share, shares)):
            ends = [
                builder.sdiv(builder.mul(items, i), shares)
                for i in (share, builder.add(share, one))
            ]
            values = [
                *ends,
                *cgutils.unpack_tuple(builder, arguments, len(job[2])),
                _cleared_row(context, builder, job[3], buffers, share),
            ]
            context.call_conv.call_function(builder, kernel, types.none, kinds, values)
    builder.ret_void()


def _cleared_row(context: Any, builder: Any, kind: Any, matrix: Any, index: Any) -> Any:
    """``matrix[index]``, set to 0 by the thread that will use it, in whose cache it then lies."""
    whole = context.make_array(kind)(context, builder, matrix)
    row = context.make_array(kind.copy(ndim=1))(context, builder)
    length = builder.extract_value(whole.shape, 1)
    data = builder.gep(whole.data, [builder.mul(index, length)])
    size = whole.itemsize
    cgutils.memset(builder, data, builder.mul(length, size), 0)
    context.populate_array(
        row, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
    )
    return row._getvalue()
