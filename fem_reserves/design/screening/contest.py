"""Ranking designs under the whole model: screen, refine, and confirm the leaders by marching."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design import outcomes
from fem_reserves.design.crossover import Trial, gamma_sweep
from fem_reserves.design.finalists import Examiner
from fem_reserves.design.goals import WHOLE_MODEL, Goal
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.screening.funnel import Funnel, merit_order
from fem_reserves.design.screening.ladder import Ladder
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.verdict import Champion, Crossover, Finalist, Screening, Verdict
from fem_reserves.errors import ComputationError
from fem_reserves.executor import Executor
from fem_reserves.feedback import announce, listing, note
from fem_reserves.scenario.design_keys import GoalName
from fem_reserves.scenario.landscape import Landscape

SIDE_EFFORT = 100
"""Solves on the scenario's mesh that another goal than the scenario's, or the front, may cost."""
CONFIRMED = 0.02
"""How near a leader's march must end to its direct solve, beyond its own error."""
_SLOW = 2_000


@dataclass(frozen=True, eq=False)
class Contest:
    landscape: Landscape
    goal: Goal
    examiner: Examiner
    store: Checkpoints
    workers: int | None

    def run(
        self, scored: Ranking, others: Callable[[Ranking], list[Finalist]], scheduler: str | None
    ) -> Verdict:
        """`others` gives the score's pick and the baseline. Raises `ComputationError` if the goal
        has no value."""
        marching = Ladder.of(self.landscape, scored.space.usable, self.goal)
        sample = [*outcomes.sample_of(scored)]
        ladder = marching.calibrated(sample, self.workers)
        if not ladder.direct:
            self._require_values(
                ladder.solve(0, np.array(sample), None, self.workers)["prey_total"]
            )
            unasked = self.landscape.scenario.design.goal is None and self.goal.time is None
            if unasked and not ladder.settles(sample[::6], self.workers):
                raise ComputationError("Most designs reach neither a steady state nor a cycle.")
        ranking = outcomes.to_simulate(
            scored,
            lambda cells: self._merit(ladder, cells),
            self.landscape.scenario.search,
            self.store,
        )
        verdict = self._decide(ladder, ranking, others(ranking), scheduler)
        if ladder.direct and not _confirmed(verdict):
            note(
                "A leader's march ended elsewhere than its direct solve: there is more than one "
                "stable state. So every design is marched."
            )
            again = replace(self, store=self.store.within("marched"))
            verdict = again._decide(marching, ranking, others(ranking), scheduler)
        best, units = verdict.best, scored.space.units
        if best.persists is not False and not verdict.all_tie:
            announce(
                f"At the scenario's own values the best design found has the units "
                f"{listing(list(map(str, units.numbers(best.cells))), 12)}: {self.goal} is "
                f"{verdict.value(best).value:.4g}."
            )
        return replace(verdict, crossover=self._crossover(marching, verdict))

    def _merit(self, ladder: Ladder, cells: Array) -> Array:
        values = ladder.solve(0, cells, None, self.workers)
        return values[self.goal.name] + 1e-9 * values["prey_total"]

    def _require_values(self, values: Array) -> None:
        """A goal that the user chose stands as long as any design has a value."""
        failed, chosen = np.isnan(values), self.landscape.scenario.design.goal is not None
        if failed.all() or (failed.any() and not chosen):
            raise ComputationError(
                f"{'Every' if failed.all() else 'Some'} design's run fails on the way. The usual "
                "cause is blow-up under the allee law; `steady` on one says more."
            )

    def _decide(
        self, ladder: Ladder, ranking: Ranking, others: list[Finalist], scheduler: str | None
    ) -> Verdict:
        scenario, name, cells = self.landscape.scenario, self.goal.name, ranking.designs["cells"]
        if not ladder.direct and len(cells) > _SLOW:
            note(
                "Every design is marched, which takes twenty times as long as the direct solve or "
                'more. search.method = "local" is quicker, and proves nothing.'
            )
        funnel = Funnel(ladder, cells, self.store, self.workers, self.examiner.floor)
        funnel.screen(scheduler)
        self._require_values(funnel.values()[name])
        proven = {
            other: funnel.find_best(other, np.inf if other == name else SIDE_EFFORT)
            for other in sorted(WHOLE_MODEL, key=lambda other: other != name)
        }
        front = funnel.find_front(SIDE_EFFORT)
        rows = funnel.find_leaders(name, scenario.sweep.leaders, SIDE_EFFORT).tolist()
        side = {other: int(funnel.best(other)[0]) for other in proven if other != name}
        entrants = {row: Finalist.of(ranking, row) for row in (*rows, *side.values())}
        entrants |= {other.row: other for other in others}
        done = Executor(self.workers).map(
            lambda entrant: self.examiner.with_whole_model(entrant, self.goal),
            list(entrants.values()),
            "Confirming the leaders",
        )
        found = dict(zip(entrants, done, strict=True))
        table: Table = {
            k: np.array([found[row].outcomes[k].value for row in rows]) for k in WHOLE_MODEL
        }
        self._require_values(np.append(table[name], done[-1].outcomes[name].value))
        order = merit_order(table, name, np.arange(len(rows)), funnel.habitat)
        best, *rest = (found[rows[k]] for k in order)
        examine = (
            self.examiner.with_outlook if self.goal.time else self.examiner.with_measured_errors
        )
        best = examine(best)
        champions = [
            Champion(
                Goal.named(k, scenario), one, proven[k], funnel.ties(k, 2 * one.outcomes[k].error)
            )
            for k, one in ({name: best} | {k: found[row] for k, row in side.items()}).items()
        ]
        pick, baseline = (found[other.row] for other in others)
        return Verdict(
            goal=self.goal,
            ranking=replace(ranking, designs=ranking.designs | _columns(funnel, best, name)),
            leaders=[best, *rest],
            pick=pick,
            baseline=baseline,
            comparable=funnel.estimates()[name],
            all_tie=_all_tie(funnel, best, name),
            champions=champions,
            front=front,
            screening=Screening(
                direct=ladder.direct,
                mesh_sizes=[rung.size for rung in ladder.rungs],
                designs=[int((funnel.rung >= k).sum()) for k in range(funnel.top + 1)],
                errors=funnel.screening_errors(name).tolist(),
            ),
        )

    def _crossover(self, marching: Ladder, verdict: Verdict) -> Crossover | None:
        """On the finest of the screening meshes."""
        assert verdict.screening is not None
        ladder = replace(marching, rungs=marching.rungs[:-1] or marching.rungs)
        rung, name = len(ladder.rungs) - 1, self.goal.name

        def solve(gamma: float, ratio: float, cells: Array) -> Array:
            sample = [*cells[spread_rows(len(cells), 8)]]
            leaky = ladder.leakier(ratio).calibrated(sample, self.workers)
            return leaky.solve(rung, cells, self.store.within(f"gamma-{gamma!r}"), self.workers)[
                name
            ]

        noise = verdict.screening.errors[rung] if name != "recovered_area" else 0.0
        noise = max(noise, 2 * verdict.value(verdict.best).error)
        trial = Trial(solve, pool=48, noise=noise, precision=0.03)
        return gamma_sweep(self.landscape.scenario, verdict.ranking, verdict.comparable, trial)


def _columns(funnel: Funnel, best: Finalist, name: GoalName) -> Table:
    values = funnel.estimates()
    errors = funnel.screening_errors(name)[funnel.rung] + best.outcomes[name].error
    own = {"value": values[name], "value_error": errors}
    return own | {f"final_{other}": values[other] for other in WHOLE_MODEL}


def _all_tie(funnel: Funnel, best: Finalist, name: GoalName) -> bool:
    """Whether no two designs are known to differ by more than their errors."""
    values = funnel.estimates()[name]
    if name == "recovered_area" and outcomes.spread_of(values) <= 1e-9 * funnel.habitat:
        return _all_tie(funnel, best, "prey_total")
    scatter = np.array(list(map(outcomes.spread_of, funnel.changes(name))))[funnel.rung]
    doubt = scatter + best.outcomes[name].error
    return bool(np.nanmax(values - doubt) <= np.nanmin(values + doubt))


def _confirmed(verdict: Verdict) -> bool:
    screened = verdict.ranking.designs["final_prey_total"]
    totals = [(screened[one.row], one.outcomes["prey_total"]) for one in verdict.leaders]
    return all(abs(a - b.value) <= CONFIRMED * b.value + b.error for a, b in totals)
