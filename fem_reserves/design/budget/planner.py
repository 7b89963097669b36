"""The best design by simulation alone: by enumeration when that is possible, else by a search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fem_reserves.design.budget.levels import Level, levels_of, spending_searches
from fem_reserves.design.budget.proposals import Proposer, affordable, marks
from fem_reserves.design.budget.rounds import Tools
from fem_reserves.design.budget.search import DEAR, Deadline, Effort, Met, Search
from fem_reserves.design.budget.surrogate import rims
from fem_reserves.design.budget.unit_mesh import UnitMesh, search_resolution
from fem_reserves.design.enumeration import infeasible
from fem_reserves.design.evaluator import Evaluator, State
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.finalists import confirm_all
from fem_reserves.design.goals import Goal, shortfall
from fem_reserves.design.ranking import MANY_UNITS
from fem_reserves.design.scores import pieces
from fem_reserves.design.screening.screen import SIDE_EFFORT, screen
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.design.valuation import Valuation
from fem_reserves.design.verdict import Finalist, Measured
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import Severity, listing, log, note, progress
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.solve import BRIEF, long_run

_ENUMERATED_WORK = 60_000_000
"""Designs times triangles, up to which every design is solved."""
_WORK_PER_SECOND = 100_000
_RANKED_DESIGNS = 200_000
_LISTED = 200
_FEW_TRIANGLES = 6_000
_SAME_GAIN = 0.05
_CORRECTIONS, _CLOSE, _MARGIN = 3, 2e-3, 3e-4
"""How often the constraints are corrected for the search's mesh, until it is how close to the
design's own, and what is added to be safe."""
_ALL_FAIL = "Every design's run fails on the way."


def needs_planner(space: DesignSpace, scenario: Scenario) -> bool:
    """Whether the thesis's scores, which rank every design of a fixed size, cannot be used: the
    model or the goal is another, or the designs are too many or differ in size."""
    if not (scenario.is_thesis and Goal.of(scenario).is_plain) or space.rules.fence_cost:
        return True
    method = scenario.search.method
    many = space.count > _RANKED_DESIGNS or len(space.units) > MANY_UNITS
    return space.rules.spends or bool(space.rules.add and (many or method == "local"))


