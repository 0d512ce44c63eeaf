"""Telling flat patterns with hard edges, which TV assumes, from photographs."""

from torch import Tensor

from tvtorch._tensors import divide, root

_MOST_PIXELS = 60_000
_CALMEST = 0.7


def likeness_to_steps(image: Tensor) -> Tensor:
    """For ``(..., H, W)``, 1 if it is flat but for edges one pixel wide, and 0 for a photograph."""
    slopes = _sorted_slopes(image)
    ripple = divide(slopes[..., : int(_CALMEST * slopes.shape[-1])].sum(-1), slopes.sum(-1))
    first, second = (_power_of_differences(image, order) for order in (1, 2))
    # A step has two second differences of its own height, and a softer edge has lower ones.
    softness = (divide(second, 2 * first) - 1).abs()
    return ((0.04 - ripple) / 0.01).minimum((0.035 - softness) / 0.02).clamp(0, 1)[..., None, None]


def is_mostly_flat(image: Tensor) -> Tensor:
    """Whether the calmest pixels of ``(..., H, W)`` are all far calmer than its edges."""
    slopes = _sorted_slopes(image)
    usual = slopes[..., int(_CALMEST * slopes.shape[-1]) :][..., :1]
    return (usual < 0.15 * slopes.square().mean(-1, keepdim=True).sqrt()).any(-1)[..., None, None]


def _power_of_differences(image: Tensor, order: int) -> Tensor:
    down, across = (image.diff(order, axis).square().sum((-2, -1)) for axis in (-2, -1))
    return down + across


def _sorted_slopes(image: Tensor) -> Tensor:
    step = max(round((image.shape[-2:].numel() / _MOST_PIXELS) ** 0.5), 1)
    here, right, below = (
        image[..., i : image.shape[-2] - 1 + i : step, j : image.shape[-1] - 1 + j : step]
        for i, j in ((0, 0), (0, 1), (1, 0))
    )
    return root((right - here).square() + (below - here).square()).flatten(-2).sort().values
