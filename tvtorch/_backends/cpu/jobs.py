"""Handing a kernel to OpenMP's threads, from compiled code.

Each thread has a share of the work, in a few chunks. It does its own from the front, so that it
keeps to the same pixels from pass to pass, and then takes what is left of the others' from the
back. Cores are seldom equally fast: one that was idle runs at half speed for a millisecond or two.
The chunks are always the same, so the result does not depend on who takes which.

A job is a run of 64-bit words: a header, the kernel with its arguments, and a cache line for each
share, which counts its chunks that are taken, and those of them that are stolen. It points to
arrays, and does not hold them.
"""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tvtorch._backends.cpu.runtime import Array, compiled

# The addresses of GOMP_parallel and of omp_get_thread_num.
OpenMP = tuple[int, int]
MOST_THREADS = 512
_WORK, _NUMBER, _SHARES, _CHUNKS, _COUNTS, _TASK = range(6)
_MOST_WORDS, _LINE = 512, 8
_addresses: dict[Any, int] = {}


def blank() -> Array:
    """Room for any job."""
    return np.zeros(_MOST_WORDS + _LINE * (MOST_THREADS + 1), np.int64)


def write(
    job: Array, openmp: OpenMP, kernel: Any, items: int, arguments: Any, buffers: Array, chunks: int
) -> int:
    """With a share of so many chunks for each buffer. The result is the job's length."""
    key = kernel, arguments[0].dtype  # The first argument's precision fixes every type.
    if key not in _addresses:
        signature = (types.intp, types.intp, *map(numba.typeof, (*arguments, buffers[0])))
        kernel.compile(signature)
        code = kernel.overloads[signature]
        _addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    return _write(job, openmp[1], chunks, _addresses[key], items, arguments, buffers)


@compiled
def do(job: Array, start: int) -> None:
    """``start`` is the first of `OpenMP`."""
    for share in range(job[_SHARES]):
        place = job[_COUNTS] + _LINE * share
        job[place] = job[place + 1] = 0
    _on_team(job, start)


@compiled
def do_all(words: Array, places: Array, moves: Array, first: int, second: int, start: int) -> None:
    """The jobs at these places. A move names a word, and which of the two addresses it gets."""
    for i in range(len(moves)):
        words[moves[i, 0]] = second if moves[i, 1] else first
    for i in range(len(places)):
        do(words[places[i] :], start)


@compiled
def _write(
    job: Array, number: int, chunks: int, kernel: int, items: int, arguments: Any, buffers: Any
) -> int:
    job[_COUNTS] = _write_task(job, (kernel, items, arguments, buffers)) + _LINE
    job[_NUMBER], job[_SHARES], job[_CHUNKS] = number, len(buffers), chunks
    return job[_COUNTS] + _LINE * len(buffers)


@intrinsic
def _on_team(_: Any, job: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(job)(context, builder, values[0]).data
        work, shares = (builder.load(cgutils.gep(builder, words, i)) for i in (_WORK, _SHARES))
        with builder.if_else(builder.icmp_signed(">", shares, shares.type(1))) as (shared, alone):
            with shared:
                count = builder.trunc(shares, cgutils.int32_t)
                _call(builder, values[1], ir.VoidType(), work, words, count, count.type(0))
            with alone:
                _call(builder, work, ir.VoidType(), words)
        return context.get_dummy_value()

    return types.void(job, start), generate


@intrinsic
def _write_task(_: Any, job: Any, task: Any) -> Any:
    """And the function that each thread calls with the job. The result is where the task ends."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(job)(context, builder, values[0]).data
        name = builder.module.get_unique_name("work")
        work = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [words.type]), name)
        work.linkage = "internal"
        _emit_work(context, work, task)
        builder.store(builder.ptrtoint(work, cgutils.intp_t), cgutils.gep(builder, words, _WORK))
        builder.store(values[1], _task_in(context, builder, words, task))
        end = _TASK + context.get_abi_sizeof(values[1].type) // 8
        assert end <= _MOST_WORDS
        return cgutils.intp_t(end)

    return types.intp(job, task), generate


def _task_in(context: Any, builder: Any, words: Any, task: Any) -> Any:
    kind = context.get_value_type(task).as_pointer()
    return builder.bitcast(cgutils.gep(builder, words, _TASK), kind)


def _call(builder: Any, address: Any, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


def _emit_work(context: Any, work: Any, task: Any) -> None:
    builder, words = ir.IRBuilder(work.append_basic_block()), work.args[0]
    header = [builder.load(cgutils.gep(builder, words, i)) for i in range(_TASK)]
    packed = builder.load(_task_in(context, builder, words, task))
    address, items, arguments, buffers = cgutils.unpack_tuple(builder, packed, 4)
    kinds = [types.intp, types.intp, *task[2], task[3].copy(ndim=1)]
    kernel = context.call_conv.get_function_type(types.none, kinds)
    kernel = builder.inttoptr(address, kernel.as_pointer())
    own = builder.zext(_call(builder, header[_NUMBER], cgutils.int32_t), items.type)
    own, total = builder.urem(own, header[_SHARES]), builder.mul(header[_SHARES], header[_CHUNKS])
    for chunk in _chunks(builder, words, header, own):
        ends = chunk, builder.add(chunk, chunk.type(1))
        values = [
            *(builder.sdiv(builder.mul(items, end), total) for end in ends),
            *cgutils.unpack_tuple(builder, arguments, len(task[2])),
            _cleared_row(context, builder, task[3], buffers, own),
        ]
        context.call_conv.call_function(builder, kernel, types.none, kinds, values)
    builder.ret_void()


def _chunks(builder: Any, words: Any, header: list[Any], own: Any) -> Iterator[Any]:
    """A loop over those that this thread gets. In a team that is too small, some have no owner."""
    shares, chunks, zero, one = header[_SHARES], header[_CHUNKS], own.type(0), own.type(1)
    with cgutils.for_range(builder, shares) as turn:
        share = builder.urem(builder.add(own, turn.index), shares)
        place = builder.add(header[_COUNTS], builder.mul(share, own.type(_LINE)))
        taken, stolen = (builder.gep(words, [builder.add(place, i)]) for i in (zero, one))
        steals = builder.icmp_signed(">", turn.index, zero)
        with cgutils.for_range(builder, chunks) as each:
            ticket = builder.atomic_rmw("add", taken, one, "monotonic")
            with builder.if_then(builder.icmp_signed(">=", ticket, chunks)):
                each.do_break()
            back = builder.atomic_rmw("add", stolen, builder.zext(steals, one.type), "monotonic")
            index = builder.select(steals, builder.sub(builder.sub(chunks, one), back), each.index)
            yield builder.add(builder.mul(share, chunks), index)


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
