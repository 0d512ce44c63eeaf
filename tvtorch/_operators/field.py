"""A blur that may vary, as kernels at even steps across an image and on into its margin."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tvtorch._operators.base import Linear, Map, adjoint_of
from tvtorch._operators.boundary import pad_to
from tvtorch._operators.frame import Frame
from tvtorch._operators.patches import Patches, Tents
from tvtorch._operators.spectra import fast_length, power, transfer
from tvtorch._tensors import like

# So many kernels along each side stand for all.
_SAMPLES = 4


class KernelField(NamedTuple):
    """Each pixel is blurred by a bilinear blend of the nearest kernels, as by `GridBlur`.

    Attributes:
        kernels: ``(B or 1, C or 1, rows, columns, h, w)``, each of sum 1.
        first: The place of the first kernel, down and across, in pixels of the image.
        pitch: The distance between kernels.
        exact: The operator on the image, if the kernels are only samples of it.
    """

    kernels: Tensor
    first: tuple[float, ...] = (0.0, 0.0)
    pitch: tuple[float, ...] = (1.0, 1.0)
    exact: Map | None = None

    @classmethod
    def uniform(cls, kernel: Tensor) -> "KernelField":
        return cls(kernel[:, :, None, None])

    @classmethod
    def on_cells(cls, kernels: Tensor, sides: Sequence[int]) -> "KernelField":
        """With kernels at the centres of equal cells of an image."""
        pitch = tuple(side / count for side, count in zip(sides, kernels.shape[2:4], strict=True))
        return cls(kernels, tuple((step - 1) / 2 for step in pitch), pitch)

    @property
    def varies(self) -> bool:
        return self.kernels.shape[2:4].numel() > 1 or self.exact is not None

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernels.shape[-2:])

    def each(self, count: int) -> list["KernelField"]:
        """That of each image of a batch."""
        kernels = self.kernels.expand(count, -1, -1, -1, -1, -1)
        return [self._replace(kernels=own) for own in kernels.split(1)]

    def middle(self) -> Tensor:
        """The kernel there, as ``(B or 1, C or 1, h, w)``."""
        return self.kernels[:, :, self.kernels.shape[2] // 2, self.kernels.shape[3] // 2]

    def samples(self) -> Tensor:
        """Kernels from all over, as ``(B or 1, C or 1, count, h, w)``."""
        rows, columns = (
            slice(n // _SAMPLES // 2, None, -(-n // _SAMPLES)) for n in self.kernels.shape[2:4]
        )
        return self.kernels[:, :, rows, columns].flatten(2, 3)

    def peak(self) -> Tensor:
        """The mean sum of a kernel's squares, as ``(B or 1, C or 1)``. It is 1 for no blur."""
        return self.samples().square().sum((-2, -1)).mean(2)

    def spread(self) -> Tensor:
        """Likewise, a kernel's variance, in square pixels."""
        samples = self.samples()
        return (_variance(samples.sum(-1)) + _variance(samples.sum(-2))).mean(2)

    def power(self, shape: tuple[int, ...]) -> Tensor:
        """The mean of ``|K|²`` on a frame."""
        return power(transfer(self.samples(), shape)).mean(2)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "KernelField":
        """With this function of each kernel, which takes them as ``(N, 1, h, w)``."""
        kernels = function(self.kernels.reshape(-1, 1, *self.taps))
        return self._replace(
            kernels=kernels.view(*self.kernels.shape[:4], *kernels.shape[2:]), exact=None
        )

    def within(self, window: Sequence[range]) -> "KernelField":
        """The kernels that reach a part of the image."""
        kernels, firsts = self.kernels, []
        for axis, span, first, pitch in zip((2, 3), window, self.first, self.pitch, strict=True):
            low, high = (
                min(max(rounded((place - first) / pitch), 0), kernels.shape[axis] - 1)
                for rounded, place in ((math.floor, span[0]), (math.ceil, span[-1]))
            )
            kernels = kernels.narrow(axis, low, high - low + 1)
            firsts.append(first + low * pitch - span[0])
        return KernelField(kernels, tuple(firsts), self.pitch)

    def cut(self, tile: Any) -> "KernelField":
        """For a `Tile` of ``(B, C, H, W)``."""
        exact, window = self.exact, tile.window(2)
        field = self._replace(
            kernels=tile.cut(self.kernels.flatten(3), 1).unflatten(3, self.kernels.shape[3:])
        ).within(window)
        if exact is None:
            return field
        sides, origin = tuple(tile.shape[-2:]), tuple(span.start for span in window)
        return field._replace(exact=lambda x: tile.cut(exact(pad_to(x, sides, origin))))

    def mirrored(self, sides: Sequence[int]) -> "KernelField":
        """For ``image.flip(-2, -1).mT``."""
        axes = zip(sides, self.first, self.pitch, self.kernels.shape[2:4], strict=True)
        firsts = [side - 1 - first - (count - 1) * pitch for side, first, pitch, count in axes]
        kernels = self.kernels.flip(2, 3, 4, 5).transpose(2, 3).mT
        return KernelField(kernels, tuple(firsts[::-1]), self.pitch[::-1])

    def halved(self) -> "KernelField":
        """For the image on pixels that are twice as wide. Each tap goes to its two nearest."""

        def tents(side: int) -> Tensor:
            reach, device = (side // 2 + 1) // 2, self.kernels.device
            old = torch.arange(side, device=device) - side // 2
            new = torch.arange(-reach, reach + 1, device=device)
            return (1 - like(2 * new[:, None] - old, self.kernels).abs() / 2).clamp_min(0)

        down, across = map(tents, self.taps)
        firsts = tuple((first - 0.5) / 2 for first in self.first)
        return KernelField(down @ self.kernels @ across.T, firsts, tuple(p / 2 for p in self.pitch))

    def patches(self, frame: Frame) -> Patches:
        """The blur on a periodic frame."""
        kernels = self.kernels[0, 0] if self.kernels.shape[:2].numel() == 1 else self.kernels
        down, across = (self._tents(axis, frame) for axis in range(2))
        return Patches(kernels, down, across, "periodic")

    def completed(self, sampled: Linear, frame: Frame, x: Tensor) -> Linear:
        """The samples' blur on a frame, with the exact one wherever that sees only the image."""
        if self.exact is None:
            return sampled
        exact, adjoint = self.exact, adjoint_of(self.exact, frame.crop(x))
        rim = [side // 2 for side in self.taps]
        inner = tuple(
            max(side - 2 * reach, 0) for side, reach in zip(frame.image, rim, strict=True)
        )
        origin = tuple(at + reach for at, reach in zip(frame.origin, rim, strict=True))
        inside = pad_to(x.new_ones(inner), frame.shape, origin)
        return Linear(
            lambda x: sampled(x).lerp(frame.place(exact(frame.crop(x))), inside),
            lambda y: (
                sampled.adjoint(y - y * inside) + frame.place(adjoint(frame.crop(y * inside)))
            ),
            sampled.power,
        )

    def _tents(self, axis: int, frame: Frame) -> Tents:
        length, count, taps = frame.shape[axis], self.kernels.shape[2 + axis], self.taps[axis]
        first, pitch = self.first[axis] + frame.origin[axis], self.pitch[axis]
        centres = [min(max(math.ceil(first + i * pitch), 0), length) for i in range(count)]
        starts, stops = [0, *centres[:-1]], [*centres[1:], length]
        span = max(stop - start for start, stop in zip(starts, stops, strict=True))
        device = self.kernels.device
        cells, offsets = (
            torch.arange(n, device=device) for n in (count, fast_length(span + taps - 1))
        )
        positions = torch.tensor(starts, device=device)[:, None] - (taps - 1) // 2 + offsets
        in_cells = ((like(positions, self.kernels) - first) / pitch).clamp(0, count - 1)
        weights = (1 - (in_cells - cells[:, None]).abs()).clamp_min(0)
        return Tents(length, cells, positions, weights * ((positions >= 0) & (positions < length)))


def _variance(profiles: Tensor) -> Tensor:
    places = like(torch.arange(profiles.shape[-1], device=profiles.device), profiles)
    return profiles @ places.square() - (profiles @ places).square()