@dataclass(frozen=True, eq=False)
class Plan:
    """`designs` are the best that were solved, or all of them, with their values on a coarse mesh.
    `solved` counts them all. Leaders that were not confirmed have no errors."""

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

    def __post_init__(self) -> None:
        self._deadline = Deadline.after(self.landscape.scenario.search.time_limit)
        self._levels: dict[float, Search] | None = None
        self._confirmed: dict[tuple[int, ...], Finalist] = {}
        if price := self.space.rules.fence_cost:
            common, count = self.mesh.common, len(self.space.units)
            unit = np.append(-1, self.mesh.usable)[common.unit]
            existing = (common.existing > 0) | np.isin(unit, self.space.existing)
            fencing = Fencing.of(common.mesh, unit, existing, count, price)
            self.space = replace(self.space, fencing=fencing)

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
    def baseline(self) -> State:
        """On the search's mesh."""
        return self.evaluator.solve(self.proposer.baseline)

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.evaluator.work, self.landscape.scenario.search.restarts)

    @property
    def _is_small(self) -> bool:
        return self.evaluator.triangles < _FEW_TRIANGLES

    @property
    def room(self) -> Array:
        """How much of the focal species each free unit could hold."""
        return self._shapes[1][self.proposer.free]

    def searched_state(self, cells: Sequence[int]) -> State | None:
        """On the search's mesh, if the search ended at this design."""
        if self.search and self.search.chains:
            state = self.search.best.state
            if state.measures.size and np.array_equal(np.flatnonzero(state.chosen), cells):
                return state
        return None

    def state_of(self, cells: Sequence[int]) -> State:
        chosen = marks(np.array(cells), len(self.space.units))
        return self.searched_state(cells) or self.evaluator.solve(chosen)

    def keeps(self, picked: Array) -> bool:
        """Whether a design keeps `design.at_least` on the search's mesh."""
        if not (self.search and self.goal.at_least):
            return True
        evaluator = self.search.tools.evaluator
        state = evaluator.solve(self.proposer.whole(picked), self.search.best.state)
        return bool(state.measures.size) and not evaluator.shortfall(state.measures)

    def shortfall(self, one: Finalist, baseline: Finalist) -> float:
        """Of `design.at_least`, on the designs' own meshes."""
        names = dict(self.goal.at_least)
        least = [part * baseline.outcomes[name].value for name, part in names.items()]
        return shortfall([one.outcomes[name].value for name in names], least)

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

    def confirmed(self, designs: Sequence[Array], label: str) -> list[Finalist]:
        """Each on its own mesh, from the initial data, and with its error."""
        distinct = dict.fromkeys(tuple(cells.tolist()) for cells in designs)
        new = [Finalist(cells, None, {}) for cells in distinct if cells not in self._confirmed]
        for one in confirm_all(self.valuation, new, self.goal, label):
            self._confirmed[one.cells] = one
        return [self._confirmed[tuple(cells.tolist())] for cells in designs]

    def cells_of(self, picked: Array) -> Array:
        return np.flatnonzero(self.proposer.whole(picked))

    def plan(self, starts: list[Array], likely: Callable[[Plan], None] | None = None) -> Plan:
        """`starts` are designs from elsewhere, which the search may build on. On a small map,
        the plan is told to `likely` before other budgets are searched. There those seldom improve
        on it."""
        self._require_a_way_to_join()
        options, rows = self.landscape.scenario.search, None
        method, screened = options.method, self.goal.whole_model and self.goal.is_plain
        if self.space.is_fixed:
            rows = np.empty((1, 0), dtype=np.int64)
        elif method != "local":
            work = min(_ENUMERATED_WORK, _WORK_PER_SECOND * (options.time_limit or np.inf))
            most = int(work) // self.evaluator.work // (1 if screened else 10)
            rows = affordable(self.proposer, most if method == "auto" else limits.SIMULATED_DESIGNS)
        if rows is None and method == "exhaustive":
            raise InputError(
                f"There are over {limits.SIMULATED_DESIGNS:,} designs to simulate. Lower "
                f"design.budget or design.{'add' if self.space.rules.add else 'size'}, or set "
                'search.method = "auto".'
            )
        if rows is not None and not len(rows):
            raise infeasible(self.space, "There is")
        if rows is None or not screened:
            return self._ordered(self._searched(starts, rows, likely))
        if method == "exhaustive" and options.time_limit:
            note('search.method = "exhaustive" does not use search.time_limit.', Severity.INPUT)
        return self._ordered(self._enumerated(rows))

    def _ordered(self, plan: Plan) -> Plan:
        entrants = [*plan.leaders, *[plan.baseline] * self.space.rules.spends]
        leaders = sorted(
            {one.cells: one for one in entrants}.values(),
            key=lambda one: (self.shortfall(one, plan.baseline), *self._merit(one)),
        )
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
        if self.goal.is_outcome:
            values = (values / (self.evaluator.floor or 1.0)).round()
        return (*np.nan_to_num(-values, nan=np.inf), len(one.cells))

    def _require_a_way_to_join(self) -> None:
        market = self.proposer.market
        within = market.anchored & (market.cost <= spendable(market.budget))
        locked, adds = self.space.locked, self.space.rules.add
        if (
            market.contiguous
            and not adds
            and len(locked)
            and pieces(self.space, locked[None])[0] > 1
        ):
            note(
                "The units of design.locked_in are not connected to one another. design.contiguous "
                "then only makes each other unit join one of them.",
                Severity.INPUT,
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
            note(
                "There is more than one stable state, so every design is marched.", Severity.RECORD
            )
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

    def _searched(
        self, starts: list[Array], rows: Array | None, likely: Callable[[Plan], None] | None
    ) -> Plan:
        """Or, with `rows`, all of those."""
        effort = self.effort if rows is None else self.effort._replace(starts=0, rounds=0)
        search, dear = self._begun(starts, rows, effort), self.evaluator.work >= DEAR
        if not dear:
            search.verify(effort)
        if self.goal.at_least:
            self._corrected(search, effort, strictly=False)
        if self.space.rules.add:
            if likely and rows is None and self._is_small and not (dear or self.goal.at_least):
                likely(self._ordered(self._confirmed_plan(search)))
            self._levels = spending_searches(search, self.effort)
        plan = self._confirmed_plan(search)
        if (not dear or self._differs(search, plan)) and not search.verify(effort):
            self._levels, plan = None, self._confirmed_plan(search)
        if self.goal.at_least:
            plan = self._corrected(search, effort, strictly=True)
        search.warn()
        return replace(plan, exhaustive=rows is not None)

    def _new_search(self, name: str) -> Search:
        """On a large mesh it is thrifty, if the baseline needs no march."""
        evaluator, store = self.evaluator, self.store.within(name)
        if evaluator.direct and evaluator.work >= DEAR and self.baseline.densities.size:
            evaluator = replace(evaluator, thrifty=True)
        tools = Tools(evaluator.keeping(self.baseline), self.proposer)
        seed = self.landscape.scenario.search.seed
        search = Search(tools, self.executor, seed, store, self._deadline)
        search.baseline_merit = self.baseline.merit
        if search.met:
            log.info("Resuming the search: %s designs are solved.", f"{len(search.met):,}")
        return search

    def _progress(self, best: Met) -> str:
        if (
            self.search
            and best.measures.size
            and self.search.tools.evaluator.shortfall(best.measures)
        ):
            return "none keeps design.at_least yet"
        gain = best.value - self.baseline.value
        return f"best gain {gain:{',.0f' if abs(gain) > 999 else '.4g'}}"

    def _begun(self, starts: list[Array], rows: Array | None, effort: Effort) -> Search:
        proposer, count = self.proposer, len(self.space.free)
        given = [np.isin(proposer.free, cells) for cells in starts] + [np.zeros(count, dtype=bool)]
        given += [marks(row, count) for row in (() if rows is None else rows)]
        given = list(filter(proposer.allows, given))
        self.search = search = self._new_search(f"search-{self.evaluator.direct}")
        search.report = self._progress
        with progress("Searching", effort.steps + len(given)) as bar:
            search.begin(self.room, given, effort, bar)
            search.improve(effort, bar)
        if not search.met:
            raise infeasible(self.space, "The search found")
        if not search.chains:
            raise self._failure(_ALL_FAIL, self.cells_of(search.leaders(1)[0].picked))
        return search

    def _confirmed_plan(self, search: Search) -> Plan:
        leaders = search.leaders(self.landscape.scenario.sweep.leaders if self._is_small else 1)
        entrants = [self.cells_of(one.picked) for one in leaders]
        *found, baseline = self.confirmed([*entrants, self.space.existing], "Confirming the best")
        return self._plan_of(search, found, baseline)

    def _differs(self, search: Search, plan: Plan) -> bool:
        """Whether the best design's gain by marches on its own mesh is not the search's."""
        own, other = (one.outcomes[self.goal.name] for one in (plan.leaders[0], plan.baseline))
        gain, found = own.value - other.value, search.best.state.value - self.baseline.value
        return not abs(gain - found) <= _SAME_GAIN * abs(gain) + own.error + other.error

    def _corrected(self, search: Search, effort: Effort, strictly: bool) -> Plan:
        """The constraints must hold on the designs' own meshes, so the search's are moved by the
        difference. It stops when they are close or, `strictly`, as soon as its best keeps them."""
        names, met = dict(self.goal.at_least), list[Finalist]()
        for step in range(_CORRECTIONS + 1):
            plan, evaluator = self._confirmed_plan(search), search.tools.evaluator
            best, state, met = plan.leaders[0], search.leaders(1)[0], met + plan.leaders
            own, base = (
                np.array([x.outcomes[k].value for k in names]) for x in (best, plan.baseline)
            )
            coarse, wanted = evaluator.scores(state.measures)[1:], base * [*names.values()]
            least = wanted * (1 + _MARGIN * 3**step) + coarse - own
            close = np.allclose(least, evaluator.least, rtol=_CLOSE, atol=0)
            kept = not self.shortfall(best, plan.baseline)
            hopeless = evaluator.shortfall(state.measures) and not kept
            if step == _CORRECTIONS or (kept if strictly else close) or (hopeless and close):
                break
            if not np.isfinite(least).all():
                break
            search.require(tuple(least.tolist()))
            with progress("Searching on", effort.brief().steps) as bar:
                search.improve_best(effort.brief() if effort.rounds else effort, bar)
        return replace(plan, leaders=met)

    def _plan_of(self, search: Search, leaders: list[Finalist], baseline: Finalist) -> Plan:
        """Designs that fall short of a constraint are listed only if all do."""
        listed = search.leaders(_LISTED)
        short = search.tools.evaluator.shortfall
        listed = [x for x in listed if not (x.measures.size and short(x.measures))] or listed
        designs = [(self.cells_of(one.picked), one.value) for one in listed]
        return Plan(self.space, leaders, baseline, designs, len(search.met))

    def so_far(self, confirm: bool) -> Plan | None:
        """The best that the search has met: on its own mesh, or without any further solve."""
        if self.search is None or not self.search.met:
            return None
        (best,) = self.search.leaders(1)
        cells = self.cells_of(best.picked)
        if confirm:
            found, baseline = self.confirmed([cells, self.space.existing], "Confirming the best")
            return self._ordered(self._plan_of(self.search, [found], baseline))

        def unconfirmed(cells: Array, value: float) -> Finalist:
            return Finalist(tuple(cells.tolist()), None, {self.goal.name: Measured(value, np.nan)})

        baseline = unconfirmed(self.space.existing, np.nan)
        return self._plan_of(self.search, [unconfirmed(cells, best.value)], baseline)

    def nearest_gain(self) -> Array | None:
        """Of the designs that gain on the baseline and break a constraint, the least at fault."""
        if not (self.search and self.goal.at_least):
            return None
        least, short = (
            self.baseline.value + self.evaluator.floor,
            self.search.tools.evaluator.shortfall,
        )
        gaining = [one for one in self.search.leaders(len(self.search.met)) if one.value > least]
        return next((self.cells_of(one.picked) for one in gaining if short(one.measures)), None)

    def search_about(self, best: Finalist) -> Search:
        """The search, or one that starts at a design which was found by enumeration."""
        if self.search is None:
            self._deadline = Deadline()
            self.search = self._new_search(f"curve-{self.goal.key}")
            self.search.start_at(self.state_of(best.cells), self.room)
        return self.search

    def curve(self, best: Finalist) -> list[Level]:
        """With the baseline and the best design, all on the search's mesh."""
        search = self.search_about(best)
        ends = [
            Met(state.chosen[self.proposer.free], state.value, state.merit, state.measures)
            for state in (self.baseline, self.state_of(best.cells))
        ]
        searches = self._levels or spending_searches(search, self.effort)
        return levels_of(searches, ends[0], ends[1], self.space.rules.spends)
