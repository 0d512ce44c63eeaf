"""At very low noise, the mean with TV, and then with the stages for other cameras too.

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
from tvtorch._net.fading import below
from tvtorch._tensors import is_capturing, like, readable
from tvtorch._tv.accept import Call
from tvtorch._tv.options import TVOptions
from tvtorch._tv.rules import rules_of
from tvtorch._tv.solver import restore
from tvtorch._tv.task import Given
from tvtorch._types import TileSize
from tvtorch.priors._norms import NORMS

# The noise levels, relative to the contrast, below which a mean serves in full and by which it has
# faded. The stages for other cameras are slow, so no photograph with 1% of noise takes them.
_WITH_TV, _WITH_BOTH, _SHARE_OF_TV = (0.006, 0.007), (0.004, 0.005), 0.25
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
    """This reads values on the host. Where that cannot be, as in an export, ``x`` stays."""
    share = below(sigma, *_WITH_TV)
    if not readable(share) or is_capturing(share) or not share.any():
        return x
    container, camera = Container(like(y, y), None, 2), read_blur(kernel, 2)
    options, given, rules = TVOptions(tile=tile), Given(None, level), rules_of(RULES)
    smooth = restore(
        Call(container, camera, NORMS["tv"], options, LoopOptions(), given, rules, False)
    )
    steady, share = x.lerp(smooth, _SHARE_OF_TV * share), below(sigma, *_WITH_BOTH)
    if not share.any():
        return steady
    other = restore_any(net, None, container, camera, options, given, False)
    sound = _distance(x, smooth) <= _DIVERGED * _distance(other, smooth)  # NaN compares false.
    x, steady = (torch.where(sound | (share == 0), image, other) for image in (x, steady))
    return steady.lerp((x + smooth + other) / 3, share)


def _distance(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).detach().norm(dim=(-2, -1), keepdim=True)
