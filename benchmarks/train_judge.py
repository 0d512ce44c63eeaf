"""Train the network that keeps `deblur` from harm: python benchmarks/train_judge.py FOLDER OUTPUT

Every fifth photograph is held out, and the reports give the loss on shots of those.
"""

import argparse
from itertools import chain
from pathlib import Path
from statistics import mean

import torch
from common import photographs_in

from tvtorch._layers import storage
from tvtorch._photo.judge import JudgeNet
from tvtorch._training.judge import example, loss_of, train

SHOTS, STRIPED, HELD_OUT, REPORT = 12_000, 1_000, 400, 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    images = photographs_in(options.folder)
    unseen = images[4::5]
    del images[4::5]
    usual = [example(images, seed) for seed in range(SHOTS)]
    striped = [example(images, SHOTS + seed, striped=True) for seed in range(STRIPED)]
    held_out = [example(unseen, 10**6 + seed) for seed in range(HELD_OUT)]
    torch.manual_seed(0)
    network, losses = JudgeNet(), []
    stages = chain(
        train(network, usual, 16_000, 0.008), train(network, usual + 4 * striped, 3_000, 0.002, 1)
    )
    for step, loss in enumerate(stages, 1):
        losses.append(loss)
        if step % REPORT == 0:
            with torch.no_grad():
                score = mean(float(loss_of(network, [one])) for one in held_out)
            print(f"{step}: loss {mean(losses):.3f}, held out {score:.3f}", flush=True)
            storage.write(options.output, network)
            losses.clear()


if __name__ == "__main__":
    main()
