"""Keeping a GPU busy: other processes draw the batches, and CUDA graphs replay the steps."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from tvtorch._net.unet import PriorNetwork
from tvtorch._training.cameras import Capture

_MOST_WORKERS = 14


def batches(
    draw: Callable[[Any], Any], seeds: Sequence[int], device: torch.device
) -> Iterable[Any]:
    """The batch of each seed. The cores of a CPU that trains are busy already."""
    cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    workers = min(cores - 2, _MOST_WORKERS, len(seeds) // 100)
    if device.type != "cuda" or workers < 1:
        return map(draw, seeds)
    numbers: Any = seeds
    return DataLoader(numbers, None, collate_fn=draw, num_workers=workers, pin_memory=True)


def on_device(capture: Capture, device: torch.device) -> Capture:
    options = {n: v.to(device) if hasattr(v, "to") else v for n, v in capture.options.items()}
    sharp, levels, measured = (part.to(device) for part in capture[1:4])
    return Capture(capture.rig, sharp, levels, measured, options)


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
    """A function of a capture on a CUDA device, which is recorded once for each rig.

    A step launches thousands of small kernels, which takes Python longer than they take the GPU.
    """

    def __init__(self, function: Callable[[Capture], Tensor], device: torch.device) -> None:
        self.function, self.device = function, device
        self.graphs: dict[Hashable, tuple[torch.cuda.CUDAGraph, Capture, Tensor]] = {}
        self.stream, self.pool = torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    def __call__(self, capture: Capture) -> Tensor:
        key = capture.rig, capture.measured.shape
        if key not in self.graphs:
            self.graphs[key] = self._recorded(on_device(capture, self.device))
        graph, held, result = self.graphs[key]
        for mine, given in zip(_tensors(held), _tensors(capture), strict=True):
            # A copy from memory that is not pinned would wait for the step before.
            mine.copy_(given.pin_memory() if given.is_cpu else given, non_blocking=True)
        graph.replay()
        return result.clone()

    def _recorded(self, held: Capture) -> tuple[torch.cuda.CUDAGraph, Capture, Tensor]:
        # A first call makes the plans of the FFTs, and compiles and tries the kernels.
        self.stream.wait_stream(torch.cuda.current_stream(self.device))
        graph = torch.cuda.CUDAGraph()
        with torch.backends.cudnn.flags(enabled=True, benchmark=True):
            with torch.cuda.stream(self.stream):
                result = self.function(held)
            with torch.cuda.graph(graph, self.pool, self.stream, capture_error_mode="relaxed"):
                result.copy_(self.function(held))
        return graph, held, result


def _tensors(capture: Capture) -> list[Tensor]:
    values = list(capture.options.values())
    buffers = [b for value in values if isinstance(value, nn.Module) for b in value.buffers()]
    return [*capture[1:4], *[value for value in values if isinstance(value, Tensor)], *buffers]
