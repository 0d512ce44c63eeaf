"""Grey TV and Gaussian data as operators, which every device and the compiler have."""

from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._admm.terms.plain import Pointwise, TotalVariation
from tvtorch._backends import ops
from tvtorch._backends.planes import Planes, in_rows
from tvtorch._operators.differences import Differences
from tvtorch._tensors import like


class FusedVariation(TotalVariation):
    """Its state is ``q``, in planes, and the threshold that gives ``z`` from it."""

    def __init__(
        self, differences: Differences, planes: Planes, threshold: Tensor, kind: str
    ) -> None:
        super().__init__(differences, threshold, kind)
        self.planes = planes
        self.rows = self._per_plane(threshold)
        self.extent = list(differences.extent or [side + 1 for side in planes.sides])

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        zero = like(0.0, gx)
        q = zero.expand(len(self.extent), *self.planes.stack)
        return (q, self.rows), zero.expand(*gx.shape)

    def field(self, state: State) -> Tensor:
        return state[0].reshape(len(self.extent), *self.planes.shape)

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        q = saved[0].reshape(len(self.extent), *self.planes.stack)
        return (q, self._per_plane(saved[1])), rhs

    def _per_plane(self, threshold: Tensor) -> Tensor:
        rows = in_rows(threshold, self.planes.shape, len(self.planes.sides))
        count = self.planes.stack[0]
        return rows if len(rows) == count else rows.expand(count, *rows.shape[1:]).contiguous()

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


class FusedGaussian(Pointwise):
    """Its state is ``q``."""

    def __init__(self, planes: Planes, y: Tensor, step_size: Tensor) -> None:
        self.planes, self.y = planes, planes.stacked(y).contiguous()
        self.share = planes.shared(step_size / (step_size + 1))

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        return saved, rhs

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
