"""Train DeconvNet's packaged weights: python benchmarks/train_net.py FOLDER START OUTPUT

Each of the three runs is kept in the folder OUTPUT.runs, and a later call goes on from there.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from common import photographs_in

from tvtorch._layers import storage
from tvtorch._training.packaged_net import RUNS, Runs, trained


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("start", type=Path, help="the weights of a network for one kernel")
    parser.add_argument("output", type=Path)
    parser.add_argument("--device", default="cuda")
    options = parser.parse_args()

    store = options.output.with_name(options.output.name + ".runs")
    store.mkdir(exist_ok=True)
    runs = Runs(*(replace(recipe, device=options.device) for recipe in RUNS))
    net = trained(photographs_in(options.folder), options.start, store, runs)
    storage.write(options.output, net, compact=True)


if __name__ == "__main__":
    main()
