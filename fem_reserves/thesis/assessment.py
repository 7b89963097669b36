"""A plan among the thesis's scored designs, and what the thesis compares that plan with.

The scores supply the designs, and the general pipeline chooses among them. Then come the further
analyses, which cannot change the choice: the score's own pick, the best designs for other goals,
every design's spillover, and the sweeps over γ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_reserves.design.goals import SPILLOVER, Goal, plain_goals
from fem_reserves.design.pipeline import conclude
from fem_reserves.design.plan import Finalist, Plan
from fem_reserves.design.planner import AllDesignsFail, Planner
from fem_reserves.design.screening.screen import SIDE_EFFORT, Screened
from fem_reserves.design.screening.shortlist import ScreenedList
from fem_reserves.design.selection import sample_of, spread_of, top
from fem_reserves.design.valuation import ModelValuation, Valuation
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.thesis.crossover import Crossover, Trial, gamma_sweep
from fem_reserves.thesis.ranking import Ranking, to_simulate
from fem_reserves.thesis.spillover import OUTCOMES, SpilloverConfirmation, SpilloverValuation

PICK = "score's pick"
_AFFORDABLE = 500
"""The most designs whose spillover is worth implicit steps, when it is not the goal."""


class Champion(NamedTuple):
    """The best design for a goal. `proven` if every design that could beat it was refined.
    `ties` counts the other designs that are known to tie with it."""

    goal: Goal
    finalist: Finalist
    proven: bool
    ties: int


@dataclass(frozen=True, eq=False)
class Assessment:
    """The ranking's designs have their outcomes. `comparable` is their value without the bias of
    the mesh that each came from, and `all_tie` says that it varies by no more than its error. The
    first of the `champions` is the plan's best. `front` has the rows that no other beats in both
    the prey total and the recovered area."""

    plan: Plan
    ranking: Ranking
    comparable: Array
    all_tie: bool
    champions: list[Champion]
    screened: Screened | None = None
    front: Array | None = None
    crossover: Crossover | None = None
    spillover_crossover: Crossover | None = None

    @property
    def pick(self) -> Finalist:
        return self.plan.compared[PICK]

    @property
    def margin(self) -> float:
        """Values that differ by no more than this cannot be told apart."""
        return 2 * self.plan.value(self.plan.best).error

    def ranks(self, rows: Array) -> Array:
        """One more than the number of designs that beat each by more than the error."""
        return 1 + np.searchsorted(np.sort(-self.comparable), -self.comparable[rows] - self.margin)


Listener = Callable[[Assessment], None]


class Assessor:
    """If the default goal has no value, the designs are ranked by their spillover, and `planner`
    is replaced by one for that goal."""

    def __init__(self, planner: Planner, scored: Ranking) -> None:
        self.planner, self._scored = planner, scored
        self._landscape, self._scenario = planner.landscape, planner.landscape.scenario
        self._sample = sample_of(scored.designs["cells"])
        goal = Goal.named(SPILLOVER, self._scenario)
        store = planner.store.within("finalists")
        self._spillovers = SpilloverConfirmation(
            planner.landscape, goal, planner.executor, store, planner.negligible
        )

    def assess(self, decided: Listener) -> Assessment | Ranking:
        """Only the ranking, if no design has a value. `decided` hears of the best design before the
        further analyses, and may hear of it twice."""
        goal, rules = self.planner.goal, self._scenario.design
        if goal.focal_alone:
            if rules.judged_at is not None:
                note(
                    "design.judged_at is not used: the spillover is measured at design.horizon.",
                    Severity.INPUT,
                    code="unused-keys",
                    subject="design.judged_at",
                )
            return self._by_spillover()
        try:
            found = self._by_goal(decided)
        except ComputationError as error:
            if rules.goal is not None:
                raise
            note(
                f"{str(goal).capitalize()} has no value here. {error} So designs are ranked by "
                "their spillover instead, which ignores the predators; design.goal overrides that.",
                code="ranked-by-spillover",
            )
            return self._by_spillover()
        decided(found)
        return self._with_spillovers(replace(found, crossover=self._crossover(found)))

    def _by_goal(self, decided: Listener) -> Assessment:
        """Raises `ComputationError` if the goal has no value."""
        planner, goal, usable = self.planner, self.planner.goal, self._scored.space.usable
        valuation = ModelValuation.of(self._landscape, usable, goal, planner.executor, self._sample)
        if not valuation.is_direct:
            self._require_long_runs(valuation)

        def merit(cells: Array) -> Array:
            values = valuation.value(cells, 0)
            return values[goal.name] + 1e-9 * values[goal.total]

        ranking = to_simulate(self._scored, merit, self._scenario.search, planner.store, goal)
        shortlist = ScreenedList(planner, valuation, ranking.designs["cells"])
        self._require_values(shortlist.values)
        if shortlist.leaders_are_refined:
            decided(self._assessed(conclude(planner, shortlist), shortlist, ranking, {}))
        while True:
            screened = shortlist.screened
            others = [name for name in plain_goals(self._scenario) if name != goal.name]
            proven = {name: screened.find_best(name, SIDE_EFFORT) for name in others}
            front = screened.find_front(SIDE_EFFORT)
            plan = conclude(planner, shortlist)
            if shortlist.screened is screened:  # Otherwise it fell back, and screened them anew.
                return replace(self._assessed(plan, shortlist, ranking, proven), front=front)

    def _require_long_runs(self, valuation: ModelValuation) -> None:
        """A check on the sample, before the time is spent on marching every design."""
        goal, marcher = valuation.goal, valuation.solver(0).marcher
        self._require_values(valuation.value(self._sample, 0)[goal.total])
        if self._scenario.design.goal is None and goal.time is None:
            problems = list(map(marcher.equations.discrete, self._sample[::6]))
            ends = self.planner.executor.map(marcher.settled, problems, "Marching")
            if 2 * sum(end.kind != "unsettled" for end in ends) < len(ends):
                raise ComputationError("Most designs reach neither a steady state nor a cycle.")

    def _require_values(self, values: Array) -> None:
        """A goal that the user chose stands as long as any design has a value."""
        failed = np.isnan(values)
        if failed.all() or (failed.any() and self._scenario.design.goal is None):
            raise ComputationError(
                f"{'Every' if failed.all() else 'Some'} design's run fails on the way. The usual "
                "cause is blow-up under the allee law; `steady` on one says more."
            )

    def _beside_pick(self, plan: Plan, ranking: Ranking) -> Plan:
        """With a closer look at the best design, and with the score's pick to compare it with."""
        confirmation = self.planner.confirmation
        jobs = [
            lambda: confirmation.examined(plan.best),
            lambda: confirmation.all([ranking.pick()], "")[0],
        ]
        best, pick = self.planner.executor.map(lambda job: job(), jobs, "Examining the best")
        explored = replace(
            plan.explored,
            exhaustive=ranking.exhaustive,
            proven=ranking.complete and plan.explored.proven,
        )
        leaders = [best, *plan.leaders[1:]]
        return replace(plan, leaders=leaders, explored=explored, compared={PICK: pick})

    def _assessed(
        self, plan: Plan, shortlist: ScreenedList, ranking: Ranking, proven: dict[str, bool]
    ) -> Assessment:
        """`proven` has the other goals that have been refined."""
        screened, name, cells = shortlist.screened, plan.goal.name, ranking.designs["cells"]
        self._require_values(
            np.array([plan.value(x).value for x in (*plan.leaders, plan.baseline)])
        )
        plan = self._beside_pick(plan, ranking)
        others = [cells[screened.best(other)[0]] for other in proven]
        winners = [plan.best, *self.planner.confirmation.all(others, "Confirming other goals")]
        champions = [
            Champion(
                Goal.named(k, self._scenario),
                one,
                sure,
                screened.ties(k, 2 * one.outcomes[k].error),
            )
            for (k, sure), one in zip(
                ({name: shortlist.proven} | proven).items(), winners, strict=True
            )
        ]
        values = screened.estimates()
        errors = screened.screening_errors(name)[screened.mesh] + plan.value(plan.best).error
        columns = {"value": values[name], "value_error": errors}
        columns |= {f"final_{k}": values[k] for k in plain_goals(self._scenario)}
        all_tie = _all_tie(screened, plan.best, name)
        return Assessment(plan, ranking.adding(columns), values[name], all_tie, champions, screened)

    def _crossover(self, found: Assessment) -> Crossover | None:
        """By the goal, on the finest of the screening meshes."""
        assert found.screened is not None
        mesh, name = max(found.screened.top - 1, 0), found.plan.goal.name
        noise = 0.0 if name == AREA else float(found.screened.screening_errors(name)[mesh])
        trial = Trial(mesh, pool=48, noise=max(noise, found.margin), precision=0.03)
        return self._gamma_sweep(found.screened.valuation, found.ranking, found.comparable, trial)

    def _spillover_crossover(self, valuation: Valuation, ranking: Ranking) -> Crossover | None:
        trial = Trial(0, pool=256, noise=self.planner.negligible, precision=5e-3)
        return self._gamma_sweep(valuation, ranking, ranking.designs["prey_outside"], trial)

    def _gamma_sweep(
        self, valuation: Valuation, ranking: Ranking, merit: Array, trial: Trial
    ) -> Crossover | None:
        store = self.planner.store.within(f"{valuation.goal.key}-gammas")
        return gamma_sweep(self._scenario, valuation, ranking, merit, trial, store)

    def _spillover_valuation(self) -> SpilloverValuation:
        usable, executor = self._scored.space.usable, self.planner.executor
        return SpilloverValuation.of(self._landscape, usable, executor, self._sample)

    def _by_spillover(self) -> Assessment | Ranking:
        valuation = self._spillover_valuation()
        self.planner = planner = replace(self.planner, goal=valuation.goal)
        planner.confirmation = self._spillovers

        def merit(cells: Array) -> Array:
            return valuation.value(cells)["prey_outside"]

        search, store = self._scenario.search, planner.store
        ranking = to_simulate(self._scored, merit, search, store, planner.goal)
        try:
            shortlist = ScreenedList(planner, valuation, ranking.designs["cells"])
        except AllDesignsFail:
            return ranking.adding(_unknown(ranking, *OUTCOMES, "value"))
        prey = shortlist.values
        ranking = ranking.adding(shortlist.screened.values() | {"value": prey})
        plan = self.with_details(self._beside_pick(conclude(planner, shortlist), ranking), ranking)
        all_tie = spread_of(prey) <= 2 * plan.value(plan.best).error
        crossover = self._spillover_crossover(valuation, ranking)
        found = Assessment(plan, ranking, prey, all_tie, [self._champion(ranking, plan.best)])
        return replace(found, crossover=crossover, spillover_crossover=crossover)

    def _with_spillovers(self, found: Assessment) -> Assessment:
        """For a plan that was chosen by another goal."""
        ranking, cells = found.ranking, found.ranking.designs["cells"]
        if (valuation := self._for_every_spillover(len(cells))) is None:
            ranking = ranking.adding(_unknown(ranking, *OUTCOMES))
            return replace(found, ranking=ranking, plan=self.with_details(found.plan, ranking))
        store = self.planner.store.within("spillovers")
        ranking = ranking.adding(valuation.value(cells, store=store, main=True))
        crossover = self._spillover_crossover(valuation, ranking)
        plan = self.with_details(found.plan, ranking)
        most = cells[top(ranking.designs["prey_outside"], 1)]
        (winner,) = self._spillovers.all(most, "The largest spillover")
        champions = [*found.champions, self._champion(ranking, winner)]
        return replace(
            found, plan=plan, ranking=ranking, champions=champions, spillover_crossover=crossover
        )

    def _for_every_spillover(self, count: int) -> SpilloverValuation | None:
        """None if only the leaders are to have one."""
        reason = 'Only the leaders have a spillover, as with sweep.spillover = "leaders".'
        if self._scenario.sweep.spillover != "leaders":
            valuation = self._spillover_valuation()
            if not self._scenario.design.add or count <= _AFFORDABLE or valuation.lanes is not None:
                return valuation
            reason = (
                "The short edges of this map make the spillover slow to compute, so only the "
                'leaders have it. Set design.goal = "spillover" to have it for every design.'
            )
        note(reason, Severity.RECORD, code="spillover-of-leaders")
        return None

    def _champion(self, ranking: Ranking, best: Finalist) -> Champion:
        prey, margin = ranking.designs["prey_outside"], 2 * best.outcomes[SPILLOVER].error
        ties = max(int((prey >= prey[ranking.row_of(best.cells)] - margin).sum()) - 1, 0)
        return Champion(self._spillovers.goal, best, True, ties)

    def with_details(self, plan: Plan, ranking: Ranking) -> Plan:
        """With the spillover of each of its designs, by every method."""
        entrants = [*plan.leaders, plan.compared[PICK], plan.baseline]
        confirmed = self._spillovers.all([x.cells for x in entrants], "The leaders' spillover")

        def detailed(one: Finalist, spillover: Finalist) -> Finalist:
            runs, row, details = self._spillovers.runs[one.cells], ranking.row_of(one.cells), {}
            for k, name in enumerate(OUTCOMES):
                details[name], details[f"{name}_error"] = runs.fine[k], runs.errors[k]
                details[f"{name}_simulate"] = runs.plain[k]
                details[f"{name}_sweep"] = np.nan if row is None else ranking.designs[name][row]
                details[f"{name}_with_predators"] = runs.both[k]
            return replace(one, outcomes=one.outcomes | spillover.outcomes, details=details)

        *leaders, pick, baseline = map(detailed, entrants, confirmed)
        return replace(plan, leaders=leaders, baseline=baseline, compared={PICK: pick})


def _unknown(ranking: Ranking, *names: str) -> Table:
    return {name: np.full(len(ranking.designs["cells"]), np.nan) for name in names}


def _all_tie(screened: Screened, best: Finalist, name: str) -> bool:
    """Whether no two designs are known to differ by more than their errors."""
    values = screened.estimates()[name]
    if name == AREA and spread_of(values) <= 1e-9 * screened.habitat:
        return _all_tie(screened, best, screened.names.total)
    scatter = np.array(list(map(spread_of, screened.changes(name))))[screened.mesh]
    doubt = scatter + best.outcomes[name].error
    return bool(np.nanmax(values - doubt) <= np.nanmin(values + doubt))
