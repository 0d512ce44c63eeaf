"""torchvision v2 transforms.

They act on images and videos, as tensors or PIL images, and keep their type and dtype: integers are
rounded and clipped. Masks, boxes, key points and labels pass through.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from tvtorch import kernels
from tvtorch._compat.rules import UNSTATED
from tvtorch._inputs.blur import held
from tvtorch._inputs.containers import Container
from tvtorch._operators.base import Operator
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.grid import GridBlur
from tvtorch._photo import camera
from tvtorch._photo.tone import to_linear
from tvtorch._tensors import check_range, like
from tvtorch._tv.functions import deconvolve, denoise
from tvtorch._tv.rules import VERSION, functions_as_of

__all__ = ["Deconvolve", "Denoise", "RandomBlur", "RandomCamera"]

# Over the longer side, as a phone's main camera has it.
_FOCAL_LENGTH = 0.8


def _is_plain_image(value: Any) -> bool:
    return (
        isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor) and value.ndim > 1
    )


class _ImageTransform(v2.Transform):
    _transformed_types = (PIL.Image.Image, tv_tensors.Image, tv_tensors.Video, _is_plain_image)

    def _on_pixels(self, image: Any, function: Callable[[Tensor], Tensor]) -> Any:
        if isinstance(image, PIL.Image.Image):
            container = Container(image, None, 2)
            return container.wrap(function(container.tensor))
        result = function(image.as_subclass(Tensor))
        if not image.is_floating_point():
            limits = torch.iinfo(image.dtype)
            wide = result.double() if image.itemsize > 2 else result  # Not every device has it.
            result = wide.round().clamp(limits.min, limits.max)
        result = result.to(image.dtype)
        return (
            tv_tensors.wrap(result, like=image)
            if isinstance(image, tv_tensors.TVTensor)
            else result
        )


class _Restoration(_ImageTransform):
    """It keeps the automatic rules that it was made under, as a layer does."""

    _rules = UNSTATED

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options, self._rules = options, VERSION

    def _restored(self, image: Any, solve: Callable[..., Tensor]) -> Any:
        with functions_as_of(self._rules):
            return self._on_pixels(image, lambda x: solve(x, **self.options))


class Deconvolve(_Restoration):
    """`tvtorch.deconvolve`, with a kernel or an operator and any of its options.

    Examples:
        >>> sharpen = tvtorch.transforms.Deconvolve(tvtorch.kernels.disk(2), iterations=10)
        >>> sharpen(torch.randint(256, (3, 32, 32), dtype=torch.uint8)).dtype
        torch.uint8
    """

    def __init__(self, blur: Any, **options: Any) -> None:
        super().__init__(options)
        self.blur = held(blur, options.get("ndim"))

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return self._restored(inpt, partial(deconvolve, blur=self.blur))


class Denoise(_Restoration):
    """`tvtorch.denoise`, with any of its options.

    Examples:
        >>> tvtorch.transforms.Denoise(tv="color")(torch.rand(3, 32, 32)).shape
        torch.Size([3, 32, 32])
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return self._restored(inpt, denoise)


