"""Running as one of the processes that torchrun starts."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist


class Process(NamedTuple):
    rank: int
    world: int
    device: torch.device


@contextmanager
def joined(device_name: str) -> Iterator[Process]:
    """Join the others, if there are any. Each takes the GPU of its local rank."""
    device = _device(device_name)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Process(0, 1, device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    # An optimizer imports this, and its default arguments hold on to any group that exists by then.
    # That group's threads would outlive it, and can abort the interpreter as it exits.
    importlib.import_module("torch.distributed.nn.functional")
    dist.init_process_group(backend, timeout=timedelta(days=7))
    try:
        yield Process(dist.get_rank(), dist.get_world_size(), device)
        # torchrun kills the rest when one exits with a failure, so none leaves before all are done.
        dist.all_reduce(torch.zeros(1))
    finally:
        dist.destroy_process_group()


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"The device {name!r} cannot be used ({cause}). Give --device cpu."
        ) from error
