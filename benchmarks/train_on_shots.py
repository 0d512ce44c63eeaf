"""Train a small network of `deblur`: python benchmarks/train_on_shots.py NAME FOLDER OUTPUT

Every fifth photograph is held out, and the reports give the loss on shots of those. The generated
shots are kept in the folder OUTPUT.shots, and a later run takes them from there.
"""

import argparse
import copy
import multiprocessing
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from common import photographs_in

from tvtorch._files import atomic
from tvtorch._layers import storage
from tvtorch._training.on_examples import RECIPES, Recipe

IN_A_FILE, REPORT = 100, 1_000


def generated(recipe: Recipe, folder: Path, store: Path, first: int) -> Path:
    """The file of the shots from this seed on. The last seeds are the held-out ones."""
    path = store / f"{first}.pt"
    if not path.exists():
        every = enumerate(photographs_in(folder))
        images = [image for i, image in every if (i % 5 == 4) == (first >= recipe.shots)]
        shots = [tuple(recipe.example(images, seed)) for seed in range(first, first + IN_A_FILE)]
        with atomic(path) as file:
            torch.save(shots, file)
    return path


def use_one_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    recipe = RECIPES[options.name]
    use_one_thread()

    store = options.output.with_name(options.output.name + ".shots")
    store.mkdir(exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(initializer=use_one_thread) as pool:
        firsts = range(0, recipe.shots + recipe.held_out, IN_A_FILE)
        paths = pool.map(partial(generated, recipe, options.folder, store), firsts, chunksize=1)
    shots = [shot for path in paths for shot in torch.load(path, mmap=True)]

    torch.manual_seed(0)
    network, losses = recipe.network(), []
    for step, loss in enumerate(recipe.train(network, shots[: recipe.shots]), 1):
        losses.append(loss)
        if step % REPORT == 0:
            with torch.no_grad():
                score = mean(float(recipe.loss_on(network, [one])) for one in shots[recipe.shots :])
            print(f"{step}: loss {mean(losses):.3f}, held out {score:.3f}", flush=True)
            storage.write(options.output, copy.deepcopy(network).half())
            losses.clear()


if __name__ == "__main__":
    main()
