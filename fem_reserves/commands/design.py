"""The `design` command, by the thesis's scores (`_ranked`) or by the planner (`_planned`)."""

import math
from dataclasses import replace

import numpy as np

from fem_reserves.arrays import Table, table_from_rows
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands import design_findings, design_tables
from fem_reserves.commands.design_advice import Advice, advise, under_uncertainty
from fem_reserves.commands.design_tables import (
    by_id,
    solution_columns,
    stored_shapes,
    unit_grid,
    unit_table,
)
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.unused import note_unused
from fem_reserves.commands.wording import against, assumption, baseline_name, fence_of, state_of
from fem_reserves.design.budget.planner import Plan, Planner, needs_planner
from fem_reserves.design.ensemble import connectedness, ensemble_optima, ensemble_seeds
from fem_reserves.design.finalists import confirm
from fem_reserves.design.goals import Goal, whole_model_goals
from fem_reserves.design.judging import rank, valuation_for
from fem_reserves.design.ranking import Ranking, rank_designs
from fem_reserves.design.selection import frequency, pareto_front, portfolio
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.sweep.spillover import stage_two
from fem_reserves.design.verdict import Finalist, Verdict
from fem_reserves.errors import InputError, Interrupted
from fem_reserves.executor import Executor, connect
from fem_reserves.feedback import note
from fem_reserves.output.phrases import design_name, rounded, with_error
from fem_reserves.output.results import DesignResult
from fem_reserves.output.summaries import DesignDetails, DesignEntry, DesignSummary, with_outcomes
from fem_reserves.output.tables import label
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.scenario.rivals import Rival, read_rivals
from fem_reserves.solvers.scales import warn_of_scales

