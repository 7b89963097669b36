"""The best design by simulation alone: by enumeration when that is possible, else by a search."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.budget.proposals import Proposer, affordable, marks
from fem_reserves.design.budget.search import Effort, Level, Search, Tools, spending_levels
from fem_reserves.design.budget.surrogate import rims
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.enumeration import infeasible
from fem_reserves.design.evaluator import Evaluator
from fem_reserves.design.finalists import confirm_all
from fem_reserves.design.goals import Goal
from fem_reserves.design.ranking import MANY_UNITS
from fem_reserves.design.scores import pieces
from fem_reserves.design.screening.screen import SIDE_EFFORT, screen
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.valuation import Valuation
from fem_reserves.design.verdict import Finalist, Measured
from fem_reserves.errors import ComputationError, InputError
from fem_reserves.executor import Executor
from fem_reserves.feedback import listing, note, progress, waiting
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.solve import BRIEF, LOOSE, long_run

_TRIANGLES_PER_UNIT, _FEWEST_TRIANGLES = 4, 1_500


@dataclass(frozen=True, eq=False)
class UnitMesh:
    """`usable` are the units that have ground."""

    usable: Array
    common: CommonMesh
    cutter: Cutter
    size: float

    @classmethod
    def of(cls, landscape: Landscape, resolution: Resolution) -> Self:
        usable = np.flatnonzero(landscape.units.areas > 0)
        common = CommonMesh.of(landscape, usable, resolution)
        unit = np.append(-1, usable)[common.unit]
        cutter = Cutter.of(common.mesh, unit, len(landscape.units), layers=2)
        return cls(usable, common, cutter, resolution.size)

    def evaluator(self, landscape: Landscape, goal: Goal) -> Evaluator:
        found = Evaluator.of(landscape, self.usable, self.common, goal, self.size, LOOSE / 4)
        return replace(found, direct=not found.must_march, patches=self.cutter)


def search_resolution(landscape: Landscape) -> Resolution:
    """Coarser than the scenario's, if the units are few."""
    own = landscape.basemap.resolution
    triangles = max(_TRIANGLES_PER_UNIT * len(landscape.units), _FEWEST_TRIANGLES)
    size = max(own.size, float(np.sqrt(2.3 * landscape.habitat.area / triangles)))
    return (
        own if own.given else Resolution(landscape.scenario.sweep.mesh_size or size, graded=False)
    )


_ENUMERATED_WORK = 60_000_000
"""Designs times triangles, up to which every design is solved."""
_RANKED_DESIGNS = 200_000
_LISTED = 200
_ALL_FAIL = "Every design's run fails on the way."


def needs_planner(space: DesignSpace, scenario: Scenario) -> bool:
    """Whether the thesis's scores, which rank every design of a fixed size, cannot be used: the
    model is another, or the designs are too many or differ in size."""
    if not scenario.is_thesis:
        return True
    method = scenario.search.method
    many = space.count > _RANKED_DESIGNS or len(space.units) > MANY_UNITS
    return space.rules.spends or bool(space.rules.add and (many or method == "local"))


@dataclass(frozen=True, eq=False)
class Plan:
    """`designs` are the best that were solved, or all of them, with their values on a coarse mesh.
    `solved` counts them all. If the search was cut short, `leaders` have no errors."""

    space: DesignSpace
    leaders: list[Finalist]
    baseline: Finalist
    designs: list[tuple[Array, float]]
    solved: int
    proven: bool = False
    exhaustive: bool = False


