"""The tiles in which a large photograph is judged and restored."""

from collections.abc import Sequence

_SIDE, _BLURS = 1024, 10


def usual_tile(shape: Sequence[int], taps: Sequence[int]) -> int:
    """Its greatest side. An image with no more pixels than a tile stays whole, in any shape."""
    side, (height, width) = max(_SIDE, _BLURS * max(taps)), shape[-2:]
    return max(height, width) if height * width <= side**2 else side
