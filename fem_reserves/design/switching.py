"""Switching values: how far one assumption must move before another design is better.

Each assumption is moved down and up by itself, on the search's mesh. There the recommended design
meets a few rivals, and the point where the first overtakes it is found by bisection. So a switch
that is found is real, but a design that was not tried could overtake it sooner.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.rounds import Tools
from fem_reserves.design.budget.search import Effort, Search
from fem_reserves.design.goals import Goal
from fem_reserves.design.planner import Planner
from fem_reserves.design.solver import MARCH_COST, DesignSolver, State
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.landscape import Landscape

REACH = 3.0
"""Each assumption is divided and multiplied by this."""
MATERIAL = 0.01
"""A rival must lead by this part of the gain, and by more than the numerical error."""
_HALVINGS = 3
_ROUND = 20
"""What a round of the search costs, in direct solves."""
_CHALLENGE = Effort(starts=0, chains=1, rounds=2, patience=1, width=4, checks=0, solves=2)


def reaches(value: float, is_fraction: bool) -> tuple[float, float]:
    """The least and the greatest factor on an assumption. A fraction stops at 1."""
    return 1 / REACH, min(REACH, 1 / value) if is_fraction else REACH


class Switch(NamedTuple):
    """Both are factors on the assumption: how far it was moved, and where the `rival`, as marks on
    the units, overtakes. `at` is NaN if none does, and `reach` is 1 if nothing could be learnt."""

    reach: float
    at: float = math.nan
    rival: Array | None = None


class Challenges:
    """`best` and the `rivals` are marks on the units. With `searches`, a short search at each end
    of a range adds a rival of its own. `work` counts the triangles that were solved so far."""

    def __init__(
        self, planner: Planner, best: Array, rivals: Sequence[Array], margin: float, searches: bool
    ) -> None:
        self._planner, self._rivals, self._searches = planner, list(rivals), searches
        self._margin, self.work = margin, 0
        self._own = self._constrained(planner.solver)
        self._best = self._solved(self._own, best, None)
        self._head_starts: dict[bytes, float] = {}

    def _solved(self, solver: DesignSolver, chosen: Array, near: State | None) -> State:
        state = solver.solve(chosen, near)
        cost = 1 if state.steady and solver.direct else MARCH_COST
        self.work += cost * solver.equations.triangles
        return state._replace(value=solver.aim(state))

    def _constrained(self, solver: DesignSolver) -> DesignSolver:
        proposer = self._planner.proposer
        if not (solver.objective.goal.at_least or proposer.toll):
            return solver
        return solver.relative_to(self._solved(solver, proposer.baseline, None), proposer.toll)

    def _head_start(self, rival: Array) -> float:
        """A lead at the scenario's own values is the coarse mesh's doing, and does not count."""
        if (key := rival.tobytes()) not in self._head_starts:
            value = self._solved(self._own, rival, self._best).value
            self._head_starts[key] = value - self._best.value
        return self._head_starts[key]

    def _lead(self, solver: DesignSolver, best: State, rival: Array) -> float:
        """By how much the rival beats the best design, beyond the margin. The margin grows and
        shrinks with the goal, so that it stays the same part of it."""
        state = self._solved(solver, rival, best)
        if not state.measures.size or solver.objective.shortfall(state.measures):
            return -math.inf
        if solver.objective.shortfall(best.measures):
            return math.inf
        is_amount = solver.objective.goal.is_outcome and not solver.objective.toll
        scale = max(state.value / self._best.value, 0) if is_amount else 1.0
        lead = state.value - best.value - scale * self._margin - solver.equations.negligible
        return lead - scale * max(self._head_start(rival), 0) if lead > 0 else lead

    def _challengers(self, solver: DesignSolver, best: State) -> list[Array]:
        if not (self._searches and best.steady):
            return []
        planner, proposer = self._planner, self._planner.proposer
        search = Search(Tools(solver, proposer), planner.executor, 0, Checkpoints())
        search.start_at(best)
        with progress("", _CHALLENGE.steps) as bar:
            search.improve(_CHALLENGE, bar)
        self.work += _ROUND * search.best.rounds * solver.work
        return [] if search.best.state is best else [search.best.state.chosen]

    def switch(self, varied: Callable[[float], Landscape], reach: float) -> Switch:
        """`varied` gives the landscape with the assumption multiplied by a factor. Where that is
        not allowed, or no design has a value, the range is halved."""

        @cache
        def at(factor: float) -> tuple[DesignSolver, State]:
            landscape, planner = varied(factor), self._planner
            goal = Goal.named(planner.goal.name, landscape.scenario)
            solver = self._constrained(planner.mesh.solver(landscape, goal))
            best = self._solved(solver, self._best.chosen, self._best)
            if not math.isfinite(best.value):
                raise ComputationError("The recommended design has no value.")
            return solver, best

        if not self._best.value:
            return Switch(1.0)
        for end in (reach, math.sqrt(reach)):
            with suppress(InputError, ComputationError):
                solver, best = at(end)
                rivals = [*self._rivals, *self._challengers(solver, best)]
                leads = np.array([self._lead(solver, best, rival) for rival in rivals])
                if ahead := [rivals[k] for k in np.argsort(-leads)[:3] if leads[k] > 0]:
                    return self._bisected(at, end, ahead)
                if not solver.objective.goal.is_outcome or best.value > MATERIAL * self._best.value:
                    return Switch(end)
        return Switch(1.0)

    def _bisected(
        self, at: Callable[[float], tuple[DesignSolver, State]], end: float, ahead: list[Array]
    ) -> Switch:
        near, far = 1.0, end
        for _ in range(_HALVINGS):
            middle = math.sqrt(near * far)
            if still := [rival for rival in ahead if self._lead(*at(middle), rival) > 0]:
                far, ahead = middle, still
            else:
                near = middle
        solver, best = at(far)
        if solver.direct:
            # With two stable states, a direct solve may find one that the populations never reach.
            marching = solver.marching()
            marched = self._solved(marching, best.chosen, None)
            rival = self._solved(solver, ahead[0], best), self._solved(marching, ahead[0], None)
            if not (solver.agree(best, marched) and solver.agree(*rival)):
                return Switch(1.0)
        return Switch(end, math.sqrt(near * far), ahead[0])


def unlike(designs: Array, best: Array, count: int) -> list[Array]:
    """Of designs in their order of merit, as rows of marks: the first, and then each time the one
    that differs most from all so far, since a runner-up mostly rises and falls with the best."""
    distances, found = (designs != best).sum(axis=1), list[Array]()
    while len(found) < count and distances.any():
        found.append(designs[distances.argmax() if found else (distances > 0).argmax()])
        distances = np.minimum(distances, (designs != found[-1]).sum(axis=1))
    return found
