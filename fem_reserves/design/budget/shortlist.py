"""The pipeline's shortlist when the designs are searched."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.levels import spending_searches
from fem_reserves.design.budget.search import Effort, Search, SolvedDesign, is_expensive
from fem_reserves.design.plan import Explored, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import progress

_LISTED = 200
_FEW_TRIANGLES = 6_000
"""On a larger mesh, only the best design is confirmed."""
_SAME_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class SearchedList:
    """It is `exhaustive` if the search was given every feasible design."""

    planner: Planner
    search: Search
    effort: Effort
    most_leaders: int
    exhaustive: bool = False

    @classmethod
    def begin(cls, planner: Planner, starts: Sequence[Array], rows: Array | None) -> Self:
        """Search, from the `starts` among other designs. Given the `rows` of every feasible
        design, as places among the free options, it solves those instead."""
        proposer, count, effort = planner.proposer, len(planner.proposer.free), planner.effort
        given = [np.isin(proposer.free, cells) for cells in starts] + [np.zeros(count, dtype=bool)]
        if rows is not None:
            given += [marks(row, count) for row in rows]
            effort = effort._replace(starts=0, rounds=0)
        elif proposer.holding:
            given += planner.covering_designs()
            if proposer.seeks_least_cost and proposer.own.are_units and not planner.goal.at_least:
                effort = effort._replace(starts=0, rounds=0)
        given = list(filter(proposer.allows, given))
        search = planner.start_search(f"search-{'direct' if planner.solver.direct else 'marched'}")
        search.report = partial(_progress, search, planner.baseline.value)
        with progress("Searching", effort.steps + len(given)) as bar:
            search.begin(given, effort, bar)
            search.improve(effort, bar)
        if not search.solved:
            raise planner.space.infeasible("The search found")
        if not search.chains:
            raise planner.all_fail(planner.cells_of(search.leaders(1)[0].picked))
        if not is_expensive(planner.solver.work):
            search.verify(effort)
        most = planner.landscape.scenario.sweep.leaders if _is_small(planner) else 1
        return cls(planner, search, effort, most, exhaustive=rows is not None)

    @property
    def is_nearly_final(self) -> bool:
        """Whether the best design is worth telling before the other budgets are searched."""
        planner = self.planner
        doubtful = is_expensive(planner.solver.work) or planner.goal.at_least
        return _is_small(planner) and not (doubtful or self.exhaustive)

    def try_other_budgets(self) -> None:
        """They give the curve of spending, and their designs may improve on the best."""
        self.planner.spending = spending_searches(self.search, self.planner.effort)

    def require(self, least: tuple[float, ...]) -> None:
        """Change the amounts that the constraints come to, and search a little more."""
        self.search.require(least)
        brief = self.effort.brief()
        if self.planner.proposer.seeks_least_cost:  # There the constraints are all that steers.
            brief = self.effort._replace(starts=0, rounds=max(self.effort.rounds // 2, 1))
        with progress("Searching on", brief.steps) as bar:
            self.search.improve_best(brief if self.effort.rounds else self.effort, bar)

    def leaders(self) -> list[Array]:
        return [self.planner.cells_of(x.picked) for x in self.search.leaders(self.most_leaders)]

    def explored(self) -> Explored:
        """Designs that fall short of a constraint are listed only if all do."""
        listed, objective = self.search.leaders(_LISTED), self.search.objective
        listed = [one for one in listed if not objective.shortfall(one.measures)] or listed
        designs = [self.planner.cells_of(one.picked) for one in listed]
        values = np.array([one.value for one in listed])
        return Explored(designs, values, len(self.search.solved), self.exhaustive)

    def fall_back(self, plan: Plan) -> bool:
        """On a large mesh, the best design is marched only if its confirmed gain is not the
        search's."""
        own, other = plan.value(plan.best), plan.value(plan.baseline)
        gain = own.value - other.value
        searched = self.search.best.state.value - self.planner.baseline.value
        agrees = abs(gain - searched) <= _SAME_GAIN * abs(gain) + own.error + other.error
        if (agrees and is_expensive(self.planner.solver.work)) or self.search.verify(self.effort):
            return False
        self.planner.spending = None
        return True


def _is_small(planner: Planner) -> bool:
    return planner.solver.equations.triangles < _FEW_TRIANGLES


def _progress(search: Search, baseline: float, best: SolvedDesign) -> str:
    if search.objective.shortfall(best.measures):
        return "none keeps design.at_least yet"
    if (proposer := search.tools.proposer).seeks_least_cost:
        return f"least cost {proposer.spent(best.picked):,.6g}"
    gain = best.value - baseline
    return f"best gain {gain:{',.0f' if abs(gain) > 999 else '.4g'}}"
