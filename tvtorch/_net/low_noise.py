"""At very low noise, the mean of three restorations.

There the network for one kernel can fall behind TV, above all on fine texture, which its corrector
takes for the error of a kernel. The three err in different ways, so their mean is safer than each.
"""

from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.monitor import LoopOptions
from tvtorch._inputs.blur import read_blur
from tvtorch._inputs.containers import Container
from tvtorch._net.any_camera import RULES, restore_any
from tvtorch._tensors import is_capturing, like, readable
from tvtorch._tv.accept import Call
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import rules_of
from tvtorch._tv.solver import restore
from tvtorch._tv.task import Given
from tvtorch._types import TileSize
from tvtorch.priors._norms import NORMS

# Relative to the contrast: the mean serves in full below the first noise, and fades by the second.
_QUIET, _USUAL = 0.005, 0.007
# Told far too low a noise level, the network for one kernel can diverge. It then ends this many
# times farther from TV than the other does.
_DIVERGED = 10


def steadied(
    net: Any,
    x: Tensor,
    sigma: Tensor,
    y: Tensor,
    kernel: Tensor,
    level: Tensor | None,
    tile: TileSize | None,
) -> Tensor:
    """This reads one value on the host. Where that cannot be, as in an export, ``x`` stays."""
    share = ((_USUAL - sigma) / (_USUAL - _QUIET)).clamp(0, 1)
    if not readable(share) or is_capturing(share) or not share.any():
        return x
    container, camera = Container(like(y, y), None, 2), read_blur(kernel, 2)
    options, given, rules = TVOptions(tile=tile), Given(None, level), rules_of(RULES)
    smooth = restore(
        Call(container, camera, NORMS["tv"], options, LoopOptions(), given, rules, False)
    )
    other = restore_any(net, None, container, camera, options, given, False)
    sound = _distance(x, smooth) <= _DIVERGED * _distance(other, smooth)  # NaN compares false.
    x = torch.where(sound | (share == 0), x, other)
    return x.lerp((x + smooth + other) / 3, share)


def _distance(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).detach().norm(dim=(-2, -1), keepdim=True)