_OF_SCORES = [
    *(f"design.{key}" for key in ("alphas", "sense", "normalise", "keep", "sample", "portfolio")),
    "landscape.count",
    "sweep.gammas",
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
    since the scores belong to the thesis's model.
    """
    scenario = load_scenario(scenario)
    simulate = simulate or scenario.design.spends or not scenario.is_thesis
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
) -> DesignResult:
    _check_named_design(landscape)
    scenario = landscape.scenario
    if not scenario.is_thesis:
        ensemble_seeds(scenario)
    elif not simulate:
        return _ranked(landscape, None, [])
    landscape.planning.terms(None)
    rivals, space = read_rivals(landscape), DesignSpace.of(landscape)
    with Executor.of(workers, scheduler) as executor:
        planner = Planner(landscape, space, executor, store)
        if not needs_planner(space, scenario):
            return _ranked(landscape, planner, rivals)
        note_unused(
            "The search for what to add" if scenario.design.add else "`design`",
            _OF_SCORES,
            scenario,
        )
        return _planned(planner, rivals)


def _ranked(landscape: Landscape, planner: Planner | None, rivals: list[Rival]) -> DesignResult:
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
        warn_of_scales(stage_two(landscape, ranking.pick().tolist(), all_species=hunted))
        valuation = valuation_for(landscape, ranking, planner.executor, planner.store)
        found = rank(valuation, ranking)
        verdict, ranking = (found, found.ranking) if isinstance(found, Verdict) else (None, found)
        details["fence"] = fence = fence_of(valuation.spillover_mesh.fences)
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
        if not chosen.spillover:
            chosen = confirm(planner.valuation, chosen, Goal.named("spillover", scenario))
        advice = advise(planner, chosen, verdict.baseline, rivals, advice)
        advice.columns = solution_columns(ranking.space, chosen.cells) | advice.columns
        tables |= advice.tables
        tables |= design_tables.tables_of(verdict)
        errors = design_tables.sweep_error(tables["leaders"], landscape.habitat.area)
        details |= advice.summary | design_tables.summary_of(verdict, chosen)
        details |= {"unit_grid": unit_grid(landscape), "sweep_error": errors}
        answer = [*opening, *design_findings.answer(verdict, fence)]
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
        note("design.size is not used, since design.add says how many units to choose.")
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
        note(f"{failed.sum():,} designs failed, and are listed in failures.csv. {_USUAL_CAUSE}")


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


_LEFT_OUT = (
    "The thesis's scores, its spillover and its sweep over γ belong to its own model, and are left "
    "out."
)


def _planned(planner: Planner, rivals: list[Rival]) -> DesignResult:
    """After Ctrl-C, `Interrupted` holds the best so far."""
    space, plan = planner.space, None
    sample = [*space.existing.tolist(), _any_unit(space)]
    warn_of_scales(stage_two(planner.landscape, sample, planner.goal.whole_model), angles=False)
    try:
        plan = planner.plan([rival.cells for rival in rivals])
        answer, choice = _answer(planner, plan), under_uncertainty(planner, plan.leaders)
        others = [one for one in plan.leaders if one is not choice.recommended]
        plan = replace(plan, leaders=[choice.recommended, *others])
        advice = advise(planner, choice.recommended, plan.baseline, rivals, choice.advice)
        return _result(planner, plan, advice, [*choice.opening, *answer])
    except KeyboardInterrupt:
        if (plan := plan or planner.so_far()) is None:
            raise
        value = plan.leaders[0].outcomes[planner.goal.name].value
        sentence = (
            f"Interrupted, so this is not final. The best so far is {_choice(plan)}. With it, "
            f"{planner.goal} is about {rounded(value)}."
        )
        advice = Advice(summary={"interrupted": True})
        raise Interrupted(_result(planner, plan, advice, [sentence])) from None


def _any_unit(space: DesignSpace) -> int:
    """A unit that a design could hold."""
    return int((space.free if len(space.free) else space.locked)[0])


def _choice(plan: Plan) -> str:
    space, cells = plan.space, plan.leaders[0].cells
    if not len(added := np.setdiff1d(cells, space.existing)):
        return "to add nothing"
    budget = f" out of {space.rules.budget:g}" if space.rules.budget is not None else ""
    name = design_name(space.units.numbers(added))
    return f"{'to add ' * bool(space.rules.add)}{name}, at a cost of {space.price(cells):g}{budget}"


def _fence(planner: Planner, plan: Plan) -> str:
    landscape = planner.landscape
    reserves = landscape.design_layout([*plan.leaders[0].cells, _any_unit(plan.space)]).reserves
    return fence_of([landscape.fence(plan.space.focal, reserve) for reserve in reserves])


def _answer(planner: Planner, plan: Plan) -> list[str]:
    goal, (best, *others) = planner.goal, plan.leaders
    value = best.outcomes[goal.name]
    assumed = assumption(_fence(planner, plan), planner.landscape.scenario.names.focal)
    if best.persists is False:
        everything = planner.evaluator.solve(
            planner.proposer.whole(np.ones(len(plan.space.free), bool))
        )
        remedy = "It would do so even if every candidate were bought, so no budget helps."
        if everything.densities[:1].any():
            remedy = "It would persist if every candidate were bought, so a larger budget may do."
        scope = (
            "every design" if plan.exhaustive else f"all {plan.solved:,} designs that were tried"
        )
        fate = f"The {plan.space.focal} dies out in the long run, under {scope}"
        return [f"{fate}, so none is recommended.", remedy, assumed]
    among = f"of {plan.solved:,}" if plan.proven else "found (not proven best)"
    sentences = [
        f"The best choice {among} is {_choice(plan)}. With it, {goal} is "
        f"{with_error(*value)}{state_of(best, goal)}.",
        f"That is {against(value, plan.baseline.outcomes[goal.name], baseline_name(plan.space))}.",
        assumed,
    ]
    if not plan.exhaustive:
        sentences.append(
            f"A search solved {plan.solved:,} designs. Others may be as good: marginal_value shows "
            "which units matter, and which could be swapped."
        )
    elif tied := [one for one in others if best.ties(one, goal)]:
        sentences.append(
            f"At least {len(tied)} more, listed in leaders.csv, differ from it by less than the "
            "numerical error."
        )
    return sentences


def _result(planner: Planner, plan: Plan, advice: Advice, answer: list[str]) -> DesignResult:
    space, goal, landscape = plan.space, planner.goal, planner.landscape
    units, best, scenario = space.units, plan.leaders[0], landscape.scenario

    def numbers(one: Finalist) -> dict[str, float]:
        value, error = one.outcomes[goal.name]
        goals = {k: one.outcomes[k].value for k in whole_model_goals(scenario) if k in one.outcomes}
        finals = {f"final_{k}": x for k, x in (goals | one.finals).items()}
        return {"cost": space.price(one.cells), "value": value, "value_error": error} | finals

    def entry(one: Finalist) -> DesignEntry:
        added = units.numbers(np.setdiff1d(one.cells, space.existing))
        found: DesignEntry = {"cells": units.numbers(one.cells), "added": added, "state": one.state}
        return with_outcomes(found, {**numbers(one), f"{space.focal}_persists": one.persists})

    others = [one for one in plan.leaders[1:] if one.cells != plan.baseline.cells]
    roles = [*(("leader", one) for one in (best, *others)), (baseline_name(space), plan.baseline)]
    leaders = [
        {"role": role, "cells": label(units.numbers(one.cells))} | numbers(one)
        for role, one in roles
    ]
    designs = [
        {"cells": label(units.numbers(cells)), "cost": space.price(cells), "value": value}
        for cells, value in plan.designs
    ]
    tables = {"designs": table_from_rows(designs), "leaders": table_from_rows(leaders)}
    tables["units"] = unit_table(space, solution_columns(space, best.cells) | advice.columns)
    tied = [
        one
        for one in plan.leaders[1:]
        if math.isfinite(numbers(one)["value"]) and best.ties(one, goal)
    ]
    summary: DesignSummary = {
        "findings": [*answer, *advice.sentences, *[_LEFT_OUT] * (not scenario.is_thesis)],
        "answer": answer,
        "advice": advice.sentences,
        "goal": goal.name,
        "judged_at": goal.time,
        "best": entry(best),
        "pick": None,
        "baseline": entry(plan.baseline),
        "proven": plan.proven,
        "all_tie": best.persists is False,
        "tied": [units.numbers(one.cells) for one in tied],
        "candidates": len(space.usable),
        "designs": plan.solved,
        "exhaustive": plan.exhaustive,
        "fence": _fence(planner, plan),
        "unit_grid": unit_grid(landscape),
        **advice.summary,
        **placement(landscape),
    }
    return DesignResult(scenario, summary, tables | advice.tables, stored_shapes(landscape))
