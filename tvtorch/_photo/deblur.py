"""`deblur` and `estimate_kernel`."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import torch
from torch import Tensor

from tvtorch._admm.monitor import Info, LoopOptions
from tvtorch._backends import thrift
from tvtorch._inputs.tiles import check_tile
from tvtorch._operators.composite import as_operator
from tvtorch._operators.field import KernelField
from tvtorch._photo.accept import Photograph, accept
from tvtorch._photo.assessment import assessed, upheld
from tvtorch._photo.blind.support import in_one_window
from tvtorch._photo.local import field_of
from tvtorch._photo.outcome import outcomes
from tvtorch._photo.restore import METHODS, Restored, joined, restore
from tvtorch._photo.shot import Shot
from tvtorch._tensors import check_choice, check_count, full_precision, may_need_gradients
from tvtorch._types import (
    BlurLike,
    Encoding,
    ImageT,
    Method,
    NDArray,
    Scalar,
    TileSize,
)

if TYPE_CHECKING:
    import PIL.Image

# A pixel takes as long as so many iterations of TV.
_WORK = 500


class _EstimateKeywords(TypedDict, total=False):
    size: int | None
    encoding: Encoding
    saturation: float | None
    channel_axis: int | None


class _Keywords(_EstimateKeywords, total=False):
    method: Method
    noise_std: Scalar | None
    tile: TileSize | None
    progress: bool


@overload
def deblur(
    image: ImageT,
    blur: BlurLike | None = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Keywords],
) -> ImageT: ...
@overload
def deblur(
    image: ImageT,
    blur: BlurLike | None = None,
    *,
    return_info: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def deblur(
    image: ImageT, blur: BlurLike | None = None, *, return_info: bool, **options: Unpack[_Keywords]
) -> ImageT | tuple[ImageT, Info]: ...
def deblur(
    image: ImageT,
    blur: BlurLike | None = None,
    *,
    method: Method = "net",
    encoding: Encoding = "srgb",
    saturation: float | None = None,
    noise_std: Scalar | None = None,
    size: int | None = None,
    channel_axis: int | None = None,
    tile: TileSize | None = None,
    progress: bool = False,
    return_info: bool = False,
) -> ImageT | tuple[ImageT, Info]:
    """Restore a photograph, which a camera made as ``JPEG(encode(clip(k∗x + noise)))``.

    The result has the image's shape, units and device, and lies between black and white. It is
    differentiable in the image and in a blur that is given. An estimate counts as a constant. A
    region that the blur does not explain, such as a subject that is sharp, stays as it was.

    Args:
        image: ``(H, W)``, ``(3, H, W)`` or ``(..., C, H, W)``, as a tensor, a NumPy array or a PIL
            image. The result is of the same kind. The pixels that an array masks are ignored.
        blur: A kernel of shape ``(h, w)`` or ``(B or 1, C or 1, h, w)``, or an operator. By default
            it is estimated, as one kernel or as the turn of the camera, whichever is likelier.
            An image that would not gain by that comes back as it was, with a warning.
        method: ``"net"`` is the sharper. ``"tv"`` invents nothing.
        encoding: ``"srgb"``, as in a JPEG, or ``"linear"`` for values in proportion to the light.
        saturation: The level at which pixels clip. By default it is white: an integer type's
            greatest value, or 1.
        noise_std: The sensor's noise at the mean level, in the image's units. By default it is
            estimated. JPEG's error is found from the pixels, and added.
        size: The most that an estimated kernel may measure each way. By default that is 121, or
            more in a large photograph.
        channel_axis: The axis of the channels, if it is not before the rows.
        tile: The greatest side of a tile. By default a large image has tiles of about 1,024.
        progress: Show a progress bar.
        return_info: Return ``(x, info)``, with an `Info` that has the blur and the confidence.

    Examples:
        >>> sharp = torch.zeros(96, 96)
        >>> sharp[20:50, 30:70], sharp[60:80, 15:40] = 0.8, 0.5
        >>> kernel = tvtorch.kernels.motion(9, 30)
        >>> blurred = tvtorch.Convolution(kernel)(sharp) + 0.1
        >>> restored = tvtorch.deblur(blurred, kernel, encoding="linear") - 0.1
        >>> bool((restored - sharp).norm() < 0.3 * (blurred - 0.1 - sharp).norm())
        True
    """
    check_choice("method", method, METHODS)
    check_tile(tile)
    _check_size(size)
    if blur is not None and size is not None:
        raise ValueError("size bounds an estimate, and the blur is given. Leave one of them out.")
    photograph = accept(image, encoding, saturation, noise_std, channel_axis)
    container, shot = photograph.container, photograph.shot
    # An estimate amplifies rounding, so it would differ from call to call if its path did.
    work = math.inf if blur is None else _WORK * shot.image.numel()
    with container.recording(), full_precision(shot.image), thrift.job(work):
        solve = _restore_blind if blur is None else _restore_known
        restored, found = solve(photograph, size if blur is None else blur, method, tile, progress)
        x = photograph.unstacked(restored.values)
    if not return_info:
        return container.wrap(x)
    noise = photograph.per_image(shot.noise * photograph.unit)
    residuals = restored.residuals.reshape(-1, *noise.shape[:-3])
    return container.outcome(x, replace(LoopOptions().info(residuals, noise_std=noise), **found))


@overload
def estimate_kernel(image: Tensor, **options: Unpack[_EstimateKeywords]) -> Tensor: ...
@overload
def estimate_kernel(
    image: "NDArray | PIL.Image.Image", **options: Unpack[_EstimateKeywords]
) -> NDArray: ...
def estimate_kernel(
    image: Any,
    *,
    size: int | None = None,
    encoding: Encoding = "srgb",
    saturation: float | None = None,
    channel_axis: int | None = None,
) -> Tensor | NDArray:
    """Find the blur of a photograph: shake, motion, defocus or softness.

    The arguments are those of `deblur`. The same image always gives the same kernel. For one that
    is sharp, blank or beyond repair, that is a single pixel, and a warning says why.

    Returns:
        A centred kernel of sum 1, shared by the channels: ``(h, w)``, or ``(B, 1, h, w)`` for a
        batch. It is a tensor for a tensor, and otherwise an array.

    Examples:
        >>> blocks = torch.rand(1, 1, 8, 8, generator=torch.Generator().manual_seed(0))
        >>> sharp = torch.nn.functional.interpolate(blocks, 160)[0, 0]
        >>> blurred = tvtorch.Convolution(tvtorch.kernels.motion(9))(sharp)
        >>> kernel = tvtorch.estimate_kernel(blurred, encoding="linear")
        >>> kernel.shape[1] > kernel.shape[0]
        True
    """
    _check_size(size)
    photograph = accept(image, encoding, saturation, None, channel_axis)
    with torch.no_grad(), full_precision(photograph.shot.image), thrift.job(math.inf):
        found = [estimate for estimate, _ in outcomes(photograph.shot, size, False)]
    kernel = photograph.per_image(in_one_window([one.kernel for one in found]))
    return kernel if isinstance(image, Tensor) else kernel.numpy()


def _restore_known(
    photograph: Photograph, blur: Any, method: str, tile: TileSize | None, progress: bool
) -> tuple[Restored, dict[str, Any]]:
    kernel = photograph.kernel(blur)
    if kernel is not None:
        shown = photograph.per_image(kernel) if kernel.shape[1] == 1 else kernel
        field, found = KernelField.uniform(kernel), {"kernel": shown.detach()}
    else:
        field, found = field_of(as_operator(blur), photograph), {}
    shot = photograph.shot
    with _recording(shot, field.kernels):
        one = (upheld if getattr(blur, "_estimated", False) else assessed)(shot, field)
        return restore(one, method, tile, progress) if one else Restored.idle(shot), found


def _restore_blind(
    photograph: Photograph, size: Any, method: str, tile: TileSize | None, progress: bool
) -> tuple[Restored, dict[str, Any]]:
    shots, found, parts = photograph.shot, [], []
    with _recording(shots):
        for i, (estimate, one) in enumerate(outcomes(shots, size, True)):
            found.append(estimate)
            parts.append(
                restore(one, method, tile, progress) if one else Restored.idle(shots.image_at(i))
            )
    confidence = photograph.unit.new_tensor([one.confidence for one in found])
    blurs = tuple(one.blur() for one in found)
    return joined(parts), {
        "kernel": photograph.per_image(in_one_window([one.kernel for one in found])),
        "confidence": photograph.per_image(confidence.view(-1, 1, 1, 1)).squeeze(),
        "grids": tuple(
            None if one.grid is None else b for one, b in zip(found, blurs, strict=True)
        ),
        "blur": blurs if blurs[1:] else blurs[0],
    }


def _recording(shot: Shot, *others: Tensor) -> AbstractContextManager[Any]:
    """Where nothing needs a gradient, the steps that have no backward are faster."""
    tensors = [value for value in (*shot, *others) if isinstance(value, Tensor)]
    return nullcontext() if may_need_gradients(tensors) else torch.no_grad()


def _check_size(size: int | None) -> None:
    if size is not None:
        check_count("size", size)
        if size < 3:
            raise ValueError(f"size is {size}, which leaves no room for a blur. Give 3 or more.")
