"""Train the network inside `estimate_kernel`: python benchmarks/train_estimator.py FOLDER OUTPUT"""

import argparse
import time
from pathlib import Path

import torch
from common import photographs_in

from tvtorch._photo.blind.network import KernelNet
from tvtorch._training.estimator import train
from tvtorch._training.kernel_loss import FIGURES

STEPS, RATE, REPORT = 22_500, 0.006, 500

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    network, images = KernelNet().to(options.device), photographs_in(options.folder)
    steps = train(network, images, options.output, options.steps, RATE, options.seed)
    history, start = [], time.perf_counter()
    for step, figures in enumerate(steps, 1):
        history.append(figures)
        if step % REPORT == 0:
            pairs = zip(FIGURES, torch.stack(history).mean(0).tolist(), strict=True)
            means = (f"{name}: {value:.3f}" for name, value in pairs)
            print(step, f"{time.perf_counter() - start:.0f} s", *means, sep=", ", flush=True)
            history.clear()
