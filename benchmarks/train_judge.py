"""Train the network that keeps `deblur` from harm: python benchmarks/train_judge.py FOLDER OUTPUT

Every fifth photograph is held out, and the reports give the loss on shots of those.
"""

import argparse
from pathlib import Path
from statistics import mean

import torch
from common import photographs_in

from tvtorch._layers import storage
from tvtorch._photo.judge import JudgeNet
from tvtorch._training.judge import example, loss_of, train

HELD_OUT, REPORTS = 400, 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    parser.add_argument("--shots", type=int, default=12_000, help="each takes 0.5 MB of memory")
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument("--rate", type=float, default=0.008)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    images = photographs_in(options.folder)
    unseen = images[4::5]
    del images[4::5]
    examples = [example(images, seed) for seed in range(options.shots)]
    held_out = [example(unseen, 10**6 + seed) for seed in range(HELD_OUT)]
    torch.manual_seed(0)
    network, losses = JudgeNet(), []
    for step, loss in enumerate(train(network, examples, options.steps, options.rate), 1):
        losses.append(loss)
        if step % max(options.steps // REPORTS, 1) == 0 or step == options.steps:
            with torch.no_grad():
                score = mean(float(loss_of(network, [one])) for one in held_out)
            print(f"{step}: loss {mean(losses):.3f}, held out {score:.3f}", flush=True)
            storage.write(options.output, network)
            losses.clear()


if __name__ == "__main__":
    main()
