"""From one Zarr store to another, chunk by chunk: in bounded memory, on a cluster, and resumably.

The output grows in a hidden folder, with a mark for each finished chunk, and is renamed at the end.
"""

import argparse
import hashlib
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from tvtorch import io
from tvtorch._admm.monitor import LoopOptions
from tvtorch._cli import solving
from tvtorch._cli.job import axis_order, check_labelled, spacing_of, weights_of
from tvtorch._cli.messages import say
from tvtorch._inputs.containers import quantized
from tvtorch._inputs.tiles import Span
from tvtorch._tv.chunks import USUAL_SIDES, Block, ChunkSolver, Plan, own_slices, read_slices
from tvtorch._tv.lazy import share_of
from tvtorch._tv.options import TVOptions
from tvtorch._tv.selection import windows
from tvtorch._warnings import warn
from tvtorch.io import _zarr
from tvtorch.io._fitting import spoilage
from tvtorch.io._images import naming_faults
from tvtorch.io._picture import optional
from tvtorch.io._stores import check_replaceable, is_store, partial_of, put_in_place

# From a picture: its kernel, if any, and the number of blurred axes.
KernelFor = Callable[[io.Picture], tuple[Tensor | None, int]]
_UNRELATED = (
    "run",
    "inputs",
    "output",
    "quiet",
    "overwrite",
    "skip_existing",
    "scheduler",
    "device",
)


class _Image(NamedTuple):
    """One of a store's independent images, as a worker needs it."""

    source: Any
    target: Any
    place: tuple[int, ...]
    solver: ChunkSolver
    options: argparse.Namespace

    def read(self, spans: Sequence[Span]) -> Block:
        pixels = self.source[(*self.place, *read_slices(spans))]
        weights = weights_of(pixels, None, None, self.options)
        return {"image": pixels} | ({} if weights is None else {"weights": weights})

    def plan(self, ndim: int) -> Plan:
        return self.solver.plan([self.read(spans) for spans in windows(self.source.shape[-ndim:])])

    def write(self, plan: Plan, spans: Sequence[Span], mark: Path) -> None:
        x = self.solver.solve(self.read(spans), plan, own_slices(spans))
        self.target[(*self.place, *(slice(*s.own) for s in spans))] = quantized(
            x, self.target.dtype
        )
        mark.write_text("clipped" if spoilage(x, self.target.dtype) else "")


def serves(options: argparse.Namespace, source: Path, target: Path) -> bool:
    whole = (
        options.mask or options.linear or options.tv == "color" or options.boundary == "periodic"
    )
    whole = whole or isinstance(options.background, Path) or options.channel_axis is not None
    whole = whole or not isinstance(options.prior, str | None)
    return is_store(source) and target.suffix.lower() == ".zarr" and not whole


def restore(options: argparse.Namespace, source: Path, target: Path, kernel_for: KernelFor) -> None:
    with naming_faults(source):
        picture = _zarr.opened(source.resolve())
    check_replaceable(target, "store_xml" in picture.extra)
    check_labelled(picture, options)
    (kernel, ndim), array = kernel_for(picture), picture.pixels
    order = axis_order(picture, ndim, None)
    if order[-ndim:] != list(range(array.ndim))[-ndim:]:
        raise ValueError(f"Its axes are {picture.axes}, and OME-Zarr has those of space last.")
    sides = [min(side, options.tile or USUAL_SIDES[ndim]) for side in array.shape[-ndim:]]
    partial = partial_of(target.resolve())
    output = _resumed(partial, picture, sides, _digest(options, source, kernel), options.dtype)

    named = solving.given(
        options, ("tv", "boundary", "noise", "bounds", "spacing", "saturation", "prior")
    )
    settings = replace(TVOptions(spacing=spacing_of(picture, ndim), ndim=ndim), **named)
    values = solving.given(options, ("gamma", "rho", "relaxation", "noise_std", "background"))
    loop, images = LoopOptions(options.iterations, options.tol), []
    for index in np.ndindex(array.shape[:-ndim]):
        laid = tuple(index[axis] for axis in order[:-ndim])
        own = None if kernel is None else share_of(kernel.numpy(), laid, array.ndim)
        solver = ChunkSolver(own, settings, loop, values, options.device)
        images.append(_Image(array, output, index, solver, options))
    chunks = images[0].solver.spans(array.shape[-ndim:], sides)
    marks = [[partial / f"{i}.{j}.done" for j in range(len(chunks))] for i in range(len(images))]
    total, done = len(images) * len(chunks), len(list(partial.glob("*.done")))
    if done:
        say("note", f"{target}: Resuming, with {done} of {total} chunks done.")
    with tqdm(initial=done, total=total, unit="chunk", disable=options.quiet or None) as bar:
        for _ in _computed(images, chunks, marks, options.scheduler):
            bar.update()

    if clipped := sum(bool(mark.read_text()) for row in marks for mark in row):
        warn(
            f"{target}: {clipped} chunks have values that do not fit {output.dtype}. To keep them, "
            "set dtype to float32."
        )
    if lost := picture.extra.get("unread"):
        warn(f"{target}: This store is without {', '.join(lost)}. Keep the original.")
    put_in_place(partial / "store", target)
    shutil.rmtree(partial)


def _computed(
    images: list[_Image],
    chunks: list[tuple[Span, ...]],
    marks: list[list[Path]],
    scheduler: str | None,
) -> Iterator[object]:
    """Do the chunks that have no mark. One process takes one at a time, on all of its threads."""
    ndim = len(chunks[0])
    todo = [[(s, m) for s, m in zip(chunks, row, strict=True) if not m.exists()] for row in marks]
    work = [(image, parts) for image, parts in zip(images, todo, strict=True) if parts]
    if scheduler is None:
        for image, parts in work:
            plan = image.plan(ndim)
            yield from (image.write(plan, *part) for part in parts)
        return
    distributed = optional("distributed", "--scheduler", "zarr")
    with distributed.Client(scheduler) as client:
        futures = []
        for image, parts in work:
            planned = client.submit(image.plan, ndim, pure=False)
            futures += [client.submit(image.write, planned, *part, pure=False) for part in parts]
        yield from distributed.as_completed(futures, with_results=True)


def _resumed(
    partial: Path, picture: io.Picture, sides: list[int], digest: str, dtype: str | None
) -> Any:
    """The output of an interrupted run with the same input and options, or else a new one."""
    recipe = partial / "recipe"
    if recipe.exists() and recipe.read_text() == digest and (partial / "store").exists():
        return _zarr.opened(partial / "store", "r+").pixels
    shutil.rmtree(partial, ignore_errors=True)
    chunks = [1] * (picture.pixels.ndim - len(sides)) + sides
    output = _zarr.created(
        partial / "store", picture, np.dtype(dtype or picture.pixels.dtype), chunks
    )
    recipe.write_text(digest)
    return output


def _digest(options: argparse.Namespace, source: Path, kernel: Tensor | None) -> str:
    flags = sorted((n, repr(v)) for n, v in vars(options).items() if n not in _UNRELATED)
    changed = max(path.stat().st_mtime_ns for path in source.rglob("*"))
    content = repr((flags, source.resolve(), changed)).encode()
    return hashlib.sha256(
        content + (b"" if kernel is None else kernel.numpy().tobytes())
    ).hexdigest()
