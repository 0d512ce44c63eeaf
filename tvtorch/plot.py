"""Pictures for notebooks. This needs matplotlib, from the ``plot`` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from tvtorch._admm.monitor import Info
from tvtorch._tensors import as_tensor

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle
except ImportError as error:
    raise ImportError("tvtorch.plot needs matplotlib. Install it with pip.") from error

__all__ = ["compare", "convergence", "deblurred"]


def compare(
    images: Mapping[str, Any],
    *,
    reference: Any = None,
    zoom: tuple[int, int, int] | None = None,
    bounds: tuple[float, float] | None = None,
) -> Figure:
    """Show images side by side, on one scale of brightness.

    Args:
        images: Titles and images, each ``(H, W)``, ``(3, H, W)`` or ``(H, W, 3)``.
        reference: The true image. If given, it comes last, and the titles have the PSNR.
        zoom: ``(top, left, side)`` of a square to enlarge in a second row.
        bounds: The values for black and white, whose distance is the peak of the PSNR. By default
            they are the range of the reference, or else of the first image.

    Examples:
        >>> sharp = torch.rand(32, 32)
        >>> figure = tvtorch.plot.compare({"noisy": sharp + 0.1}, reference=sharp, zoom=(4, 4, 8))
        >>> len(figure.axes)
        4
    """
    if not images:
        raise ValueError("images is empty. Give a dict of titles and images.")
    panels = [(title, _displayable(image)) for title, image in images.items()]
    truth = None if reference is None else _displayable(reference)
    first = panels[0][1] if truth is None else truth
    low, high = bounds or (float(first.min()), float(first.max()))
    span = high - low or 1.0
    if truth is not None:
        errors = [np.mean((image.clip(low, high) - truth) ** 2) / span**2 for _, image in panels]
        panels = [
            (f"{title}, {-10 * np.log10(max(error, 1e-20)):.2f} dB", image)
            for (title, image), error in zip(panels, errors, strict=True)
        ] + [("reference", truth)]

    heights = [first.shape[0] / first.shape[1]] + ([] if zoom is None else [1])
    figure, axes = pyplot.subplots(
        len(heights),
        len(panels),
        figsize=(3.2 * len(panels), 3.2 * sum(heights) + 0.4),
        height_ratios=heights,
        squeeze=False,
        layout="constrained",
    )
    for column, (title, image) in zip(axes.T, panels, strict=True):
        shown = ((image - low) / span).clip(0, 1)
        column[0].set_title(title)
        column[0].imshow(shown, cmap="gray", vmin=0, vmax=1)
        if zoom is not None:
            top, left, side = zoom
            column[0].add_patch(
                Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="C1")
            )
            detail = shown[top : top + side, left : left + side]
            column[1].imshow(detail, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        for panel in column:
            panel.set_axis_off()
    return figure


def deblurred(photograph: Any, result: Any, info: Info) -> Figure:
    """Show a photograph, its kernel, and what `tvtorch.deblur` made of it.

    Args:
        photograph: One image, as in `compare`.
        result: The restored image.
        info: What ``return_info=True`` gave.

    Examples:
        >>> photo = torch.rand(3, 40, 40)
        >>> result, info = tvtorch.deblur(photo, tvtorch.kernels.disk(2), return_info=True)
        >>> len(tvtorch.plot.deblurred(photo, result, info).axes)
        3
    """
    if info.kernel is None:
        raise ValueError("info has no kernel. Give that of deblur, with a kernel or with no blur.")
    before, kernel, after = map(_displayable, (photograph, info.kernel, result))
    title = f"kernel, {kernel.shape[0]} × {kernel.shape[1]}"
    title += "" if info.confidence is None else f"\nconfidence {float(info.confidence):.2f}"
    figure, axes = pyplot.subplots(
        1,
        3,
        figsize=(11, 4.5 * before.shape[0] / before.shape[1] + 0.4),
        width_ratios=(3, 1, 3),
        layout="constrained",
    )
    white = float(before.max()) or 1.0
    panels = {"photograph": before / white, title: kernel / kernel.max(), "result": after / white}
    for panel, (name, image) in zip(axes, panels.items(), strict=True):
        panel.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        panel.set_title(name)
        panel.set_axis_off()
    return figure


def convergence(infos: Info | Mapping[str, Info]) -> Figure:
    """Plot the residual against the iteration. For a batch, it is the greatest.

    Args:
        infos: What ``return_info=True`` gave, or a dict of labels and such.

    Examples:
        >>> _, info = tvtorch.denoise(torch.rand(32, 32), return_info=True)
        >>> tvtorch.plot.convergence(info).axes[0].get_yscale()
        'log'
    """
    figure, axes = pyplot.subplots(figsize=(5.5, 3.5), layout="constrained")
    for label, info in ({None: infos} if isinstance(infos, Info) else infos).items():
        worst = info.residuals.reshape(info.iterations, -1).amax(1).cpu()
        axes.semilogy(range(1, info.iterations + 1), worst, label=label)
    axes.set(xlabel="iteration", ylabel="residual")
    if not isinstance(infos, Info):
        axes.legend()
    return figure


def _displayable(image: Any) -> np.ndarray[Any, Any]:
    tensor = as_tensor(image, "image").detach().to("cpu", torch.float32)
    while tensor.ndim > 2 and len(tensor) == 1:
        tensor = tensor[0]
    if tensor.ndim == 3 and len(tensor) == 3:
        return tensor.permute(1, 2, 0).numpy()
    if tensor.ndim == 2 or (tensor.ndim == 3 and tensor.shape[-1] == 3):
        return tensor.numpy()
    raise ValueError(f"An image has shape {tuple(tensor.shape)}. Give one grey or RGB picture.")
