"""The learned iterations for any camera: the stages, and the refiner that branches off them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from tvtorch._admm.loop import Iterate, Solve, Split, Stage, finish, run
from tvtorch._net.color_prior import ColorPrior, Held, Refinement, View
from tvtorch._net.refiner import Refiner
from tvtorch._net.sensors import EachPlane, SensorNet
from tvtorch._tensors import like

# After each network, so many solves and data steps bring x near the fit to its output.
_SOLVES, _RELAXATION = 3, 1.6
# The refiner's share of the result. The stages err in other ways, so their share still helps.
_REFINED = 0.8


@dataclass
class Unrolled:
    """What the iterations on one tile share.

    Attributes:
        solve_with: It gives the solve, from a factor on the prior's usual penalty.
        data: The split of the data term, if it has one.
    """

    view: View
    solve_with: Callable[[Tensor], Solve]
    data: Sequence[Split]

    def restored(
        self, networks: SensorNet | EachPlane, refiner: Refiner | None, start: Iterate, solve: Solve
    ) -> Tensor:
        """The image on the frame. ``solve`` is the one that led to the start."""
        factors, stages = self._factors(networks), []
        for index, factor in enumerate(factors):
            stages.append(self._stage(solve, ColorPrior(networks, self.view, index)))
            solve = self.solve_with(factor)
            stages += self._held(solve)
        if refiner is None:
            return self._finished(networks, stages, start)
        shared = _SOLVES * ((len(factors) + 1) // 2)
        halfway = run(stages[:shared], start)
        # Inference writes each iterate over the one before, so the refiner needs a copy.
        branch = _copied(halfway)
        if refiner.alone:
            return self._refined(refiner, factors[-1], branch)
        x = self._finished(networks, stages, halfway, shared)
        return x.lerp(self._refined(refiner, factors[-1], branch), _REFINED)

    def _finished(
        self, networks: SensorNet | EachPlane, stages: list[Stage], start: Iterate, done: int = 0
    ) -> Tensor:
        end, view = run(stages[done:], start), self.view
        x = finish(stages[-1], end)
        if isinstance(networks, EachPlane):
            return x
        # A solve takes the lowest frequencies from the data, noise and all. This network need not.
        inputs, _ = view.inputs(x, end.states[0])
        with view.precision():
            change, _ = networks.last(inputs, view.condition, end.states[0][2:])
        return view.corrected(x, change)

    def _refined(self, refiner: Refiner, usual: Tensor, start: Iterate) -> Tensor:
        stages = []
        for index, factor in enumerate(self._factors(refiner)):
            solve = self.solve_with(usual * factor)
            term = Refinement(refiner, self.view, index)
            stages += [*self._held(solve), self._stage(solve, term)]
        state, rhs = term.start(start.x)
        states = [(*state, *start.states[0][2:]), *start.states[1:]]
        return run(stages, Iterate(start.x, states, [rhs, *start.rhs_parts[1:]])).states[0][1]

    def _factors(self, networks: SensorNet | EachPlane | Refiner) -> Sequence[Tensor]:
        with self.view.precision():
            logarithms = networks.log_rho(self.view.condition)
        return like(logarithms, self.view.unit).exp()[..., None, None, None].unbind(1)

    def _stage(self, solve: Solve, prior: Split) -> Stage:
        return Stage(solve, [prior, *self.data], like(_RELAXATION, self.view.unit))

    def _held(self, solve: Solve) -> list[Stage]:
        return [self._stage(solve, Held())] * (_SOLVES - 1)


def _copied(iterate: Iterate) -> Iterate:
    states = [tuple([part.clone() for part in state]) for state in iterate.states]
    return Iterate(iterate.x.clone(), states, [part.clone() for part in iterate.rhs_parts])
