"""Terms on the fused kernels. Each stands in for its plain form, and mixes freely with those."""

import torch
from torch import Tensor

from tvtorch._admm.loop import State
from tvtorch._admm.terms.plain import Pointwise, TotalVariation
from tvtorch._backends import choice, ops
from tvtorch._backends.planes import Planes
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
        rows = _rows(threshold, self.planes.shape, len(self.planes.sides))
        return rows.expand(self.planes.stack[0], *rows.shape[1:]).contiguous()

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


class FusedPointwise(Pointwise):
    """A data term or a box, in inference. Its state is ``q`` and the rhs, updated in place."""

    def __init__(self, frame: Tensor, kind: str, *coefficients: Tensor) -> None:
        self.kind, self.batch = kind, frame.shape[:-2]
        self.coefficients = [_rows(value, frame.shape, 2) for value in coefficients]

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        q, rhs = (v.clone(memory_format=torch.contiguous_format) for v in (saved[0], rhs))
        return (q, rhs), rhs

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        images = [image.reshape(-1, *gx.shape[-2:]) for image in (gx, *state)]
        rates = relaxation.expand(*self.batch, 1, 1).reshape(-1)
        step = choice.kernels(choice.POINTWISE).pointwise_step
        step(*images, self.coefficients, rates, self.kind)
        return state, state[1]


class FusedNorm(TotalVariation):
    """Any differences, in inference. It updates ``q``, ``2z - q`` and the rhs in place."""

    def __init__(self, differences: Differences, threshold: Tensor, kind: str) -> None:
        super().__init__(differences, threshold, kind)
        frame, ndim, coupled = differences.frame, differences.ndim, kind == "color"
        self.batch = frame.shape[: frame.ndim - ndim - coupled]
        volume = (1,) * (3 - ndim) + differences.shape
        self.shape = self.batch.numel(), frame.shape[-ndim - 1] if coupled else 1, *volume
        levels = _rows(threshold, frame.shape, ndim + coupled)
        self.levels = levels.view(len(levels), *[1] * (3 - ndim), *levels.shape[-ndim:])
        stencils, flat = differences.stencils(), (0,) * (3 - ndim)
        taps = [(n, *flat, *offsets) for n, stencil in enumerate(stencils) for offsets in stencil]
        limits = [[(0, 1)] * (3 - ndim) + differences.penalised_range(s) for s in stencils]
        weights = frame.new_tensor([weight for stencil in stencils for weight in stencil.values()])
        self.tables = torch.tensor(taps, device="cpu"), weights, torch.tensor(limits, device="cpu")

    def start(self, gx: Tensor) -> tuple[State, Tensor]:
        shape = *self.shape[:-1], len(self.tables[2]), self.shape[-1]
        rhs = gx.new_zeros(self.shape)
        return (gx.new_zeros(shape), gx.new_zeros(shape), rhs), rhs.view(gx.shape)

    def field(self, state: State) -> Tensor:
        return state[0].movedim(-2, 0).view(-1, *self.differences.frame.shape)

    def resumed(self, saved: State, rhs: Tensor) -> tuple[State, Tensor]:
        fields = saved[0], 2 * self.shrink(*saved) - saved[0]
        laid = [
            *(v.reshape(-1, *self.shape).movedim(0, -2) for v in fields),
            rhs.reshape(self.shape),
        ]
        state = tuple(v.clone(memory_format=torch.contiguous_format) for v in laid)
        return state, state[2].view(rhs.shape)

    def update(self, gx: Tensor, state: State, relaxation: Tensor) -> tuple[State, Tensor]:
        rates = relaxation.expand(*self.batch, *[1] * (gx.ndim - len(self.batch))).reshape(-1)
        flags = self.kind != "anisotropic", self.differences.closed
        step = choice.kernels(choice.STENCIL).stencil_step
        step(gx.reshape(self.shape), state, self.levels, rates, self.tables, *flags)
        return state, state[2].view(gx.shape)


def _rows(value: Tensor, shape: torch.Size, ndim: int) -> Tensor:
    """A coefficient in whole rows, with one axis for the batch. Its other axes may stay 1."""
    value = value.reshape(*[1] * (len(shape) - value.ndim), *value.shape)
    batch = shape[:-ndim] if value.shape[:-ndim].numel() > 1 else value.shape[:-ndim]
    value = value.expand(*batch, *value.shape[-ndim:-1], shape[-1])
    return value.reshape(-1, *value.shape[-ndim:]).contiguous()
