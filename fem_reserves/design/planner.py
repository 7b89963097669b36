"""What the steps of planning share: the problem, its meshes, and the designs solved so far."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.levels import Level, levels_of, spending_searches
from fem_reserves.design.budget.proposals import Proposer, Recipe
from fem_reserves.design.budget.rounds import Tools
from fem_reserves.design.budget.search import Deadline, Effort, Search, SolvedDesign, is_expensive
from fem_reserves.design.budget.siting import Siting
from fem_reserves.design.budget.surrogate import rims
from fem_reserves.design.budget.unit_mesh import UnitMesh, search_resolution
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.finalists import Confirmation
from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Finalist
from fem_reserves.design.solver import DesignSolver, DirectSolve, State
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.design.targets.covers import Covers, covers_of
from fem_reserves.design.targets.program import Cover
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import listing, log
from fem_reserves.scenario.landscape import Landscape


class AllDesignsFail(ComputationError):
    """No design has a value."""


@dataclass(eq=False)
class Planner:
    """`pipeline.find_plan` uses it to find a plan, and the advice on that plan uses it again.

    Everything is built on first use. `search` is the main search, once one has begun, and
    `spending` has those at other budgets, by their share of the scenario's.
    """

    landscape: Landscape
    space: DesignSpace
    goal: Goal
    executor: Executor
    store: Checkpoints
    confirmation_type: type[Confirmation] = Confirmation
    search: Search | None = field(default=None, init=False)
    spending: dict[float, Search] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._deadline = Deadline.after(self.landscape.scenario.search.time_limit)
        if price := self.space.rules.fence_cost:
            common, count = self.mesh.common, len(self.space.units)
            unit = np.append(-1, common.usable)[common.unit]
            existing = (common.existing > 0) | np.isin(unit, self.space.existing)
            fencing = Fencing.of(common.mesh, unit, existing, count, price)
            self.space = replace(self.space, fencing=fencing)

    def on(self, landscape: Landscape, name: str) -> Self:
        """For another model on the same ground, with the same limit of time."""
        other = copy(self)
        other.landscape, other.store = landscape, self.store.within(name)
        other.search = other.spending = None
        for own in ("solver", "baseline", "proposer", "confirmation"):
            vars(other).pop(own, None)
        other.mesh = self.mesh
        if self.space.covering:
            other.covers = self.covers
        return other

    @cached_property
    def mesh(self) -> UnitMesh:
        """The search's."""
        return UnitMesh.of(self.landscape, search_resolution(self.landscape))

    @cached_property
    def fine_mesh(self) -> UnitMesh:
        """Of the scenario's size."""
        return UnitMesh.of(self.landscape, self.landscape.basemap.resolution)

    @cached_property
    def solver(self) -> DesignSolver:
        """On the search's mesh, and without the constraints."""
        return self.mesh.solver(self.landscape, self.goal)

    @cached_property
    def baseline(self) -> State:
        """On the search's mesh."""
        return self.solver.solve(self.proposer.baseline)

    @cached_property
    def negligible(self) -> float:
        """An amount of the focal species that is too small to mean anything."""
        return self.solver.equations.negligible

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.solver, self.landscape.scenario.search.restarts)

    @cached_property
    def proposer(self) -> Proposer:
        space = self.space
        rim = rims(self.solver, marks(space.locked, space.options.size), space.units.side)
        siting = Siting.of(self.solver, self.mesh.common.mesh, space) if space.releases else None
        return Proposer.of(space, rim, siting, self.cover if space.covering else None)

    @cached_property
    def covers(self) -> Covers:
        return covers_of(self.space, self.store, None)

    @cached_property
    def cover(self) -> Cover:
        """A design that meets the targets, within the budget if any does."""
        return self.covers.affordable

    def covering_designs(self) -> list[Array]:
        """Marks on the free options: that design, made to fit; and if the least cost is sought,
        the design with every unit."""
        proposer, nothing = self.proposer, np.zeros(len(self.proposer.free))
        units = [self.space.free[self.cover.picked], self.space.free]
        found = []
        for own in units[: 1 + bool(proposer.seeks_least_cost and self.goal.at_least)]:
            start = np.isin(proposer.free, self.scheduled(own))
            found.append(proposer.propose(Recipe(nothing, 0.0, start, (0,), heat=0.0)))
        return [one for one in found if one is not None]

    @cached_property
    def confirmation(self) -> Confirmation:
        store = self.store.within("finalists")
        return self.confirmation_type(
            self.landscape, self.goal, self.executor, store, self.negligible
        )

    @property
    def is_screened(self) -> bool:
        """Whether `ModelValuation` can value its designs."""
        return self.goal.is_screened and self.space.options.are_units and not self.space.covering

    def cells_of(self, picked: Array) -> Array:
        """A design's options, from marks on the free ones."""
        return np.flatnonzero(self.proposer.whole(picked))

    def scheduled(self, units: Array, other: Finalist | None = None) -> Array:
        """A design of these units, with the sites of another. Those that could hold most for their
        cost are bought first, each as soon as there is the money."""
        space, options = self.space, self.space.options
        bought = np.setdiff1d(units, space.locked)
        ratios = space.cost[bought] / (self.solver.unit_capacities[bought] + 1e-300)
        bought = bought[np.argsort(ratios, kind="stable")]
        paid = space.price(np.intersect1d(units, space.locked)) + space.cost[bought].cumsum()
        stages = np.searchsorted(spendable(1.0) * np.array(space.rules.allowances[:-1]), paid)
        years = [options.years[k] for k in stages] if options.years else []
        units = np.append(bought, np.intersect1d(units, space.locked))
        return options.of(units, years, options.sites_of(other.cells if other else ()))

    def why_it_fails(self, cells: Sequence[int] | Array) -> str:
        places = np.unique(cells).tolist()
        ids = listing([str(k) for k in self.space.numbers(places)], 8)
        cause = self.confirmation.cause_of_failure(places) or "`simulate` and `steady` may say why."
        return f"With design.cells = [{ids}]: {cause}"

    def all_fail(self, example: Array) -> AllDesignsFail:
        return AllDesignsFail(f"Every design's run fails on the way. {self.why_it_fails(example)}")

    def start_search(self, name: str) -> Search:
        """On a large mesh its direct solve is approximate, if the baseline needs no march."""
        solver, seed = self.solver, self.landscape.scenario.search.seed
        if solver.direct and is_expensive(solver.work) and self.baseline.densities.size:
            solver = replace(solver, direct=DirectSolve(approximate=True))
        tools = Tools(solver.relative_to(self.baseline, self.proposer.toll), self.proposer)
        self.search = Search(tools, self.executor, seed, self.store.within(name), self._deadline)
        self.search.baseline_merit = self.baseline.merit
        if self.search.solved:
            log.info("Resuming the search: %s designs are solved.", f"{len(self.search.solved):,}")
        return self.search

    def search_about(self, cells: Sequence[int]) -> Search:
        """The main search or, after an enumeration, one that starts at this design."""
        if self.search is not None:
            return self.search
        self._deadline = Deadline()
        search = self.start_search(f"curve-{self.goal.key}")
        search.start_at(self.state_of(cells))
        return search

    def searched_state(self, cells: Sequence[int]) -> State | None:
        """On the search's mesh, if the search ended at this design."""
        if self.search and self.search.chains:
            state = self.search.best.state
            if state.measures.size and np.array_equal(np.flatnonzero(state.chosen), cells):
                return state
        return None

    def state_of(self, cells: Sequence[int]) -> State:
        chosen = marks(np.array(cells), self.space.options.size)
        return self.searched_state(cells) or self.solver.solve(chosen)

    def keeps(self, picked: Array) -> bool:
        """Whether a design keeps `design.at_least` on the search's mesh."""
        if not (self.search and self.goal.at_least):
            return True
        solver = self.search.tools.solver
        state = solver.solve(self.proposer.whole(picked), self.search.best.state)
        return bool(state.measures.size) and not solver.objective.shortfall(state.measures)

    def nearest_gain(self) -> Array | None:
        """Of the designs that gain on the baseline and break a constraint, the least at fault."""
        if not (self.search and self.goal.at_least) or self.proposer.seeks_least_cost:
            return None
        least, objective = self.baseline.value + self.negligible, self.search.objective
        for one in self.search.leaders(len(self.search.solved)):
            if one.value > least and objective.shortfall(one.measures):
                return self.cells_of(one.picked)
        return None

    def curve(self, cells: Sequence[int]) -> list[Level]:
        """The best designs for less and more money than this one, all on the search's mesh."""
        search = self.search_about(cells)
        nothing, chosen = (
            SolvedDesign(state.chosen[self.proposer.free], state.value, state.merit, state.measures)
            for state in (self.baseline, self.state_of(cells))
        )
        searches = self.spending or spending_searches(search, self.effort)
        return levels_of(searches, nothing, chosen, self.space.rules.spends)
