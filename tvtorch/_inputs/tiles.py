"""Cutting a batch into groups that stay in cache, and an image into overlapping tiles."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch._admm.monitor import shown
from tvtorch._operators.spectra import fast_length
from tvtorch._tensors import along, check_count

_PIXELS_PER_GROUP = 600_000
# Neighbouring tiles are blended over this many pixels on each side of their border.
_BLEND = 8
# A prior must not join the ends of an image, but should still smooth along them.
_AT_SEAM = 0.2


class Span(NamedTuple):
    """Along one axis, the stretch that a tile reads, which may wrap round, and its own part."""

    start: int
    stop: int
    own: tuple[int, int]
    blend: int = 0


class Tile(NamedTuple):
    spans: tuple[Span, ...]
    shape: Sequence[int]

    def cut(self, tensor: Tensor, axes: int | None = None) -> Tensor:
        """This tile of a tensor that broadcasts to the image, along all axes or the first few.

        A tensor with more axes than the image has frames on its first, and keeps them all.
        """
        if tensor.ndim < len(self.spans):
            tensor = tensor.reshape(*[1] * (len(self.spans) - tensor.ndim), *tensor.shape)
        for axis, span in enumerate(self.spans[:axes], -len(self.spans)):
            side = 1 if span[:2] == (0, self.shape[axis]) else tensor.shape[axis]
            if side > 1 and (span.start < 0 or span.stop > side):
                places = torch.arange(span.start, span.stop, device=tensor.device)
                tensor = tensor.index_select(axis, places % side)
            elif side > 1:
                tensor = tensor.narrow(axis, span.start, span.stop - span.start)
        return tensor

    def window(self, ndim: int) -> list[range]:
        """What it reads along the last axes."""
        return [range(span.start, span.stop) for span in self.spans[-ndim:]]

    def off_seam(self, tensor: Tensor, before: int, after: int) -> Tensor:
        """A cut tensor, lessened on so many pixels either side of where the image's ends meet."""
        for axis, (span, side) in enumerate(zip(self.spans, self.shape, strict=True)):
            if span.start < 0 or span.stop > side:
                places = torch.arange(span.start, span.stop, device=tensor.device) % side
                clear = (places >= after) & (places < side - before)
                tensor = tensor * along(torch.where(clear, 1, _AT_SEAM), axis - len(self.spans))
        return tensor

    def add(self, result: Tensor, part: Tensor) -> None:
        """Add the solved tile to the result, faded out where its neighbours fade in."""
        window = []
        for axis, (span, side) in enumerate(zip(self.spans, self.shape, strict=True)):
            first, stop = max(span.own[0] - span.blend, 0), min(span.own[1] + span.blend, side)
            part = part.narrow(axis, first - span.start, stop - first)
            window.append(slice(first, stop))
            if span.blend:
                centres = torch.arange(first, stop, dtype=part.dtype, device=part.device) + 0.5
                rise, fall = (((centres - at) / span.blend + 1).clamp(0, 2) / 2 for at in span.own)
                fade = rise if span.own[0] else torch.ones_like(rise)
                fade = fade - fall if span.own[1] < side else fade
                part = part * along(fade, axis - part.ndim)
        result[tuple(window)] += part


def tiles(
    shape: Sequence[int],
    taps: Sequence[int],
    tile: int | Sequence[int] | None,
    problem_ndim: int,
    *,
    group: bool,
    margin: int = 16,
    wrap: bool = False,
) -> list[Tile]:
    """Cover an image.

    Args:
        shape: The image's.
        taps: The kernel's sides, which set the overlap with ``margin``.
        tile: The side of a tile's own part, at most. None for no tiles.
        problem_ndim: How many last axes hold one problem.
        group: Whether to split the batch as well.
        margin: The overlap beyond the kernel's side.
        wrap: Whether the overlap goes round the image's ends.
    """
    spans = [[Span(0, side, (0, side))] for side in shape]
    if tile is None and (not group or math.prod(shape[:-problem_ndim]) == 1):
        return [Tile(tuple(options[0] for options in spans), shape)]
    if tile is not None:
        sides = tile if isinstance(tile, Sequence) else [tile] * len(taps)
        if len(sides) != len(taps):
            raise ValueError(
                f"tile has {len(sides)} sides for {len(taps)} axes. Give one for each."
            )
        for axis in range(-len(taps), 0):
            spans[axis] = _spans(shape[axis], sides[axis], taps[axis], margin, wrap)
    pixels = math.prod([options[0].stop for options in spans[-problem_ndim:]])
    for axis in reversed(range(len(shape) - problem_ndim if group else 0)):
        size = max(_PIXELS_PER_GROUP // pixels, 1)
        spans[axis] = [Span(*own, own) for own in _even_parts(shape[axis], size)]
        pixels *= shape[axis]
    return [Tile(choice, shape) for choice in itertools.product(*spans)]


def blended(
    parts: Sequence[Tile], solve: Callable[[Tile], Tensor], progress: bool = False
) -> Tensor:
    """Solve each tile, and put the image together."""
    result = None
    for tile in shown(parts, "tile", progress):
        x = solve(tile)
        if len(parts) == 1:
            return x
        result = x.new_zeros(tuple(tile.shape)) if result is None else result
        tile.add(result, x)
    assert result is not None, "tiles gives at least one"
    return result


def each_image(shape: Sequence[int], ndim: int) -> list[Tile]:
    """A tile for each image of a batch."""
    spans = [[Span(i, i + 1, (i, i + 1)) for i in range(side)] for side in shape[:-ndim]]
    spans += [[Span(0, side, (0, side))] for side in shape[-ndim:]]
    return [Tile(choice, shape) for choice in itertools.product(*spans)]


def _even_parts(length: int, most: int) -> list[tuple[int, int]]:
    count = -(-length // most)
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]


def _spans(length: int, tile: int, taps: int, margin: int, wrap: bool) -> list[Span]:
    if length <= tile:
        return [Span(0, length, (0, length))]
    spans, (low, high) = [], (-length, 2 * length) if wrap else (0, length)
    for first, stop in _even_parts(length, tile):
        start, end = max(first - taps - margin, low), min(stop + taps + margin, high)
        # The frame is rounded up anyway, so that room may as well hold real pixels.
        spare = fast_length(end - start + taps - 1) - (end - start + taps - 1)
        spans.append(
            Span(max(start - spare // 2, low), min(end + spare // 2, high), (first, stop), _BLEND)
        )
    return spans


def check_tile(tile: int | Sequence[int] | None) -> None:
    if tile is not None:
        for side in tile if isinstance(tile, Sequence) else [tile]:
            check_count("tile", side)