class RandomBlur(_ImageTransform):
    """Camera shake or defocus, and then Gaussian noise, drawn from torch's generator.

    All images of one call get the same kernel. Each range is ``(least, most)``, or one number.

    Args:
        shake: The side of the shake kernel, or None for no shake.
        defocus: The radius of the disk, or None for no defocus.
        noise_std: The noise level, as a share of the full range: 1 for floats, 255 for uint8.

    Examples:
        >>> degrade = tvtorch.transforms.RandomBlur(shake=(5, 11), noise_std=0.01)
        >>> degrade(torch.rand(3, 32, 32)).shape
        torch.Size([3, 32, 32])
    """

    def __init__(
        self,
        *,
        shake: tuple[int, int] | int | None = (7, 21),
        defocus: tuple[float, float] | float | None = (1.0, 4.0),
        noise_std: tuple[float, float] | float = (0.0, 0.02),
    ) -> None:
        super().__init__()
        self.shake = None if shake is None else _range("shake", shake, zero=False)
        self.defocus = None if defocus is None else _range("defocus", defocus, zero=False)
        self.noise_std = _range("noise_std", noise_std, zero=True)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        kernel = torch.ones(1, 1)
        if self.shake and (not self.defocus or torch.rand(()) < 0.5):
            kernel = kernels.random_shake(round(_uniform(self.shake)))
        elif self.defocus:
            kernel = kernels.disk(_uniform(self.defocus))
        return {"kernel": kernel, "noise_std": _uniform(self.noise_std)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        def degrade(x: Tensor) -> Tensor:
            peak = 1 if x.is_floating_point() else torch.iinfo(x.dtype).max
            blurred = Convolution(params["kernel"], "reflect")(like(x, x))
            return blurred + params["noise_std"] * peak * torch.randn_like(blurred)

        return self._on_pixels(inpt, degrade)


class RandomCamera(RandomBlur):
    """What a camera does: blur in linear light, photon noise, clipping, sRGB and JPEG.

    It makes the pairs that `tvtorch.deblur` restores, from sRGB images. ``shake`` and ``defocus``
    are those of `RandomBlur`.

    Args:
        photons: How many a pixel holds at white. Fewer give more noise.
        highlights: How many times as bright as white the image's white pixels really were. They
            then leave clipped trails, as lamps do.
        quality: JPEG's, or None for 8 bits with no compression.
        roll: By how many degrees the camera also turns about its lens's axis while it shakes.
            The blur then varies across the frame, as `tvtorch.GridBlur.shake` has it.

    Examples:
        >>> degrade = tvtorch.transforms.RandomCamera(shake=(5, 11), quality=(60, 95))
        >>> degrade(torch.randint(256, (3, 32, 32), dtype=torch.uint8)).dtype
        torch.uint8
    """

    roll: tuple[float, float] | None = None  # Older pickles have none.

    def __init__(
        self,
        *,
        shake: tuple[int, int] | int | None = (7, 21),
        defocus: tuple[float, float] | float | None = (1.0, 4.0),
        photons: tuple[float, float] | float = (2000, 50_000),
        highlights: tuple[float, float] | float = (1.0, 4.0),
        quality: tuple[int, int] | int | None = (60, 98),
        roll: tuple[float, float] | float | None = None,
    ) -> None:
        super().__init__(shake=shake, defocus=defocus, noise_std=0)
        self.photons = _range("photons", photons, zero=False)
        self.highlights = _range("highlights", highlights, zero=False)
        self.quality = None if quality is None else _range("quality", quality, zero=False)
        self.roll = None if roll is None else _range("roll", roll, zero=True)
        if self.roll and not self.shake:
            raise ValueError("roll is a part of the shake, and shake is None. Give both.")
        if self.quality and self.quality[1] > 100:
            raise ValueError(f"quality is {quality!r}. Give values from 1 to 100.")

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        params = super().make_params(flat_inputs)
        if self.roll and self.shake and (not self.defocus or torch.rand(()) < 0.5):
            # A smooth path: its first two coordinates are in pixels, and its third in radians.
            times, harmonics = torch.linspace(0, torch.pi, 128)[:, None, None], torch.arange(1, 9)
            waves = torch.cos(times * harmonics + 2 * torch.pi * torch.rand(3, 8))
            path = (waves * torch.randn(3, 8) / harmonics**1.8).sum(-1)
            spans = [_uniform(self.shake) - 1] * 2 + [math.radians(_uniform(self.roll))]
            path = (path - path.mean(0)) / (path.amax(0) - path.amin(0))
            params["path"] = path * torch.tensor(spans)
        elif self.roll and self.defocus:
            params["kernel"] = kernels.disk(_uniform(self.defocus))
        return params | {
            "photons": _uniform(self.photons),
            "highlights": _uniform(self.highlights),
            "quality": self.quality and round(_uniform(self.quality)),
        }

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        def degrade(x: Tensor) -> Tensor:
            peak = 1 if x.is_floating_point() else torch.iinfo(x.dtype).max
            light = to_linear(like(x if x.ndim > 2 else x[None], x) / peak)
            light = light * (1 + (params["highlights"] - 1) * (20 * light - 19).clamp(0, 1))
            blur: Operator = Convolution(params["kernel"], "reflect")
            if "path" in params:
                focal_length = _FOCAL_LENGTH * max(x.shape[-2:])
                angles = params["path"] / torch.tensor([focal_length, focal_length, 1])
                blur = GridBlur.shake(angles, x.shape[-2:], focal_length)
            blurred = blur(light)
            values = camera.compressed(
                camera.exposed(blurred, params["photons"]), params["quality"]
            )
            return peak * values.reshape(x.shape)

        return self._on_pixels(inpt, degrade)


def _range(name: str, value: Any, zero: bool) -> tuple[float, float]:
    ends = np.atleast_1d(value).tolist()
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"{name} is {value!r}. Give a number, or (least, most).")
    for end in ends:
        check_range(name, end, zero=zero)
    return ends[0], ends[-1]


def _uniform(ends: tuple[float, float]) -> float:
    return ends[0] + (ends[1] - ends[0]) * float(torch.rand(()))
