"""Telling flat patterns with hard edges, which TV assumes, from photographs."""

from torch import Tensor

from tvtorch._tensors import divide, root

_MOST_PIXELS = 60_000
_CALMEST = 0.7


def ripple(image: Tensor) -> Tensor:
    """For ``(..., H, W)``, the share of the variation that lies in the calmest pixels."""
    slopes = _sorted_slopes(image)
    calm = slopes[..., : int(_CALMEST * slopes.shape[-1])]
    return divide(calm.sum(-1), slopes.sum(-1))[..., None, None]


def is_mostly_flat(image: Tensor) -> Tensor:
    """Whether those pixels are all far calmer than its edges."""
    slopes = _sorted_slopes(image)
    usual = slopes[..., int(_CALMEST * slopes.shape[-1]) :][..., :1]
    return (usual < 0.15 * slopes.square().mean(-1, keepdim=True).sqrt()).any(-1)[..., None, None]


def _sorted_slopes(image: Tensor) -> Tensor:
    step = max(round((image.shape[-2:].numel() / _MOST_PIXELS) ** 0.5), 1)
    here, right, below = (
        image[..., i : image.shape[-2] - 1 + i : step, j : image.shape[-1] - 1 + j : step]
        for i, j in ((0, 0), (0, 1), (1, 0))
    )
    return root((right - here).square() + (below - here).square()).flatten(-2).sort().values
