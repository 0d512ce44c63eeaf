"""Taking many files through a restoration: where each goes, and what if one fails."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from tvtorch import io
from tvtorch._cli import chunked, sensor
from tvtorch._cli.messages import explained, say
from tvtorch._files import check_folder, check_writable, remove_partials
from tvtorch._processes import joined
from tvtorch.io._formats import NAMES, SUFFIXES, WRITTEN, format_for, stem
from tvtorch.io._images import check_fits, check_whole_in_place, located
from tvtorch.io._stores import check_replaceable, is_store

# From the frames of a picture, a device and whether to show progress: the new pixels.
Restore = Callable[[Sequence[io.Picture], torch.device, bool], np.ndarray[Any, Any]]
_MOST_NAMED = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    add = parser.add_argument_group("files").add_argument
    add("-o", "--output", required=True, help="a file for one input, or else a folder")
    add(
        "--format",
        choices=[suffix[1:] for suffix in WRITTEN],
        metavar="SUFFIX",
        help="for files in that folder",
    )
    add("--dtype", choices=["uint8", "uint16", "float32"], help="default: the input's")
    add("--max-pixels", type=int, default=io.MAX_PIXELS, help="the most values in one file")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for the chunks of a Zarr store")
    add("-q", "--quiet", action="store_true", help="show no progress")
    existing = parser.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace outputs that exist")
    existing("--skip-existing", action="store_true", help="leave outputs that exist, and go on")


def images_in(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    found = [
        path for path in paths if not _is_folder(path) and path.name.lower().endswith(SUFFIXES)
    ]
    if not found:
        raise ValueError(f"{folder} holds no images. Give a folder of {NAMES} files.")
    if passed := [path.name + "/" * path.is_dir() for path in sorted({*paths} - {*found})]:
        more = f" and {len(passed) - _MOST_NAMED} more" * (len(passed) > _MOST_NAMED)
        say("warning", f"{folder}: Passing over {', '.join(passed[:_MOST_NAMED])}{more}.")
    return found


def run(options: argparse.Namespace, restore: Restore, kernel_for: chunked.KernelFor | None) -> int:
    """With ``kernel_for``, a Zarr store can be restored in chunks."""
    jobs, failures = _jobs(options), []
    single = len(jobs) == 1
    with joined(options.device) as (rank, world, device):
        mine, progress = jobs[rank::world], single and not options.quiet and sys.stderr.isatty()
        for source, target in tqdm(mine, unit="file", disable=options.quiet or single or rank > 0):
            try:
                with _naming(source, target):
                    if _is_done(target, options):
                        continue
                    if kernel_for and chunked.serves(options, source, target):
                        chunked.restore(options, source, target, kernel_for)
                    else:
                        _restore_whole(
                            source, target, options, lambda p: restore(p, device, progress)
                        )
            except Exception as error:  # No one file ends a batch.
                failures.append(_about(explained(error), source))
        if failures and not single:
            say("error", f"{len(failures)} of {len(mine)} files failed:")
        for failure in failures:
            say("error", failure)
    return 1 if failures else 0


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_store(path)


def _is_done(target: Path, options: argparse.Namespace) -> bool:
    remove_partials(target)
    if target.exists() and not (options.overwrite or options.skip_existing):
        raise ValueError(f"{target} exists. Pass --overwrite or --skip-existing.")
    return target.exists() and options.skip_existing


def _restore_whole(
    source: Path,
    target: Path,
    options: argparse.Namespace,
    restore: Callable[[Sequence[io.Picture]], Any],
) -> None:
    if options.scheduler:
        raise ValueError(
            "--scheduler serves the TV solver with a kernel, from a Zarr store to another, without "
            "a file as mask or background. Leave it out."
        )
    pictures = io.read_images(source, max_pixels=options.max_pixels)
    fused = _sources(options)[1:] if getattr(options, "fuse", None) else []
    others = [_alike(path, pictures, source, options) for path in fused]
    models = [sensor.model_of(picture, options) for picture in pictures]
    check_fits(target, models, options.dtype)
    if format_for(target).write is None:
        check_replaceable(target, "store_xml" in models[0].extra)
    check_whole_in_place(source, models, target)
    results = [restore(frames) for frames in zip(pictures, *others, strict=True)]
    io.write_images(target, results, like=models, dtype=options.dtype, overwrite=options.overwrite)
    restored = [str(picture.extra.get("name")) for picture in pictures]
    contents = pictures[0].extra.get("contents", ())
    if rest := [name for name in contents if name not in restored]:
        kept = {"units", "variables"} & set(pictures[0].extra) & format_for(target).holds
        fate = "Carried over unchanged" if kept else "Left out"
        say("note", f"{source}: Restored {', '.join(restored)}. {fate}: {', '.join(rest)}.")


def _alike(
    path: Path, first: Sequence[io.Picture], source: Path, options: argparse.Namespace
) -> list[io.Picture]:
    """The pictures of a further frame."""
    pictures = io.read_images(path, max_pixels=options.max_pixels)
    own, wanted = (
        " and ".join(f"{p.pixels.dtype} of shape {p.pixels.shape}" for p in group)
        for group in (pictures, first)
    )
    if own != wanted:
        raise ValueError(f"{path} holds {own}, and {source} holds {wanted}. Give frames alike.")
    return pictures


def _sources(options: argparse.Namespace) -> list[Path]:
    inputs = options.inputs
    return [
        path for given in inputs for path in (images_in(given) if _is_folder(given) else [given])
    ]


@contextmanager
def _naming(source: Path, target: Path) -> Iterator[None]:
    """Say each warning once, with the file that it is about."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        finally:
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                say("warning", text if text.startswith(str(target)) else _about(text, source))


def _about(text: str, source: Path) -> str:
    return text if str(source) in text else f"{source}: {text}"


def _jobs(options: argparse.Namespace) -> Sequence[tuple[Path, Path]]:
    """Each source, and its target."""
    inputs, output, sources = options.inputs, Path(options.output), _sources(options)
    if kernels := getattr(options, "fuse", None):
        if len(kernels) != len(sources):
            raise ValueError(
                f"--fuse has {len(kernels)} kernels, for {len(sources)} files. Give one for each, "
                "in their order."
            )
        inputs = sources = sources[:1]
    to_folder = output.is_dir() or options.output.endswith(("/", "\\"))
    to_folder = to_folder and output.suffix.lower() != ".zarr"
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not to_folder:
        check_folder(output.parent)
        if format_for(output).write:
            check_writable(output)
        return [(inputs[0], output)]
    if not to_folder and (output.exists() or output.name.lower().endswith(SUFFIXES)):
        raise ValueError(f"{output} names one file, for several inputs. Give a folder.")
    jobs: dict[Path, Path] = {}
    for source in sources:
        file = located(source)[0]
        suffix = options.format or ("" if file.name.lower().endswith(WRITTEN) else "tif")
        target = output / (f"{stem(file)}.{suffix}" if suffix else file.name)
        if jobs.setdefault(target, source) != source:
            raise ValueError(f"{jobs[target]} and {source} would both become {target}. Rename one.")
    check_folder(next(folder for folder in (output, *output.absolute().parents) if folder.exists()))
    output.mkdir(parents=True, exist_ok=True)
    return [(source, target) for target, source in jobs.items()]
