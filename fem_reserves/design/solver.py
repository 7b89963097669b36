"""Solving one design at a time on a shared mesh, as a search does."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.equations import SharedEquations
from fem_reserves.design.goals import NEGLIGIBLE
from fem_reserves.design.marching import End, Marcher
from fem_reserves.design.objective import Objective, Toll
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.direct import stable_state

MARCH_COST = 10
"""About how many direct solves a march costs."""
_AGREEMENT = 0.01


class State(NamedTuple):
    """A design that was solved. `chosen` has marks on its options, and `value` and `merit`
    are the `Objective`'s. `densities`, as (species, triangles, 3), are those of a steady state,
    which is the long run itself only if `steady`, or else those with which a period begins. They
    are empty if there are neither. `measures` are
    the `Names.measures`, and are empty after an error. `recovery` is that of its `End`."""

    chosen: Array
    value: float
    merit: float
    densities: Array
    steady: bool
    measures: Array = np.empty(0)
    recovery: float = 0.0


class DirectSolve(NamedTuple):
    """The search for a stable steady state stops when its relative change is `tolerance`. If it
    finds none, the design is marched. An `approximate` solve is for meshes on which that costs too
    much: the steady state inside a cycle replaces the cycle's means, and any other design fails."""

    tolerance: float = 1e-4
    approximate: bool = False


@dataclass(frozen=True, eq=False)
class DesignSolver:
    """Tries the `direct` solve, if there is one, before it marches. The `cutter` knows which
    triangles touch, and cuts the patches on which changes to a design are estimated."""

    marcher: Marcher
    objective: Objective
    cutter: Cutter
    direct: DirectSolve | None

    @property
    def equations(self) -> SharedEquations:
        return self.marcher.equations

    @property
    def work(self) -> int:
        """About what one solve costs, in triangles solved directly."""
        return self.equations.triangles * (1 if self.direct else MARCH_COST)

    @property
    def unit_capacities(self) -> Array:
        """How much of the focal species each option's unit could hold, outside the reserves that
        exist."""
        return self.cutter.members @ self.equations.capacity

    def marching(self) -> Self:
        return replace(self, direct=None)

    def on(self, equations: SharedEquations) -> Self:
        """For other coefficients on the same mesh."""
        return replace(self, marcher=replace(self.marcher, equations=equations))

    def relative_to(self, baseline: State, toll: Toll | None) -> Self:
        """With the constraints of `design.at_least` in force, as parts of this baseline."""
        return replace(self, objective=self.objective.relative_to(baseline.measures, toll))

    def aim(self, state: State) -> float:
        return self.objective.aim(state.value, state.chosen)

    def requiring(self, least: tuple[float, ...]) -> Self:
        return replace(self, objective=replace(self.objective, least=least))

    def solve(self, chosen: Array, near: State | None = None, cutoff: float = -np.inf) -> State:
        """From the state of a `near` design, if there is one. A state whose merit is under the
        `cutoff` will be discarded, so its stability is not checked."""
        discrete = self.equations.discrete(cells := np.flatnonzero(chosen))
        in_time = self.marcher.has_no_steady_state
        try:
            end = self._directly(discrete, chosen, near, cutoff) or self.marcher.end(
                cells, discrete
            )
            w: Array | None = end.state
            if not (in_time or end.steady):
                # The adjoint needs a steady state, even an unstable one inside a cycle.
                w = discrete.relaxed(end.state, 1 / discrete.pace(end.state))
        except ComputationError:
            return State(chosen, np.nan, -np.inf, np.empty(0), False)
        densities = np.empty(0)
        if w is not None and not (self.marcher.calendar or np.isnan(end.means[0])):
            densities = discrete.at_corners(w)
        value, merit = self.objective.value(end.means), self.objective.merit(end.means, chosen)
        return State(chosen, value, merit, densities, end.steady, end.means, end.recovery)

    def _directly(
        self, discrete: DiscreteProblem, chosen: Array, near: State | None, cutoff: float
    ) -> End | None:
        if self.direct is None:
            return None

        def discarded(w: Array) -> bool:
            return self.objective.merit(discrete.measure(w), chosen) < cutoff

        tolerance, approximate = self.direct
        for densities, span in self._guesses(discrete.region > 0, near):
            pace = discrete.pace(guess := discrete.from_corners(densities))
            w = stable_state(
                discrete, guess, span / pace, tolerance, pace / 16, discarded, approximate
            )
            if w is not None:
                return End(w, discrete.measure(w), steady=True)
        if approximate:
            raise ComputationError("The direct solve found no stable state.")
        return None

    def _guesses(self, inside: Array, near: State | None) -> Iterator[tuple[Array, float]]:
        """Densities, each with its first pseudo-step in units of the fastest reaction's time."""
        equations = self.equations
        fresh = np.repeat(equations.stocked(inside)[..., None], 3, axis=2)
        if near is None or not near.steady:
            yield from ((fresh, 2.0), (fresh, 0.25))
            return
        changed = inside != (equations.region(near.chosen) > 0)
        part, emptied = equations.emptied(near.chosen, near.densities)
        touched = np.isin(part, part[self.cutter.touches @ changed > 0])
        renewed, every = changed | (emptied & touched), np.arange(len(inside))
        yield equations.restocked(near.densities, inside, renewed, every), 10.0
        yield fresh, 1.0

    def densities(self, state: State) -> Array:
        """Those of a steady state, or else those at which a march ends."""
        if state.steady:
            return state.densities
        discrete = self.equations.discrete(cells := np.flatnonzero(state.chosen))
        return discrete.at_corners(self.marcher.end(cells, discrete).state)

    def rescored(self, state: State) -> State:
        """A state that was found under another goal, or other constraints."""
        if not state.measures.size:
            return state
        merit = self.objective.merit(state.measures, state.chosen)
        return state._replace(value=self.objective.value(state.measures), merit=merit)

    def agree(self, state: State, marched: State) -> bool:
        """Whether a march from the initial data ended where the direct solve did."""
        if not (state.measures.size and marched.measures.size):
            return bool(abs(state.value - marched.value) <= _AGREEMENT * abs(marched.value))
        mesh_data, names = self.equations.mesh_data, self.equations.names
        first, second = (names.totals_of(one.measures) for one in (state, marched))
        initial = mesh_data.initial.max(axis=0) @ mesh_data.areas + self.equations.animals
        negligible = np.resize(NEGLIGIBLE * np.maximum(initial, 0), len(first))
        return bool((abs(first - second) <= _AGREEMENT * second + negligible).all())
