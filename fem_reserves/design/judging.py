"""From scored designs to a verdict: which is best by the scenario's goal, and how surely."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.design import outcomes
from fem_reserves.design.crossover import Trial, gamma_sweep
from fem_reserves.design.finalists import confirm, confirm_all, with_measured_errors, with_outlook
from fem_reserves.design.goals import NEGLIGIBLE, Goal, whole_model_goals
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.screening.screen import SIDE_EFFORT, Screened, screen
from fem_reserves.design.selection import spread_rows, top
from fem_reserves.design.sweep.spillover import OUTCOMES
from fem_reserves.design.valuation import Accuracy, Valuation
from fem_reserves.design.verdict import Champion, Crossover, Finalist, Screening, Verdict
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape

Listener = Callable[[Verdict], None]
_RETRIES = 32
"""The most failed designs that are tried again, each on its own mesh."""
_SLOW = 2_000
_AFFORDABLE = 500
"""The most designs whose spillover is worth implicit steps, when it is not the goal."""


def valuation_for(
    landscape: Landscape, scored: Ranking, executor: Executor, store: Checkpoints
) -> Valuation:
    """What `rank` needs for these designs of the thesis's model."""
    valuation = Valuation(
        landscape, scored.space.usable, executor, outcomes.sample_of(scored), store
    )
    valuation.floor = NEGLIGIBLE * valuation.spillover_mesh.initial_prey
    return valuation


def rank(
    valuation: Valuation, scored: Ranking, decided: Listener = lambda _: None
) -> Verdict | Ranking:
    """The scored designs ranked by the goal, or only the ranking if no design has a value.
    `decided` hears of the best design before the side studies, which cannot change it. It may
    hear of it twice."""
    scenario = valuation.landscape.scenario
    goal, rules = Goal.of(scenario), scenario.design
    if scenario.format_version == 1 and rules.goal is None:
        note(
            "The scenario states format_version = 1, so designs are ranked by their spillover, "
            'as in release 0.1.0. Set design.goal = "prey_total" to rank by the long run.'
        )
    if not goal.whole_model:
        if rules.judged_at is not None:
            note(
                "design.judged_at is not used: the spillover is measured at design.horizon.",
                Severity.INPUT,
            )
        return _by_spillover(valuation, scored)
    try:
        verdict = _screened_verdict(valuation, scored, goal, decided)
    except ComputationError as error:
        if rules.goal is not None:
            raise
        note(
            f"{str(goal).capitalize()} has no value here. {error} So designs are ranked by "
            "their spillover instead, which ignores the predators; design.goal overrides that."
        )
        return _by_spillover(valuation, scored)
    decided(verdict)
    return _with_side_studies(valuation, verdict)


def _others(ranking: Ranking) -> list[Finalist]:
    """The score's pick, and the baseline."""
    pick = int((ranking.designs["cells"] == ranking.pick()).all(axis=1).argmax())
    existing = tuple(ranking.space.existing.tolist())
    return [Finalist.of(ranking, pick), Finalist(existing, None, {})]


def _with_spillover(valuation: Valuation, ranking: Ranking, store: Checkpoints) -> Ranking:
    """The ranking with each design's prey outside and recovered area at `design.horizon`."""
    cells, goal = ranking.designs["cells"], Goal.named("spillover", valuation.landscape.scenario)
    found = valuation.value(cells, goal, Accuracy.SCENARIO, store, main=True)
    doubtful = np.flatnonzero(np.isnan(list(found.values())).any(axis=0))
    if 0 < len(doubtful) <= _RETRIES:
        for name, column in valuation.value(cells[doubtful], goal, Accuracy.OWN).items():
            found[name][doubtful] = column
    return replace(ranking, designs=ranking.designs | found)


