"""The residual of an iteration on the CPU, as `_admm.movement` defines it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.runtime import Array, compiled
from tvtorch._backends.cpu.threads import parallel


class RelativeChange:
    """For so many images. ``previous``, which is contiguous, gets the parts of each call."""

    def __init__(self, x: Tensor, previous: Sequence[Tensor], images: int) -> None:
        first, *rest = (array.reshape(-1, array.shape[-1]) for array in arrays(x, *previous))
        self.shapes, self.olds = [array.shape for array in (first, *rest)], [first[:0], *rest]
        longest = max(rows for rows, _ in self.shapes) // images
        self.sums = np.zeros((len(self.olds), images, longest), first.dtype)
        self.tiny = float(np.finfo(first.dtype).tiny) ** 0.5

    def __call__(self, x: Tensor, parts: Sequence[Tensor]) -> Tensor:
        jobs = zip(arrays(x, *parts), self.shapes, self.olds, self.sums, strict=True)
        for new, shape, old, sums in jobs:
            parallel(_squared_change, shape[0], new.size, new.reshape(shape), old, sums)
        result = np.empty(self.sums.shape[1], self.sums.dtype)
        _ratios(self.sums, self.tiny, result)
        return torch.from_numpy(result)


def warm_up(dtype: torch.dtype) -> None:
    image = torch.ones(2, 16, dtype=dtype, device="cpu")
    RelativeChange(image, [image], 2)(image, [image])


@compiled
def _squared_change(start: int, stop: int, new: Array, old: Array, sums: Array, _: Array) -> None:
    """For a range of rows. An ``old`` with no rows is 0."""
    for i in range(start, stop):
        now, total = new[i], new.dtype.type(0)
        if len(old):
            last = old[i]
            for j in range(len(now)):
                total += (now[j] - last[j]) * (now[j] - last[j])
                last[j] = now[j]
        else:
            for j in range(len(now)):
                total += now[j] * now[j]
        image, row = divmod(i, len(new) // len(sums))
        sums[image, row] = total


@compiled
def _ratios(sums: Array, tiny: float, result: Array) -> None:
    for image in range(len(result)):
        size = moved = 0.0
        for row in range(sums.shape[2]):
            size += sums[0, image, row]
            for part in range(1, len(sums)):
                moved += sums[part, image, row]
        size += 1e-6 * moved
        result[image] = math.sqrt(moved / size) if size > tiny else 0