@dataclass(eq=False)
class Planner:
    landscape: Landscape
    space: DesignSpace
    executor: Executor
    store: Checkpoints
    search: Search | None = field(default=None, init=False)

    @cached_property
    def goal(self) -> Goal:
        return Goal.of(self.landscape.scenario)

    @cached_property
    def mesh(self) -> UnitMesh:
        return UnitMesh.of(self.landscape, search_resolution(self.landscape))

    @cached_property
    def fine_mesh(self) -> UnitMesh:
        return UnitMesh.of(self.landscape, self.landscape.basemap.resolution)

    @cached_property
    def evaluator(self) -> Evaluator:
        return self.mesh.evaluator(self.landscape, self.goal)

    @cached_property
    def _shapes(self) -> tuple[Array, Array]:
        units = self.space.units
        return rims(self.evaluator, marks(self.space.locked, len(units)), units.side)

    @cached_property
    def proposer(self) -> Proposer:
        return Proposer.of(self.space, self._shapes[0])

    def _valuation(self, usable: Array, sample: Array | None = None) -> Valuation:
        store, floor = self.store.within("whole"), self.evaluator.floor
        return Valuation(self.landscape, usable, self.executor, sample, store, floor)

    @cached_property
    def valuation(self) -> Valuation:
        return self._valuation(self.space.usable)

    def confirmed(self, designs: list[Array], label: str) -> list[Finalist]:
        """Each on its own mesh, from the initial data, and with its error."""
        distinct = dict.fromkeys(tuple(cells.tolist()) for cells in designs)
        entrants = [Finalist(cells, None, {}) for cells in distinct]
        found = {one.cells: one for one in confirm_all(self.valuation, entrants, self.goal, label)}
        return [found[tuple(cells.tolist())] for cells in designs]

    def cells_of(self, picked: Array) -> Array:
        return np.flatnonzero(self.proposer.whole(picked))

    def plan(self, starts: list[Array]) -> Plan:
        """`starts` are designs from elsewhere, which the search may build on."""
        self._require_a_way_to_join()
        method, rows = self.landscape.scenario.search.method, None
        if self.space.is_fixed:
            rows = np.empty((1, 0), dtype=np.int64)
        elif method != "local":
            most = _ENUMERATED_WORK // self.evaluator.work // (1 if self.goal.whole_model else 10)
            rows = affordable(self.proposer, most if method == "auto" else limits.SIMULATED_DESIGNS)
        if rows is None and method == "exhaustive":
            raise InputError(
                f"There are over {limits.SIMULATED_DESIGNS:,} designs to simulate. Lower "
                f"design.budget or design.{'add' if self.space.rules.add else 'size'}, or set "
                'search.method = "auto".'
            )
        if rows is not None and not len(rows):
            raise infeasible(self.space, "There is")
        plan = self._searched(starts, rows) if rows is None or not self.goal.whole_model else None
        plan = plan or self._enumerated(np.asarray(rows))
        entrants = [*plan.leaders, *[plan.baseline] * self.space.rules.spends]
        leaders = sorted({one.cells: one for one in entrants}.values(), key=self._merit)
        if np.isnan(leaders[0].outcomes[self.goal.name].value):
            raise self._failure("The best design's run fails on the way.", leaders[0].cells)
        return replace(plan, leaders=leaders)

    def _why_it_fails(self, cells: Sequence[int] | Array) -> str:
        """From a run on the design's own mesh, since a shared mesh keeps no places."""
        places = np.unique(cells).tolist()
        problem, end = self.landscape.problem(self.landscape.design_layout(places)), self.goal.time
        if end is None:
            failure = long_run(problem, marched=True, steps=BRIEF).settled.failure
        else:
            failure = solve_fem(problem.retimed(end=end, save_every=end)).failure
        ids = listing([str(k) for k in self.space.units.numbers(places)], 8)
        cause = failure or "`simulate` and `steady` may say why."
        return f"With design.cells = [{ids}]: {cause}"

    def _failure(self, sentence: str, cells: Sequence[int] | Array) -> ComputationError:
        return ComputationError(f"{sentence} {self._why_it_fails(cells)}")

    def _merit(self, one: Finalist) -> tuple[float, ...]:
        """Smaller is better. Of equals, the fewest units."""
        own, tie = one.outcomes[self.goal.name], self.goal.name == "recovered_area"
        values = np.array([own.value, (one.outcomes[self.goal.total] if tie else own).value])
        values /= self.evaluator.floor or 1.0
        return (*np.nan_to_num(-values.round(), nan=np.inf), len(one.cells))

    def _require_a_way_to_join(self) -> None:
        market = self.proposer.market
        within = market.anchored & (market.cost <= market.budget * (1 + 1e-12))
        locked, adds = self.space.locked, self.space.rules.add
        if (
            market.contiguous
            and not adds
            and len(locked)
            and pieces(self.space, locked[None])[0] > 1
        ):
            note(
                "The units of design.locked_in are not connected to one another. design.contiguous "
                "then only makes each other unit join one of them."
            )
        if market.contiguous and self.space.has_baseline and not within.any():
            cause = "is within design.budget" if market.anchored.any() else "is free to be chosen"
            raise InputError(
                f"design.contiguous cannot be met: no unit that touches what exists {cause}. Turn "
                "it off, or relax the budget and the locks."
            )

    def _enumerated(self, rows: Array) -> Plan:
        """Screen every design, refine those that could win, and confirm the leaders."""
        space, goal, cells = self.space, self.goal, self.space.completed(self.space.free[rows])
        valuation = self._valuation(np.unique(cells), cells[spread_rows(len(cells), 24)])
        while True:
            store = self.store.within("all").within(f"direct-{valuation.is_direct(goal)}")
            screened = screen(valuation, cells, goal, store)
            if not len(screened.refined):
                raise self._failure(_ALL_FAIL, cells[0])
            proven = screened.find_best(goal.name)
            best = screened.find_leaders(
                goal.name, self.landscape.scenario.sweep.leaders, SIDE_EFFORT
            )
            leaders = [Finalist(tuple(np.unique(cells[k]).tolist()), int(k), {}) for k in best]
            leaders = confirm_all(valuation, leaders, goal, "Confirming the leaders")
            if not valuation.is_direct(goal) or screened.agrees_with(leaders):
                break
            note("There is more than one stable state, so every design is marched.")
            valuation = valuation.marching()
        values = screened.estimates()[goal.name]
        leaders = [replace(one, row=None) for one in leaders]
        if (failed := np.isnan(values)).any():
            note(
                f"The runs of {failed.sum():,} of the {len(failed):,} designs fail on the way, so "
                f"those are not ranked. {self._why_it_fails(cells[failed.argmax()])}"
            )
        (baseline,) = self.confirmed([space.existing], "Solving the baseline")
        designs = [(np.unique(cells[k]), values[k]) for k in np.argsort(-values, kind="stable")]
        return Plan(space, leaders, baseline, designs, len(rows), proven, exhaustive=True)

    def _searched(self, starts: list[Array], rows: Array | None) -> Plan:
        """Or, with `rows`, all of those."""
        proposer = self.proposer
        options = self.landscape.scenario.search
        count = len(self.space.free)
        given = [np.isin(proposer.free, cells) for cells in starts] + [np.zeros(count, dtype=bool)]
        given += [marks(row, count) for row in (() if rows is None else rows)]
        given = list(filter(proposer.allows, given))
        while True:
            tools = Tools(self.evaluator, proposer)
            effort = Effort.of(self.evaluator.work, options.restarts)
            store = self.store.within(f"search-{self.evaluator.direct}")
            self.search = search = Search(tools, self.executor, options.seed, store)
            with progress("Searching", effort.steps) as bar:
                search.begin(self._shapes[1][proposer.free], given, effort, bar)
                search.improve(effort, bar)
            if not search.met:
                raise infeasible(self.space, "The search found")
            if not search.chains:
                raise self._failure(_ALL_FAIL, self.cells_of(search.leaders(1)[0][0]))
            with waiting("Marching the best design"):
                if self.evaluator.confirms(search.best.state):
                    break
            note("There is more than one stable state, so the search marches every design.")
            self.evaluator = replace(self.evaluator, direct=False)
        if self.space.rules.spends:  # A short search with less money may have been luckier.
            search.tried([level.picked for level in self.levels if level.share < 1], None)
        count = self.landscape.scenario.sweep.leaders if self.evaluator.triangles < 6_000 else 1
        entrants = [self.cells_of(picked) for picked, _ in search.leaders(count)]
        *leaders, baseline = self.confirmed([*entrants, self.space.existing], "Confirming the best")
        return replace(self._plan_of(search, leaders, baseline), exhaustive=rows is not None)

    def _plan_of(self, search: Search, leaders: list[Finalist], baseline: Finalist) -> Plan:
        designs = [(self.cells_of(picked), value) for picked, value in search.leaders(_LISTED)]
        return Plan(self.space, leaders, baseline, designs, len(search.met))

    def so_far(self) -> Plan | None:
        """The best that the search has met, without any further solve."""
        if self.search is None or not self.search.met:
            return None

        def unconfirmed(cells: Array, value: float) -> Finalist:
            return Finalist(tuple(cells.tolist()), None, {self.goal.name: Measured(value, np.nan)})

        ((picked, value),) = self.search.leaders(1)
        best = unconfirmed(self.cells_of(picked), value)
        baseline = unconfirmed(self.space.existing, np.nan)
        return self._plan_of(self.search, [best], baseline)

    @cached_property
    def levels(self) -> list[Level]:
        """Of spending, about the design of `search`."""
        assert self.search is not None
        tools, seed = Tools(self.evaluator, self.proposer), self.landscape.scenario.search.seed
        return spending_levels(
            tools, self.search.best, self.executor, seed, self.store.within("curve")
        )

    def curve(self, best: Finalist) -> list[Level]:
        """With the baseline and the best design, all on the search's mesh."""
        picked, seed = np.isin(self.proposer.free, best.cells), self.landscape.scenario.search.seed
        ends = Search(Tools(self.evaluator, self.proposer), self.executor, seed, Checkpoints())
        ends.start_at(picked, self._shapes[1][self.proposer.free])
        self.search = self.search or ends
        values = ends.best.state.value, self.evaluator.solve(self.proposer.locked).value
        levels = [Level(0.0, picked & False, values[1]), Level(1.0, picked, values[0])]
        return sorted([*levels, *self.levels], key=lambda level: level.share)