def _by_spillover(valuation: Valuation, scored: Ranking) -> Verdict | Ranking:
    scenario, store = valuation.landscape.scenario, valuation.store
    goal = Goal.named("spillover", scenario)

    def merit(cells: Array) -> Array:
        return valuation.value(cells, goal, Accuracy.SCENARIO)["prey_outside"]

    ranking = outcomes.to_simulate(scored, merit, scenario.search, store)
    ranking = _with_spillover(valuation, ranking, store)
    prey = ranking.designs["prey_outside"]
    ranking = replace(ranking, designs=ranking.designs | {"value": prey})
    rows = top(prey, min(scenario.sweep.leaders, int(np.isfinite(prey).sum())) or 1)
    if np.isnan(prey[rows[0]]):
        return ranking
    entrants = [*(Finalist.of(ranking, row) for row in rows), *_others(ranking)]
    *leaders, pick, baseline = valuation.executor.map(
        lambda k: confirm(valuation, entrants[k], goal, f"leader-{k}"),
        range(len(entrants)),
        "Rerunning the leaders",
    )
    values = np.array([leader.outcomes["spillover"].value for leader in leaders])
    best, *rest = (leaders[k] for k in top(values, len(values)))
    best = with_outlook(valuation, best)
    crossover = _spillover_crossover(valuation, ranking, store)
    return Verdict(
        goal=goal,
        ranking=ranking,
        leaders=[best, *rest],
        pick=pick,
        baseline=baseline,
        comparable=prey,
        all_tie=outcomes.spread_of(prey) <= 2 * best.outcomes["spillover"].error,
        champions=[_champion(valuation, ranking, best)],
        crossover=crossover,
        spillover_crossover=crossover,
    )


def _gamma_store(valuation: Valuation, store: Checkpoints, gamma: float) -> Checkpoints:
    count = valuation.landscape.scenario.sweep.gamma_designs
    return store.within(f"gamma-{gamma!r}" + (f"-of-{count}" if count else ""))


def _spillover_crossover(
    valuation: Valuation, ranking: Ranking, store: Checkpoints
) -> Crossover | None:
    goal = Goal.named("spillover", valuation.landscape.scenario)

    def solve(gamma: float, ratio: float, cells: Array) -> Array:
        leaky = valuation.leakier(ratio, cells[spread_rows(len(cells), 8)])
        found = leaky.value(cells, goal, Accuracy.SCENARIO, _gamma_store(valuation, store, gamma))
        return found["prey_outside"]

    trial = Trial(solve, pool=256, noise=valuation.floor, precision=5e-3)
    return gamma_sweep(
        valuation.landscape.scenario, ranking, ranking.designs["prey_outside"], trial
    )


def _with_side_studies(valuation: Valuation, verdict: Verdict) -> Verdict:
    """The sweep over γ, and the thesis's spillover."""
    store, scenario = valuation.store.within("whole"), valuation.landscape.scenario
    verdict = replace(verdict, crossover=_crossover(valuation, verdict, store))
    ranking, count = verdict.ranking, len(verdict.comparable)
    entrants = [*verdict.leaders, verdict.pick, verdict.baseline]
    unwanted = scenario.sweep.spillover == "leaders"
    if unwanted or (scenario.design.add and count > _AFFORDABLE and valuation.lanes is None):
        note(
            'Only the leaders have a spillover, as with sweep.spillover = "leaders".'
            if unwanted
            else "The short edges of this map make the spillover slow to compute, so only the "
            'leaders have it. Set design.goal = "spillover" to have it for every design.',
            Severity.RECORD,
        )
        unknown = {name: np.full(count, np.nan) for name in OUTCOMES}
        verdict = replace(verdict, ranking=replace(ranking, designs=ranking.designs | unknown))
    else:
        # A search meets other designs under another goal, so their checkpoints go apart.
        store = valuation.store if ranking.exhaustive else store.within("spillover")
        ranking = _with_spillover(valuation, ranking, store)
        crossover = _spillover_crossover(valuation, ranking, store)
        verdict = replace(verdict, ranking=ranking, spillover_crossover=crossover)
        entrants.append(Finalist.of(ranking, top(ranking.designs["prey_outside"], 1)[0]))
    done = confirm_all(
        valuation, entrants, Goal.named("spillover", scenario), "The leaders' spillover"
    )
    *leaders, pick, baseline = done[: len(verdict.leaders) + 2]
    champions = [_champion(valuation, ranking, one) for one in done[len(leaders) + 2 :]]
    champions = [*verdict.champions, *champions]
    return replace(verdict, leaders=leaders, pick=pick, baseline=baseline, champions=champions)


