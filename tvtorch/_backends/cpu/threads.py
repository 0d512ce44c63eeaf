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
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu import jobs
from tvtorch._backends.cpu.runtime import Array, empty
from tvtorch._backends.recording import Launch, active

# Sharing costs about as much as working on this many pixels.
_PIXELS_PER_THREAD = 16_000
_PIXELS_PER_CHUNK, _MOST_CHUNKS = 7_000, 8


class _Caller(threading.local):
    def __init__(self) -> None:
        self.forced_threads, self.job = 0, jobs.blank()


_caller = _Caller()


def parallel(kernel: Any, items: int, pixels: int, *arguments: Any, scratch: int = 0) -> None:
    """Call ``kernel(start, stop, *arguments, room)`` over ``range(items)``.

    Arrays are contiguous. ``room`` is ``scratch`` zeros, typed as the first argument, which each
    thread has to itself. A thread may be called with several ranges.
    """
    if active.recorder is not None:
        active.recorder.launched(Launch(kernel, items, pixels, arguments, scratch))
    threads = _threads(items, pixels)
    buffers = _kept_buffers(threading.get_ident(), threads, scratch, arguments[0].dtype)
    if threads > 1 and _team.openmp:
        job, chunks = _caller.job, _chunks(items, pixels, buffers)
        jobs.write(job, _team.openmp, kernel, items, arguments, buffers, chunks)
        jobs.do(job, _team.openmp[0])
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


class Chain:
    """Recorded launches, to be made again with no Python between them, by one caller at a time.

    Other tensors, with the same layouts, can then take the places of two that they used.
    """

    def __init__(self, launches: Sequence[Launch], first: Tensor, second: Tensor) -> None:
        self.launches, self.addresses = launches, (first.data_ptr(), second.data_ptr())
        self.buffers = cache(_buffers)  # The jobs only point to them.
        if _team.openmp:
            parts = [self._job(launch, _team.openmp) for launch in launches]
            words, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts[:-1])])
            self.jobs = words, starts, np.argwhere(words[:, None] == self.addresses).copy()

    def __call__(self, first: Tensor, second: Tensor) -> None:
        if _team.openmp:
            jobs.do_all(*self.jobs, first.data_ptr(), second.data_ptr(), _team.openmp[0])
            return
        news = dict(zip(self.addresses, (first, second), strict=True))

        def moved(value: Any) -> Any:
            new = news.get(value.ctypes.data) if isinstance(value, np.ndarray) else None
            if new is None or new.nbytes != value.nbytes or new.data_ptr() == value.ctypes.data:
                return value
            return new.numpy(force=True).reshape(value.shape)

        for kernel, items, pixels, arguments, scratch in self.launches:
            parallel(kernel, items, pixels, *map(moved, arguments), scratch=scratch)

    def _job(self, launch: Launch, openmp: jobs.OpenMP) -> Array:
        kernel, items, pixels, arguments, scratch = launch
        buffers = self.buffers(_threads(items, pixels), scratch, arguments[0].dtype)
        job, chunks = jobs.blank(), _chunks(items, pixels, buffers)
        return job[: jobs.write(job, openmp, kernel, items, arguments, buffers, chunks)]


@contextmanager
def always_shared() -> Iterator[None]:
    """Share even the least work, so that a small trial compiles all that a large job needs."""
    _caller.forced_threads = 2
    try:
        yield
    finally:
        _caller.forced_threads = 0


def _threads(items: int, pixels: int) -> int:
    most = pixels // _PIXELS_PER_THREAD
    usual = min(torch.get_num_threads(), items, most, jobs.MOST_THREADS) if most > 1 < items else 1
    return _caller.forced_threads or usual


def _chunks(items: int, pixels: int, buffers: Array) -> int:
    """Of each thread's share. Every one has its buffer cleared, which has to be worth while."""
    threads, room = buffers.shape
    most = min(items, pixels // max(_PIXELS_PER_CHUNK, room // 2)) // threads
    return min(most, _MOST_CHUNKS) if threads > 1 < most else 1


def _buffers(threads: int, scratch: int, dtype: Any) -> Array:
    return empty((threads, scratch // 16 * 16 + 16), dtype)


@lru_cache(maxsize=32)
def _kept_buffers(_thread: int, threads: int, scratch: int, dtype: Any) -> Array:
    return _buffers(threads, scratch, dtype)


class _Team:
    def __init__(self) -> None:
        library = ctypes.CDLL(torch._C.__file__)
        entries = [getattr(library, name, None) for name in ("GOMP_parallel", "omp_get_thread_num")]
        start, number = (entry and ctypes.cast(entry, ctypes.c_void_p).value for entry in entries)
        self.openmp: jobs.OpenMP | None = (start, number) if start and number else None
        self.pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")

    def after_fork(self) -> None:
        """A child has none of its parent's threads, and OpenMP would wait for them for ever."""
        self.openmp = None
        self.pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")


_team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.after_fork)
