"""Train the network inside `estimate_kernel`: python benchmarks/train_estimator.py FOLDER OUTPUT"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from PIL import Image

from tvtorch._layers import storage
from tvtorch._photo.blind.network import KernelNet
from tvtorch._training.estimator import train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    parser.add_argument("--init", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--rate", type=float, default=0.004)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--report", type=int, default=500, help="steps between reports")
    options = parser.parse_args()
    images = [
        torch.from_numpy(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)
        for path in sorted(options.folder.iterdir())
    ]
    torch.set_flush_denormal(True)
    torch.manual_seed(options.seed)
    network = storage.load(options.init, KernelNet) if options.init else KernelNet()
    steps = train(network, images, options.output, options.steps, options.rate, options.seed)
    history, start = defaultdict(list), time.perf_counter()
    for step, figures in enumerate(steps, 1):
        for name, value in figures.items():
            history[name].append(value)
        if step % options.report == 0:
            means = (f"{name}: {mean(history[name]):.2f}" for name in sorted(history))
            print(step, f"{time.perf_counter() - start:.0f} s", *means, sep=", ", flush=True)
            history.clear()


if __name__ == "__main__":
    main()
