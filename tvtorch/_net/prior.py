"""The learned term of the loop. Trained weights depend on its constants."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._backends import choice
from tvtorch._net.convolution import KERNELS
from tvtorch._operators.differences import Differences
from tvtorch._tensors import like

THRESHOLD = 0.05
OFFSET = 0.2

# From 4 input channels, the condition and the features so far: 3 channels and the new features.
Network = Callable[[Tensor, Tensor, State], tuple[Tensor, State]]


@dataclass
class Prior:
    """A term on ``D x``: soft shrinkage, gated and corrected by a network.

    Its state is the dual ``u``, followed by the features that one network hands to the next.
    """

    network: Network
    differences: Differences
    condition: Tensor
    unit: Tensor  # The size of the gradients that the noise can hide.
    seen: Tensor

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx.new_zeros(2, *gx.shape),), torch.zeros_like(gx)

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        inputs = self.observe(gx, state[0]).permute(0, 3, 1, 2)
        outputs, features = self.network(inputs, self.condition, state[1:])
        gate, offsets = like(outputs, gx).split([1, 2], 1)
        after, reflected = self.shrink(gx, state[0], gate.sigmoid(), offsets)
        return (after, *features), self.differences.adjoint(reflected)

    def observe(self, x: Tensor, u: Tensor) -> Tensor:
        """The network's inputs, as ``(B, H, W, 4)``."""
        D = self.differences
        scaled = [part / self.unit for part in (*D.counted(D(x)).unbind(), D.adjoint(u))]
        return torch.stack([*scaled, self.seen.expand(x.shape)], -1)[:, 0]

    def shrink(self, x: Tensor, u: Tensor, gate: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The new ``u``, and ``z - u``."""
        D = self.differences
        slopes, offsets = D(x), offsets.transpose(0, 1)[:, :, None]
        q = D.counted(slopes) + u
        share = THRESHOLD * (q.square().sum(0) + THRESHOLD**2).rsqrt() * gate
        after = D.counted((share * q).addcmul(offsets, OFFSET * self.unit))
        return after, (slopes + u).sub(after, alpha=2)


class FusedPrior(Prior):
    """The same on the fused CPU kernels, which have no backward."""

    def observe(self, x: Tensor, u: Tensor) -> Tensor:
        return choice.kernels(KERNELS).observe(x, u, self.unit, self.seen)

    def shrink(self, x: Tensor, u: Tensor, gate: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        step = OFFSET * self.unit
        return choice.kernels(KERNELS).shrink(x, u, gate, offsets, step, THRESHOLD)
