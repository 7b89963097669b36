"""From scored designs to a verdict: which is best by the scenario's goal, and how surely."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design import outcomes
from fem_reserves.design.crossover import Trial, gamma_sweep
from fem_reserves.design.finalists import Examiner
from fem_reserves.design.goals import NEGLIGIBLE, Goal
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.screening.contest import Contest
from fem_reserves.design.selection import spread_rows, top
from fem_reserves.design.sweep.engines import OUTCOMES, Engine, Implicit, Sweeper
from fem_reserves.design.sweep.running import sweep
from fem_reserves.design.verdict import Champion, Crossover, Finalist, Verdict
from fem_reserves.errors import ComputationError
from fem_reserves.executor import Executor
from fem_reserves.feedback import note
from fem_reserves.scenario.landscape import Landscape

_AFFORDABLE = 500
"""The most designs whose spillover is worth implicit steps, when it is not the goal."""


@dataclass(frozen=True, eq=False)
class Judge:
    landscape: Landscape
    scored: Ranking
    store: Checkpoints
    workers: int | None = None
    scheduler: str | None = None

    @cached_property
    def sweeper(self) -> Sweeper:
        return Sweeper(self.landscape, self.scored.space.usable)

    @cached_property
    def _engine(self) -> Engine:
        return self.sweeper.engine(outcomes.sample_of(self.scored))

    @cached_property
    def _floor(self) -> float:
        return NEGLIGIBLE * self.sweeper.shared.initial_prey

    @cached_property
    def _examiner(self) -> Examiner:
        return Examiner(self.landscape, self.store, self._floor)

    def verdict(self) -> Verdict | Ranking:
        """Only the ranking, if no design has a value."""
        scenario = self.landscape.scenario
        goal, rules = Goal.of(scenario), scenario.design
        if scenario.format_version == 1 and rules.goal is None:
            note(
                "The scenario states format_version = 1, so designs are ranked by their spillover, "
                'as in release 0.1.0. Set design.goal = "prey_total" to rank by the long run.'
            )
        if not goal.whole_model:
            if rules.judged_at is not None:
                note("design.judged_at is not used: the spillover is measured at design.horizon.")
            return self._by_spillover()
        try:
            return self._by_whole_model(goal)
        except ComputationError as error:
            if rules.goal is not None:
                raise
            note(
                f"{str(goal).capitalize()} has no value here. {error} So designs are ranked by "
                "their spillover instead, which ignores the predators; design.goal overrides that."
            )
            return self._by_spillover()

    def _others(self, ranking: Ranking) -> list[Finalist]:
        """The score's pick, and the baseline."""
        pick = int((ranking.designs["cells"] == ranking.pick()).all(axis=1).argmax())
        existing = tuple(ranking.space.existing.tolist())
        return [Finalist.of(ranking, pick), Finalist(existing, None, {})]

    def _with_spillover(self, ranking: Ranking) -> Ranking:
        return outcomes.with_spillover(
            self.sweeper, self._engine, ranking, self.store, self.workers, self.scheduler
        )

    def _by_spillover(self) -> Verdict | Ranking:
        scenario, examiner = self.landscape.scenario, self._examiner

        def merit(cells: Array) -> Array:
            return sweep(self._engine, cells, workers=self.workers)[:, 0]

        ranking = outcomes.to_simulate(self.scored, merit, scenario.search, self.store)
        ranking = self._with_spillover(ranking)
        prey = ranking.designs["prey_outside"]
        ranking = replace(ranking, designs=ranking.designs | {"value": prey})
        rows = top(prey, min(scenario.sweep.leaders, int(np.isfinite(prey).sum())) or 1)
        if np.isnan(prey[rows[0]]):
            return ranking
        entrants = [*(Finalist.of(ranking, row) for row in rows), *self._others(ranking)]
        *leaders, pick, baseline = Executor(self.workers).map(
            lambda k: examiner.with_spillover(entrants[k], f"leader-{k}"),
            range(len(entrants)),
            "Rerunning the leaders",
        )
        values = np.array([leader.outcomes["spillover"].value for leader in leaders])
        best, *rest = (leaders[k] for k in top(values, len(values)))
        best, goal = examiner.with_outlook(best), Goal.named("spillover", scenario)
        crossover = self._spillover_crossover(ranking)
        return Verdict(
            goal=goal,
            ranking=ranking,
            leaders=[best, *rest],
            pick=pick,
            baseline=baseline,
            comparable=prey,
            all_tie=outcomes.spread_of(prey) <= 2 * best.outcomes["spillover"].error,
            champions=[self._champion(ranking, best)],
            crossover=crossover,
            spillover_crossover=crossover,
        )

    def _spillover_crossover(self, ranking: Ranking) -> Crossover | None:
        def solve(gamma: float, ratio: float, cells: Array) -> Array:
            engine = self.sweeper.engine(cells[spread_rows(len(cells), 8)], ratio)
            return sweep(engine, cells, self.store.within(f"gamma-{gamma!r}"), self.workers)[:, 0]

        trial = Trial(solve, pool=256, noise=self._floor, precision=5e-3)
        return gamma_sweep(self.landscape.scenario, ranking, ranking.designs["prey_outside"], trial)

    def _by_whole_model(self, goal: Goal) -> Verdict:
        store, scenario = self.store.within("whole"), self.landscape.scenario
        contest = Contest(self.landscape, goal, self._examiner, store, self.workers)
        verdict = contest.run(self.scored, self._others, self.scheduler)
        ranking, count = verdict.ranking, len(verdict.comparable)
        entrants = [*verdict.leaders, verdict.pick, verdict.baseline]
        if scenario.design.add and isinstance(self._engine, Implicit) and count > _AFFORDABLE:
            note(
                "The short edges of this map make the spillover slow to compute, so only the "
                'leaders have it. Set design.goal = "spillover" to have it for every design.'
            )
            unknown = {name: np.full(count, np.nan) for name in OUTCOMES}
            verdict = replace(verdict, ranking=replace(ranking, designs=ranking.designs | unknown))
        else:
            # A search meets other designs under another goal, so their checkpoints go apart.
            judge = self if ranking.exhaustive else replace(self, store=store.within("spillover"))
            ranking = judge._with_spillover(ranking)
            crossover = judge._spillover_crossover(ranking)
            verdict = replace(verdict, ranking=ranking, spillover_crossover=crossover)
            entrants.append(Finalist.of(ranking, top(ranking.designs["prey_outside"], 1)[0]))
        done = Executor(self.workers).map(
            self._examiner.with_spillover, entrants, "The leaders' spillover"
        )
        *leaders, pick, baseline = done[: len(verdict.leaders) + 2]
        champions = [self._champion(ranking, one) for one in done[len(leaders) + 2 :]]
        champions = [*verdict.champions, *champions]
        return replace(verdict, leaders=leaders, pick=pick, baseline=baseline, champions=champions)

    def _champion(self, ranking: Ranking, best: Finalist) -> Champion:
        prey, margin = ranking.designs["prey_outside"], 2 * best.outcomes["spillover"].error
        ties = max(int((prey >= prey[best.row] - margin).sum()) - 1, 0)
        return Champion(Goal.named("spillover", self.landscape.scenario), best, True, ties)