def _champion(valuation: Valuation, ranking: Ranking, best: Finalist) -> Champion:
    prey, margin = ranking.designs["prey_outside"], 2 * best.outcomes["spillover"].error
    ties = max(int((prey >= prey[best.row] - margin).sum()) - 1, 0)
    return Champion(Goal.named("spillover", valuation.landscape.scenario), best, True, ties)


def _screened_verdict(
    valuation: Valuation, scored: Ranking, goal: Goal, decided: Listener
) -> Verdict:
    """Screen, refine, and confirm the leaders. Raises `ComputationError` if the goal has no
    value."""
    scenario, sample = valuation.landscape.scenario, outcomes.sample_of(scored)
    store = valuation.store.within("whole")
    if not valuation.is_direct(goal):
        _require_values(valuation, valuation.value(sample, goal, Accuracy.COARSE)[goal.total])
        unasked = scenario.design.goal is None and goal.time is None
        if unasked and not _settles(valuation, goal, sample[::6]):
            raise ComputationError("Most designs reach neither a steady state nor a cycle.")

    def merit(cells: Array) -> Array:
        values = valuation.value(cells, goal, Accuracy.COARSE)
        return values[goal.name] + 1e-9 * values[goal.total]

    ranking = outcomes.to_simulate(scored, merit, scenario.search, store)
    verdict, agreed = _decide(valuation, ranking, goal, store, decided)
    if valuation.is_direct(goal) and not agreed:
        note(
            "A leader's march ended elsewhere than its direct solve: there is more than one "
            "stable state. So every design is marched.",
            Severity.RECORD,
        )
        verdict, _ = _decide(valuation.marching(), ranking, goal, store.within("marched"), decided)
    return verdict


def _settles(valuation: Valuation, goal: Goal, sample: Array) -> bool:
    """Whether the marches of at least half of these designs end in a state or a cycle."""
    coarsest = valuation.evaluator(goal, Accuracy.COARSE)
    ends = valuation.executor.map(
        lambda cells: coarsest.settled(coarsest.model(cells)), [*sample], "Marching"
    )
    return 2 * sum(end.kind != "unsettled" for end in ends) >= len(sample)


def _require_values(valuation: Valuation, values: Array) -> None:
    """A goal that the user chose stands as long as any design has a value."""
    failed, chosen = np.isnan(values), valuation.landscape.scenario.design.goal is not None
    if failed.all() or (failed.any() and not chosen):
        raise ComputationError(
            f"{'Every' if failed.all() else 'Some'} design's run fails on the way. The usual "
            "cause is blow-up under the allee law; `steady` on one says more."
        )


class _Confirmed(NamedTuple):
    """By their rows, so that a second verdict does not solve them again. The `winners` have also
    had the closer look that a best design gets."""

    entrants: dict[int | None, Finalist]
    winners: dict[int | None, Finalist]


def _decide(
    valuation: Valuation, ranking: Ranking, goal: Goal, store: Checkpoints, decided: Listener
) -> tuple[Verdict, bool]:
    """The verdict, and whether the leaders' marches agreed with their screening."""
    scenario, name, cells = valuation.landscape.scenario, goal.name, ranking.designs["cells"]
    if not valuation.is_direct(goal) and len(cells) > _SLOW:
        note(
            "Every design is marched, which takes twenty times as long as the direct solve or "
            'more. search.method = "local" is quicker, and proves nothing.',
            Severity.RECORD,
        )
    screened = screen(valuation, cells, goal, store)
    _require_values(valuation, screened.values()[name])
    proven, confirmed = {name: screened.find_best(name)}, _Confirmed({}, {})
    if not len(screened.unrefined_leaders(name, scenario.sweep.leaders)):
        first = _verdict(valuation, ranking, goal, screened, proven, confirmed)
        if screened.agrees_with(first.leaders):
            decided(first)
    for other in whole_model_goals(scenario):
        if other != name:
            proven[other] = screened.find_best(other, SIDE_EFFORT)
    front = screened.find_front(SIDE_EFFORT)
    screened.find_leaders(name, scenario.sweep.leaders, SIDE_EFFORT)
    verdict = _verdict(valuation, ranking, goal, screened, proven, confirmed)
    return replace(verdict, front=front), screened.agrees_with(verdict.leaders)


