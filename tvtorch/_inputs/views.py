"""A camera's frames, brought to the pixels of the solution."""

from typing import Any

import torch
from torch import Tensor

from tvtorch._inputs.blur import Camera
from tvtorch._inputs.periodogram import spectral_noise
from tvtorch._inputs.statistics import Statistics, measure
from tvtorch._operators.composite import check_frames
from tvtorch._operators.filters import smoothed
from tvtorch._operators.kernel import fitted, padded_alike
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.sampling import check_one_channel
from tvtorch._tensors import cropped, last, like

# The spectrum's estimate of the noise is raised so much: a low gamma costs more than a high.
_LEEWAY = 1.05
# Blocks of noise alone are no steeper than the first of these, even where a sensor correlates it,
# which misleads the spectrum's estimate. Blocks as steep as the second hold some of the scene.
_FLAT, _STEEP = 2.5, 5.0
# Those hold for a crop of this side. A larger image has flatter blocks to choose from, so its
# blocks are doubted less, and beyond so many crops not at all, unless the kernel spreads all over.
_CROP, _MOST_CROPS = 96, 4
# The edge of a clipped part is not blurred, so the fit fails from this share of such pixels on.
_MOST_CLIPPED = 0.1
# A smaller image has too few frequencies for a fit.
_FEWEST_SIDE = 24


def solution_shape(camera: Camera, y: Tensor, start: tuple[int, ...] | None) -> tuple[int, ...]:
    """The sides are whole multiples of the data's, unless the blur or a start says otherwise."""
    ndim, view, shape = camera.ndim, camera.views[0], list(y.shape)
    if camera.dim is not None:
        check_frames(y, len(camera.views), camera.dim, ndim)
        del shape[camera.dim]
    if view.sampling.pattern:
        check_one_channel(y if camera.dim is None else y.select(camera.dim, 0), y)
        shape = [*shape[:-3], 3, *shape[-2:]]
    sides, factors = shape[-ndim:], view.sampling.factors
    wanted = view.blur.shape if isinstance(view.blur, KroneckerBlur) else start and start[-ndim:]
    if wanted and [-(-n // f) for n, f in zip(wanted, factors, strict=False)] == sides:
        return *shape[:-ndim], *wanted
    if isinstance(view.blur, KroneckerBlur) and max(factors) > 1:
        raise ValueError(
            f"The operator was built for images of size {wanted}, and the data have shape "
            f"{tuple(y.shape)}. Build one for {factors} times the data's sides."
        )
    return *shape[:-ndim], *[side * factor for side, factor in zip(sides, factors, strict=True)]


def fitted_kernels(camera: Camera, x: Tensor) -> Tensor:
    """The kernel, or each frame's on a first axis. A frame with no blur has a single tap."""
    ndim, kernels = camera.ndim, []
    for view in camera.views:
        kernel = view.blur if isinstance(view.blur, Tensor) else x.new_ones([1] * ndim)
        kernels.append(fitted(kernel, x, ndim))
    if camera.dim is None:
        return kernels[0]
    return torch.stack(torch.broadcast_tensors(*padded_alike(kernels, ndim)))


def frames_of(camera: Camera, values: Tensor) -> Tensor:
    """What has the data's number of axes, with the frames first, and with a mosaic's channel."""
    values = values[None] if camera.dim is None else values.movedim(camera.dim, 0)
    return values[:, None] if camera.views[0].sampling.pattern and values.ndim == 3 else values


def spread(camera: Camera, values: Tensor, y: Tensor, sides: tuple[int, ...]) -> Tensor:
    """What broadcasts to the data, at the samples' places in the solution, with 0 between."""
    frames = frames_of(
        camera, values.expand(*values.shape[: -camera.ndim], *y.shape[-camera.ndim :])
    )
    samplings = [view.sampling for view in camera.views]
    if samplings[0].density < 1 and len(set(samplings)) == 1:
        frames = samplings[0].spread(frames)
    elif samplings[0].density < 1:
        frames = torch.stack([s.spread(frames[i % len(frames)]) for i, s in enumerate(samplings)])
    return cropped(frames[0] if camera.dim is None else frames, sides)


def frame_statistics(
    camera: Camera, y: Tensor, weights: Tensor | None, noise: str, kernel: Tensor | None
) -> Statistics:
    """Each frame's, on a first axis. With the frames' kernel, Gaussian noise is fitted to it."""
    sampling, ndim = camera.views[0].sampling, camera.ndim
    phases = sampling.phases(frames_of(camera, y))
    if weights is not None:
        weights = sampling.phases(frames_of(camera, weights.expand(y.shape)))
    found = measure(phases, ndim, weights, noise, robust=True)
    if kernel is not None and noise == "gaussian":
        if sampling.pattern and kernel.ndim > 2:
            kernel = kernel.mean(-3, keepdim=True)
        found = with_spectral_noise(found, phases, weights, kernel, sampling.periods)
    return Statistics._make(value.mean(0) for value in found)


def with_spectral_noise(
    found: Statistics,
    image: Tensor,
    weights: Tensor | None,
    kernel: Tensor,
    periods: tuple[int, ...],
    as_crop: bool = False,
) -> Statistics:
    """Blocks take fine texture for noise, where the blur's spectrum can tell the two apart.

    With ``as_crop``, an image of any size is judged as a small one is.
    """
    ndim = len(periods)
    size = 1 if as_crop else max(image.shape[-ndim:].numel() / _CROP**2, 1)
    size = 1 if max(periods) > 1 or kernel.shape[-ndim:].numel() > size * _CROP**2 / 3 else size
    if min(image.shape[-2:][-ndim:]) < _FEWEST_SIDE or size > _MOST_CROPS:
        return found
    share: Tensor | float = 1.0
    if weights is not None:
        valid, image = like(weights > 0, image).expand(image.shape), like(image, image)
        near = smoothed(image - found.mean, [1.0] * ndim, valid)
        image, share = (
            image.where(valid > 0, near + found.mean),
            valid.mean(last(ndim), keepdim=True),
        )
        share = share.clamp_min(1e-3)
    noise = spectral_noise(image, kernel, periods) * _LEEWAY / share**0.5
    doubt = ((found.steepness / size - _FLAT) / (_STEEP - _FLAT)).clamp(0, 1)
    # Sampling folds the scene into the blocks' band, where it looks as flat as noise.
    doubt = (doubt if max(periods) == 1 else 1) * _unclipped(image, ndim)
    return found._replace(noise=found.noise.lerp(found.noise.minimum(noise), doubt))


def _unclipped(image: Tensor, ndim: int) -> Tensor:
    """From 1 to 0, as more pixels have the greatest or the least value."""
    every: Any = ..., *[slice(None, None, side // 48 + 1) for side in image.shape[-ndim:]]
    sample, axes = like(image.detach()[every], image), last(ndim)
    ends = (sample == sample.amax(axes, keepdim=True)) | (sample == sample.amin(axes, keepdim=True))
    return (2 - 2 * like(ends, image).mean(axes, keepdim=True) / _MOST_CLIPPED).clamp(0, 1)
