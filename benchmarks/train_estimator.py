"""Train the network inside `estimate_kernel`: python benchmarks/train_estimator.py FOLDER OUTPUT

Its tensors are too small to keep several threads busy. So each worker is a process with one thread,
and all of them step the same weights, without locks.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from statistics import mean

import torch
from common import photographs_in

from tvtorch._layers import storage
from tvtorch._photo.blind.network import KernelNet
from tvtorch._training.estimator import train


def work(worker: int, network: KernelNet, options: argparse.Namespace) -> None:
    """The first worker reports and saves."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    images = photographs_in(options.folder)
    output, seed = None if worker else options.output, options.seed * options.workers + worker
    steps = train(network, images, output, options.steps, options.rate, seed)
    history, start = defaultdict(list), time.perf_counter()
    for step, figures in enumerate(steps, 1):
        for name, value in figures.items():
            history[name].append(value)
        if output and step % options.report == 0:
            means = (f"{name}: {mean(history[name]):.2f}" for name in sorted(history))
            print(step, f"{time.perf_counter() - start:.0f} s", *means, sep=", ", flush=True)
            history.clear()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    parser.add_argument("--init", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=20_000, help="of each worker")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--rate", type=float, default=0.004)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--report", type=int, default=500, help="steps between reports")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    network = storage.load(options.init, KernelNet) if options.init else KernelNet()
    torch.multiprocessing.spawn(work, (network.share_memory(), options), options.workers)


if __name__ == "__main__":
    main()
