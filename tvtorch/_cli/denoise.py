"""Remove noise from images."""

import argparse

import tvtorch
from tvtorch._cli import batch, solving


def configure(parser: argparse.ArgumentParser) -> None:
    batch.configure(parser)
    solving.configure(parser)


def run(options: argparse.Namespace) -> int:
    solving.check(options)
    restore = solving.restorer(
        options,
        options.ndim or 2,
        lambda job: tvtorch.denoise(job.image, **solving.tv_arguments(options, job)),
    )
    return batch.run(options, restore)
