"""The ``tvtorch`` command."""

import argparse
import logging
import warnings
from collections.abc import Sequence
from typing import NoReturn

import tvtorch
from tvtorch._cli import deblur, demo, denoise, doctor, train
from tvtorch._cli.messages import say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tvtorch: error: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="tvtorch", description="Remove blur from images.")
    parser.add_argument("--version", action="version", version=tvtorch.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in (
        ("deblur", deblur),
        ("denoise", denoise),
        ("train", train),
        ("demo", demo),
        ("doctor", doctor),
    ):
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)

    # It logs remarks on harmless chunks, and its faults come as exceptions.
    logging.getLogger("imagecodecs").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        warnings.simplefilter("always", UserWarning)
        try:
            return options.run(options)
        except (ValueError, OSError, MemoryError, RuntimeError) as error:
            say("error", error)
            return 1
        except KeyboardInterrupt:
            say("error", "Interrupted. Every file that was written is whole.")
            return 130
