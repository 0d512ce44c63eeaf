"""Terms on the fused kernels. Each stands in for its plain form, and mixes freely with those."""

from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._admm.terms.plain import TotalVariation
from tvtorch._backends import ops
from tvtorch._backends.planes import Planes
from tvtorch._tensors import like


class FusedVariation(TotalVariation):
    """Its state is ``q``, in planes, and the threshold that gives ``z`` from it."""

    def __init__(self, planes: Planes, threshold: Tensor, kind: str) -> None:
        super().__init__(planes.differences, threshold, kind)
        self.planes = planes
        rows = threshold.shape[-2] if threshold.ndim > 1 else 1
        self.rows = threshold.expand(*planes.shape[:-2], rows, planes.shape[-1]).contiguous()
        self.rows = self.rows.view(-1, rows, planes.shape[-1])
        self.extent = list(planes.differences.extent or [side + 1 for side in planes.shape[-2:]])

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        zero = like(0.0, gx)
        q = zero.expand(2, *self.planes.stack)
        return (q, self.rows), zero.expand(*gx.shape)

    def dual(self, state: State) -> Tensor:
        return super().dual((state[0].reshape(2, *self.planes.shape),))

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        planes, (q, old) = self.planes, state
        after, rhs = ops.call(
            "variation_step",
            planes.work,
            planes.stacked(gx),
            q,
            old,
            self.rows,
            planes.per_plane(relaxation),
            self.extent,
            self.kind == "isotropic",
            planes.stationary,
        )
        return (after, self.rows), rhs.view(*planes.shape)


class FusedGaussian:
    """Its state is ``q``."""

    def __init__(self, planes: Planes, y: Tensor, step_size: Tensor) -> None:
        self.planes, self.y = planes, planes.stacked(y).contiguous()
        self.share = planes.shared(step_size / (step_size + 1))

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        return (gx,), gx

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        planes = self.planes
        after, rhs = ops.call(
            "fidelity_step",
            planes.work,
            planes.stacked(gx),
            planes.stacked(state[0]),
            self.y,
            self.share,
            planes.per_plane(relaxation),
        )
        return (after.view(*planes.shape),), rhs.view(*planes.shape)
