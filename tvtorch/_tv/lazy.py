"""A Dask array in, and a lazy one out. Nothing is read until that is computed."""

import itertools
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.blur import read_blur
from tvtorch._inputs.tiles import Span
from tvtorch._tensors import as_tensor
from tvtorch._tv.chunks import USUAL_SIDES, ChunkSolver, own_slices, read_slices
from tvtorch._tv.options import TVOptions
from tvtorch._tv.selection import windows
from tvtorch._tv.task import Given, Schedule
from tvtorch.priors._base import Prior


def is_lazy(image: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(image, module.Array)


def restore_lazily(
    image: Any,
    blur: Any,
    prior: Prior,
    options: TVOptions,
    loop: LoopOptions,
    given: Given,
    channel_axis: int | None,
) -> Any:
    import dask.array as da

    camera = read_blur(
        blur, options.ndim, usual_ndim=min(image.ndim - (channel_axis is not None), 2)
    )
    if camera.operator is not None or options.boundary == "periodic":
        raise ValueError(
            "A Dask array is solved in chunks, which needs a kernel and a boundary that is not "
            "periodic. Give those, or compute the array first."
        )
    if loop._replace(tol=None).monitored or given.start is not None:
        raise ValueError(
            "A lazy result has no info, callback, progress or start. Leave those out, or compute "
            "the array first."
        )
    camera.check()
    ndim = camera.ndim
    channels = (
        image.shape[-ndim - 1 if channel_axis is None else channel_axis] if image.ndim > ndim else 1
    )
    named = channel_axis is not None or image.ndim > ndim + 1 or channels == 3
    coupled = ndim + (options.tv == "color" or (named and prior.couples(channels)))
    if image.ndim < coupled or not image.size > 0:
        raise ValueError(f"The image has shape {image.shape}. Give one with {coupled} known axes.")
    if (
        channel_axis is None
        and options.ndim is None
        and image.ndim > 2
        and image.shape[-1] in (3, 4)
    ):
        raise ValueError(f"The image has shape {image.shape}. Pass channel_axis=-1, or ndim=2.")
    values: dict[str, Any] = {
        n: (*v.values, None)[0] if isinstance(v, Schedule) else v
        for n, v in given._asdict().items()
    }
    arrays = {"image": image} | {
        n: _spread(v, image, ndim, channel_axis) for n, v in values.items() if np.ndim(v)
    }
    moves = (0, 0) if channel_axis is None else (channel_axis, -ndim - 1)
    arrays = {name: da.moveaxis(array, *moves) for name, array in arrays.items()}
    laid = arrays["image"]

    sides = options.tile or [min(max(n, 64), USUAL_SIDES[ndim]) for n in laid.chunksize[-ndim:]]
    kernel, results = None if blur is None else as_tensor(blur, "kernel").numpy(force=True), []
    for index in np.ndindex(laid.shape[:-coupled]):
        own = {name: share_of(array, index, laid.ndim) for name, array in arrays.items()}
        maps = {
            name: v for name, v in own.items() if name == "image" or np.prod(v.shape[-ndim:]) > 1
        }
        same = values | {name: np.asarray(v) for name, v in own.items() if name not in maps}
        same = {name: value for name, value in same.items() if name not in maps}
        one = None if kernel is None else share_of(kernel, index, laid.ndim)
        solver = ChunkSolver(one, replace(options, ndim=ndim), loop, same, prior=prior)
        results.append(_one_image(solver, maps, np.broadcast_to(sides, ndim).tolist()))
    return da.moveaxis(da.stack(results).reshape(laid.shape), *moves[::-1]).rechunk(image.chunks)


def _spread(value: Any, image: Any, ndim: int, channel_axis: int | None) -> Any:
    """An argument with the image's number of axes, as `deconvolve` would take it."""
    import dask.array as da

    array = da.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    if channel_axis is not None and array.shape == tuple(np.delete(image.shape, channel_axis)):
        return da.expand_dims(array, channel_axis)
    if array.shape == image.shape[:-ndim]:
        return array[(..., *[None] * ndim)]
    np.broadcast_shapes(array.shape, image.shape)
    return array[(None,) * (image.ndim - array.ndim)]


def share_of(array: Any, index: tuple[int, ...], ndim: int) -> Any:
    """One image's share of an array that broadcasts to a batch with this many axes."""
    array = array.reshape((1,) * (ndim - array.ndim) + array.shape[-ndim:])
    return array[tuple(i if side > 1 else 0 for i, side in zip(index, array.shape, strict=False))]


def _one_image(solver: ChunkSolver, maps: dict[str, Any], sides: Sequence[int]) -> Any:
    import dask
    import dask.array as da

    image, ndim = maps["image"], len(sides)
    dtype = image.dtype if image.dtype.kind == "f" else np.dtype(np.float32)

    # Broadcasting drops a mask. The image's gives weights, and any other masked value counts as 0.
    whole = {name: da.broadcast_to(da.ma.filled(v, 0), image.shape) for name, v in maps.items()}
    whole["image"] = image

    def block(spans: Sequence[Span]) -> dict[str, Any]:
        window = (..., *read_slices(spans))
        return {name: array[window] for name, array in whole.items()}

    plan = dask.delayed(solver.plan)([block(spans) for spans in windows(image.shape[-ndim:])])
    parts = []
    for spans in solver.spans(image.shape[-ndim:], sides):
        shape = *image.shape[:-ndim], *(span.own[1] - span.own[0] for span in spans)
        part = dask.delayed(solver.solve)(block(spans), plan, own_slices(spans))
        parts.append(da.from_delayed(part, shape, dtype))
    for length, side in reversed(list(zip(image.shape[-ndim:], sides, strict=True))):
        count, rest = -(-length // side), iter(parts)
        parts = [list(itertools.islice(rest, count)) for _ in range(len(parts) // count)]
    return da.block(parts[0])