def _verdict(
    valuation: Valuation,
    ranking: Ranking,
    goal: Goal,
    screened: Screened,
    proven: dict[str, bool],
    confirmed: _Confirmed,
) -> Verdict:
    """On the goals that have been refined, which are the keys of `proven`. The designs that it
    confirms are added to those `confirmed` before."""
    scenario, name = valuation.landscape.scenario, goal.name
    others, goals, found = _others(ranking), whole_model_goals(scenario), confirmed.entrants
    rows = screened.best(name, scenario.sweep.leaders).tolist()
    side = {other: int(screened.best(other)[0]) for other in proven if other != name}
    entrants = {row: Finalist.of(ranking, row) for row in (*rows, *side.values())}
    entrants |= {other.row: other for other in others}
    new = [one for row, one in entrants.items() if row not in found]
    found |= {one.row: one for one in confirm_all(valuation, new, goal, "Confirming the leaders")}
    table: Table = {k: np.array([found[row].outcomes[k].value for row in rows]) for k in goals}
    _require_values(valuation, np.append(table[name], found[None].outcomes[name].value))
    order = screened.order(table, name, np.arange(len(rows)))
    best, *rest = (found[rows[k]] for k in order)
    if best.row not in confirmed.winners:
        examined = with_outlook if goal.time else with_measured_errors
        confirmed.winners[best.row] = examined(valuation, best)
    best = confirmed.winners[best.row]
    champions = [
        Champion(
            Goal.named(k, scenario), one, proven[k], screened.ties(k, 2 * one.outcomes[k].error)
        )
        for k, one in ({name: best} | {k: found[row] for k, row in side.items()}).items()
    ]
    pick, baseline = (found[other.row] for other in others)
    return Verdict(
        goal=goal,
        ranking=replace(ranking, designs=ranking.designs | _columns(screened, best, name, goals)),
        leaders=[best, *rest],
        pick=pick,
        baseline=baseline,
        comparable=screened.estimates()[name],
        all_tie=_all_tie(screened, best, name),
        champions=champions,
        screening=Screening(
            direct=valuation.is_direct(goal),
            mesh_sizes=[one.mesh_size for one in screened.evaluators],
            designs=[int((screened.mesh >= k).sum()) for k in range(screened.top + 1)],
            errors=screened.screening_errors(name).tolist(),
        ),
    )


def _crossover(valuation: Valuation, verdict: Verdict, store: Checkpoints) -> Crossover | None:
    """On the finest of the screening meshes."""
    assert verdict.screening is not None
    goal, accuracies = verdict.goal, valuation.accuracies(verdict.goal)
    mesh, name = max(len(accuracies) - 2, 0), goal.name

    def solve(gamma: float, ratio: float, cells: Array) -> Array:
        leaky = valuation.leakier(ratio, cells[spread_rows(len(cells), 8)])
        found = leaky.value(cells, goal, accuracies[mesh], _gamma_store(valuation, store, gamma))
        return found[name]

    noise = verdict.screening.errors[mesh] if name != "recovered_area" else 0.0
    noise = max(noise, 2 * verdict.value(verdict.best).error)
    trial = Trial(solve, pool=48, noise=noise, precision=0.03)
    return gamma_sweep(valuation.landscape.scenario, verdict.ranking, verdict.comparable, trial)


def _columns(screened: Screened, best: Finalist, name: str, goals: tuple[str, ...]) -> Table:
    values = screened.estimates()
    errors = screened.screening_errors(name)[screened.mesh] + best.outcomes[name].error
    own = {"value": values[name], "value_error": errors}
    return own | {f"final_{other}": values[other] for other in goals}


def _all_tie(screened: Screened, best: Finalist, name: str) -> bool:
    """Whether no two designs are known to differ by more than their errors."""
    values = screened.estimates()[name]
    if name == "recovered_area" and outcomes.spread_of(values) <= 1e-9 * screened.habitat:
        return _all_tie(screened, best, screened.names.total)
    scatter = np.array(list(map(outcomes.spread_of, screened.changes(name))))[screened.mesh]
    doubt = scatter + best.outcomes[name].error
    return bool(np.nanmax(values - doubt) <= np.nanmin(values + doubt))
