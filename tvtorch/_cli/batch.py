"""Taking many files through a restoration: where each goes, and what if one fails."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from tvtorch import io
from tvtorch._cli.messages import say
from tvtorch._files import check_writable, remove_partials
from tvtorch._processes import joined
from tvtorch.io._images import SUFFIXES, writer_for

# From a picture, a device and whether to show progress: the new pixels.
Restore = Callable[[io.Picture, torch.device, bool], np.ndarray[Any, Any]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    add = parser.add_argument_group("files").add_argument
    add("-o", "--output", required=True, help="a file for one input, or else a folder")
    add("--format", choices=[suffix[1:] for suffix in SUFFIXES], help="for files in that folder")
    add("--dtype", choices=["uint8", "uint16", "float32"], help="default: the input's")
    add("--max-pixels", type=int, default=io.MAX_PIXELS, help="the most values in one file")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("-q", "--quiet", action="store_true", help="show no progress")
    existing = parser.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace outputs that exist")
    existing("--skip-existing", action="store_true", help="leave outputs that exist, and go on")


def images_in(folder: Path) -> list[Path]:
    named = (path for path in folder.iterdir() if path.name.lower().endswith(SUFFIXES))
    found = sorted(path for path in named if path.is_file() and not path.name.startswith("."))
    if not found:
        raise ValueError(
            f"{folder} holds no images. Give a folder of PNG, JPEG, TIFF, NPY or FITS."
        )
    return found


def run(options: argparse.Namespace, restore: Restore) -> int:
    jobs, failures = _jobs(options), []
    single = len(jobs) == 1
    with joined(options.device) as (rank, world, device):
        mine = jobs[rank::world]
        for source, target in tqdm(mine, unit="file", disable=options.quiet or single or rank > 0):
            try:
                remove_partials(target)
                if target.exists() and options.skip_existing:
                    continue
                if target.exists() and not options.overwrite:
                    raise ValueError(f"{target} exists. Pass --overwrite or --skip-existing.")
                picture = io.read_image(source, max_pixels=options.max_pixels)
                pixels = restore(
                    picture, device, single and not options.quiet and sys.stderr.isatty()
                )
                io.write_image(
                    target, pixels, like=picture, dtype=options.dtype, overwrite=options.overwrite
                )
            except (ValueError, OSError, MemoryError, RuntimeError) as error:
                failures.append(str(error) if str(source) in str(error) else f"{source}: {error}")
        if failures and not single:
            say("error", f"{len(failures)} of {len(mine)} files failed:")
        for failure in failures:
            say("error", failure)
    return 1 if failures else 0


def _jobs(options: argparse.Namespace) -> Sequence[tuple[Path, Path]]:
    """Each source, and its target."""
    inputs, output = options.inputs, Path(options.output)
    sources = [
        path for given in inputs for path in (images_in(given) if given.is_dir() else [given])
    ]
    to_folder = output.is_dir() or options.output.endswith(("/", "\\"))
    if len(inputs) == 1 and not inputs[0].is_dir() and not to_folder:
        writer_for(output)
        check_writable(output)
        return [(inputs[0], output)]
    if not to_folder and (output.exists() or output.name.lower().endswith(SUFFIXES)):
        raise ValueError(f"{output} names one file, for several inputs. Give a folder.")
    jobs: dict[Path, Path] = {}
    for source in sources:
        target = output / (f"{source.stem}.{options.format}" if options.format else source.name)
        if jobs.setdefault(target, source) != source:
            raise ValueError(f"{jobs[target]} and {source} would both become {target}. Rename one.")
    output.mkdir(parents=True, exist_ok=True)
    return [(source, target) for target, source in jobs.items()]
