"""The `design` command, by the thesis's scores (`_ranked`) or by the planner (`planned`)."""

from collections.abc import Callable

import numpy as np

from fem_reserves.commands.design import findings as design_findings
from fem_reserves.commands.design import tables as design_tables
from fem_reserves.commands.design.advice import Advice, advise, under_uncertainty
from fem_reserves.commands.design.plan import planned
from fem_reserves.commands.design.tables import (
    by_id,
    solution_columns,
    stored_shapes,
    unit_grid,
    unit_table,
)
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.unused import note_unused
from fem_reserves.commands.wording import fence_of
from fem_reserves.design.budget.planner import Planner, needs_planner
from fem_reserves.design.ensemble import connectedness, ensemble_optima, ensemble_seeds
from fem_reserves.design.finalists import confirm
from fem_reserves.design.goals import Goal
from fem_reserves.design.judging import rank, valuation_for
from fem_reserves.design.ranking import Ranking, rank_designs
from fem_reserves.design.selection import frequency, pareto_front, portfolio
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.sweep.spillover import stage_two
from fem_reserves.design.verdict import Verdict
from fem_reserves.output.results import DesignResult
from fem_reserves.output.summaries import DesignDetails, DesignSummary
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor, connect
from fem_reserves.runtime.feedback import Severity, counted, note, tell_answer
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.scenario.rivals import Rival, read_rivals
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.scales import warn_of_scales

_OF_SCORES = [
    *(f"design.{key}" for key in ("alphas", "sense", "normalise", "keep", "sample", "portfolio")),
    "landscape.count",
    *(f"sweep.{key}" for key in ("gammas", "gamma_designs", "spillover")),
]
_USUAL_CAUSE = "The usual cause is blow-up under the allee law; `simulate` on one says more."


def find_designs(
    scenario: Source = None,
    *,
    simulate: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> DesignResult:
    """Score every design, and with `simulate` also rank them all by `design.goal`.

    The sweep uses `workers` threads (all cores by default), or the Dask `scheduler` at an
    address. Neither changes a number. With `out` it is saved as it goes, and resumes. A budget is
    spent by simulation alone, so `design.add = "budget"` implies `simulate`. So does `[species]`,
    since the scores belong to the thesis's model, and so do `design.at_least` and `fence_cost`.
    """
    scenario = load_scenario(scenario)
    simulate = simulate or not has_scores(scenario)
    if not simulate and scheduler is not None:
        raise InputError("--scheduler spreads the simulations over a cluster. Add --simulate.")
    check_workers(workers, scheduler)
    return execute(
        "design",
        scenario,
        {"simulate": simulate},
        out,
        force,
        lambda landscape, work: design_reserves(
            landscape, simulate, work.store, workers, scheduler
        ),
    )


def has_scores(scenario: Scenario) -> bool:
    """Whether the thesis's scores alone can rank the designs within their constraints."""
    rules = scenario.design
    return scenario.is_thesis and not (rules.spends or rules.at_least or rules.fence_cost)


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"--workers must be from 1 to 4096, not {workers}.")
    if scheduler is not None:
        with connect(scheduler):
            pass


def design_reserves(
    landscape: Landscape,
    simulate: bool,
    store: Checkpoints,
    workers: int | None,
    scheduler: str | None,
    answered: Callable[[], object] = lambda: None,
) -> DesignResult:
    """`answered` is called if the best design is known well before the end."""
    _check_named_design(landscape)
    scenario = landscape.scenario
    if not scenario.is_thesis:
        ensemble_seeds(scenario)
    elif not simulate:
        return _ranked(landscape, None, [], answered)
    landscape.planning.terms(None)
    rivals, space = read_rivals(landscape), DesignSpace.of(landscape)
    with Executor.of(workers, scheduler) as executor:
        planner = Planner(landscape, space, executor, store)
        if not needs_planner(space, scenario):
            note_unused("The ranking of every design", ["search.time_limit"], scenario)
            return _ranked(landscape, planner, rivals, answered)
        note_unused(
            "The search for what to add" if scenario.design.add else "`design`",
            _OF_SCORES,
            scenario,
        )
        if scenario.design.sense == "minimise":
            note(
                "design.sense applies only to the thesis's scores, so the goal was maximised. "
                f'To minimise it, set design.goal = "-({planner.goal.name})".'
            )
        return planned(planner, rivals)


