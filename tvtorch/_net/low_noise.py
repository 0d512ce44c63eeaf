"""At very low noise, the mean of three restorations.

There the network for one kernel can fall behind TV, above all on fine texture, which its corrector
takes for the error of a kernel. The three err in different ways, so their mean is safer than each.
"""

from collections.abc import Callable

from torch import Tensor

from tvtorch._tensors import is_capturing, readable

# Relative to the contrast: the mean serves in full below the first noise, and fades by the second.
_QUIET, _USUAL = 0.005, 0.007


def steadied(x: Tensor, sigma: Tensor, others: Callable[[], tuple[Tensor, Tensor]]) -> Tensor:
    """This reads one value on the host. Where that cannot be, as in an export, ``x`` stays."""
    share = ((_USUAL - sigma) / (_USUAL - _QUIET)).clamp(0, 1)
    if not readable(share) or is_capturing(share) or not share.any():
        return x
    return x.lerp((x + sum(others())) / 3, share)
