"""Remove noise from images."""

import argparse
from functools import partial

import tvtorch
from tvtorch._cli import batch, solving
from tvtorch._cli.job import restorer


def configure(parser: argparse.ArgumentParser) -> None:
    batch.configure(parser)
    solving.configure(parser)


def run(options: argparse.Namespace) -> int:
    solving.check(options)
    ndim = options.ndim or 2
    restore = restorer(options, lambda _: ndim, partial(solving.solve_tv, tvtorch.denoise, options))
    return batch.run(options, restore, lambda _: (None, ndim))