def _ranked(
    landscape: Landscape,
    planner: Planner | None,
    rivals: list[Rival],
    answered: Callable[[], object],
) -> DesignResult:
    """Every design of one size, by its scores and, with a planner, by simulation."""
    scenario, rules = landscape.scenario, landscape.scenario.design
    ranking, tables = rank_designs(landscape), dict[str, Table]()
    if ranking.whole is not None:
        tables["shortfall"] = ranking.shortfall()
    if scenario.landscape.count > 1:
        tables["ensemble"] = ensemble_optima(landscape)
        tables["connectedness"] = connectedness(tables["ensemble"])
    details: DesignDetails = {}
    verdict = None
    if planner:
        hunted = Goal.of(scenario).whole_model
        problem = stage_two(landscape, ranking.pick().tolist(), all_species=hunted)
        warn_of_scales(problem, adapts=hunted and scenario.mesh.tolerance is not None)
        valuation = valuation_for(landscape, ranking, planner.executor, planner.store)
        details["fence"] = fence = fence_of(valuation.spillover_mesh.fences)

        def decided(verdict: Verdict) -> None:
            if not (scenario.is_uncertain and rules.robust):  # Then another design may be chosen.
                tell_answer(design_findings.answer(verdict, fence))
            answered()

        found = rank(valuation, ranking, decided)
        verdict, ranking = (found, found.ranking) if isinstance(found, Verdict) else (None, found)
        _add_failures(ranking, details, tables)

    designs, optima = ranking.designs, ranking.optima()
    best = portfolio(designs, ranking.objective, rules.alphas, rules.portfolio)
    for table in (optima, best):
        rows = table.pop("row")
        if verdict:
            table |= design_tables.standings(verdict, rows)
    tables |= {"designs": designs, "optima": optima, "portfolio": best}
    tables["pareto"] = pareto_front(designs, ranking.objective.sign)
    answer, outcomes, advice = list[str](), list[str](), Advice()
    if verdict and planner:
        planner.goal = verdict.goal
        chosen, opening, advice = under_uncertainty(planner, verdict.leaders)
        tell_answer(answer := [*opening, *design_findings.answer(verdict, fence)])
        if not chosen.spillover:
            chosen = confirm(planner.valuation, chosen, Goal.named("spillover", scenario))
        advice = advise(planner, chosen, verdict.baseline, rivals, advice)
        advice.columns = solution_columns(ranking.space, chosen.cells) | advice.columns
        tables |= advice.tables
        tables |= design_tables.tables_of(verdict)
        errors = design_tables.sweep_error(tables["leaders"], landscape.habitat.area)
        details |= advice.summary | design_tables.summary_of(verdict, chosen)
        details |= {"unit_grid": unit_grid(landscape), "sweep_error": errors}
        outcomes = design_findings.of_outcomes(verdict, tables, errors)
    tables["units"] = unit_table(
        ranking.space, _frequencies(len(landscape.units), tables) | advice.columns
    )
    tables = {name: by_id(table, landscape.units) for name, table in tables.items()}
    scores = design_findings.of_scores(scenario, ranking, tables)
    summary: DesignSummary = {
        "findings": [*answer, *advice.sentences, *scores, *outcomes],
        "answer": answer,
        "advice": advice.sentences,
        "score_findings": scores,
        "outcome_findings": outcomes,
        "candidates": len(ranking.space.usable),
        "designs": len(designs["cells"]),
        "exhaustive": ranking.exhaustive,
        **details,
        **placement(landscape),
    }
    if details.get("failed") == summary["designs"]:
        summary["failure"] = f"The simulation failed for every design. {_USUAL_CAUSE}"
    return DesignResult(scenario, summary, tables, stored_shapes(landscape))


def _check_named_design(landscape: Landscape) -> None:
    rules = landscape.scenario.design
    if not rules.is_given:
        landscape.check_rules(landscape.planning.units.features)
    if rules.add and rules.size != DesignSection().size:
        note(
            "design.size is not used, since design.add says how many units to choose.",
            Severity.INPUT,
        )
    if rules.names_reserves and not rules.add:
        note(
            "The design that the scenario names is left out of the search, which may therefore "
            "choose the same ground again. To keep it, and choose N more units, set design.add = N."
        )


def _add_failures(ranking: Ranking, details: DesignDetails, tables: dict[str, Table]) -> None:
    failed = np.isnan(ranking.designs["value"])
    details["failed"] = int(failed.sum())
    if failed.any():
        tables["failures"] = {"cells": ranking.designs["cells"][failed]}
        note(f"{counted(failed.sum(), 'design')} failed; see failures.csv. {_USUAL_CAUSE}")


def _frequencies(count: int, tables: dict[str, Table]) -> Table:
    """How often the portfolios and the ensemble's optima hold each unit."""
    sources = {
        "frequency": "portfolio",
        "simulated_frequency": "best",
        "ensemble_frequency": "ensemble",
    }
    return {
        name: frequency(tables[source]["cells"], count)
        for name, source in sources.items()
        if source in tables
    }
