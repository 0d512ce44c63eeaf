"""Compiling kernels, sharing their work among threads, and giving them memory.

Numba's own threading is not used: its OpenMP layer aborts after ``fork``, and its workqueue layer
aborts when two threads call it. The kernels release the GIL instead, and take a range of work.
"""

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np
import torch

Array = np.ndarray[Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Waking a thread costs about as much as working on this many pixels.
_PIXELS_PER_THREAD = 40_000


def compiled(function: _Function) -> _Function:
    """Compile at the first call, and keep the machine code on disk where there is a place."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    options["fastmath"] = {"contract", "nsz", "reassoc"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**options)(function)


def empty(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array that starts on a cache line. NumPy, unlike torch, asks for huge pages."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def parallel(kernel: Callable[..., None], items: int, pixels: int, *arguments: Any) -> None:
    """Call ``kernel(start, stop, *arguments)`` over ``range(items)``, on torch's thread count."""
    threads = min(torch.get_num_threads(), items, pixels // _PIXELS_PER_THREAD)
    if threads <= 1:
        kernel(0, items, *arguments)
        return
    shares = [(items * i // threads, items * (i + 1) // threads) for i in range(threads)]
    failures: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while share := _take(shares):
                kernel(*share, *arguments)
        except BaseException as failure:
            failures.append(failure)

    _team.run(work, threads)
    if failures:
        raise failures[0]


def _take(shares: list[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return shares.pop()
    except IndexError:
        return None


class _Team:
    """Runs a job on several threads at once.

    Torch's OpenMP threads spin for a while after each operation, and would take the cores from
    threads of ours. So the job is given to them, where the OpenMP library lets us reach them.
    """

    _Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")
        self._openmp = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)

    def after_fork(self) -> None:
        """A child has none of its parent's threads, and OpenMP would wait for them for ever."""
        self._pool = ThreadPoolExecutor(os.cpu_count(), "tvtorch")
        self._openmp = None

    def run(self, job: Callable[..., None], threads: int) -> None:
        if self._openmp is not None:
            self._openmp(self._Job(job), None, threads, 0)
            return
        others = [self._pool.submit(job) for _ in range(threads - 1)]
        job()
        for other in others:
            other.result()


_team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.after_fork)
