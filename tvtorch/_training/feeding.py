"""Keeping a GPU busy: other processes draw the batches, and CUDA graphs replay the steps."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from tvtorch._net.unet import PriorNetwork


def batches(
    draw: Callable[[Any], Any], seeds: Sequence[int], device: torch.device, most: int = 14
) -> Iterable[Any]:
    """The batch of each seed, from at ``most`` so many processes. A CPU that trains is busy."""
    cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    workers = min(cores - 2, most, len(seeds) // 100)
    if device.type != "cuda" or workers < 1:
        return map(draw, seeds)
    numbers: Any = seeds
    return DataLoader(numbers, None, collate_fn=draw, num_workers=workers, pin_memory=True)


class Recordable(Protocol):
    """A tuple, whose tensors a graph reads."""

    @property
    def key(self) -> Hashable:
        """It is the same for batches that differ in their tensors' values alone."""

    def to(self, device: torch.device) -> Self: ...


@contextmanager
def in_bfloat16(layer: nn.Module, device: torch.device) -> Iterator[None]:
    """Autocast, even for the networks for one kernel, which otherwise switch it off."""
    halves = partial(torch.autocast, device.type, torch.bfloat16, cache_enabled=False)
    networks = [part for part in layer.modules() if type(part) is PriorNetwork]
    for network in networks:
        vars(network)["forward"] = halves()(network.forward)
    try:
        with halves():
            yield
    finally:
        for network in networks:
            del network.forward


class Replayed:
    """A function of a batch on a CUDA device, which is recorded once for each key of a batch.

    A step launches thousands of small kernels, which takes Python longer than they take the GPU.
    Where the keys are many, it takes too long to have each convolution ``tuned``.
    """

    def __init__(
        self, function: Callable[[Any], Tensor], device: torch.device, tuned: bool = True
    ) -> None:
        self.function, self.device, self.tuned = function, device, tuned
        self.graphs: dict[Hashable, tuple[torch.cuda.CUDAGraph, Recordable, Tensor]] = {}
        self.stream, self.pool = torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    def __call__(self, batch: Recordable) -> Tensor:
        if batch.key not in self.graphs:
            self.graphs[batch.key] = self._recorded(batch.to(self.device))
        graph, held, result = self.graphs[batch.key]
        for mine, given in zip(_tensors(held), _tensors(batch), strict=True):
            # A copy from memory that is not pinned would wait for the step before.
            mine.copy_(given.pin_memory() if given.is_cpu else given, non_blocking=True)
        graph.replay()
        return result.clone()

    def _recorded(self, held: Recordable) -> tuple[torch.cuda.CUDAGraph, Recordable, Tensor]:
        # A first call makes the plans of the FFTs, and compiles and tries the kernels.
        self.stream.wait_stream(torch.cuda.current_stream(self.device))
        graph = torch.cuda.CUDAGraph()
        with torch.backends.cudnn.flags(enabled=True, benchmark=self.tuned):
            with torch.cuda.stream(self.stream):
                result = self.function(held)
            with torch.cuda.graph(graph, self.pool, self.stream, capture_error_mode="relaxed"):
                result.copy_(self.function(held))
        return graph, held, result


def _tensors(value: object) -> list[Tensor]:
    if isinstance(value, nn.Module):
        return list(value.buffers())
    if isinstance(value, tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []
