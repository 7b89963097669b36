"""`design` with the thesis's analyses: its scores alone, or beside a plan."""

from collections.abc import Callable

import numpy as np

from fem_reserves.commands.design import thesis_findings, thesis_tables
from fem_reserves.commands.design.plan import advised, chooses_robustly, warn_of_mesh
from fem_reserves.commands.design.result import Section, design_result, entry, plan_section
from fem_reserves.commands.wording import fence_of
from fem_reserves.design.goals import Goal
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.output.results import DesignResult
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import counted, note, tell_answer
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.rivals import Rival
from fem_reserves.scenario.schema import Scenario
from fem_reserves.thesis.assessment import Assessment, Assessor
from fem_reserves.thesis.ensemble import connectedness, ensemble_optima
from fem_reserves.thesis.optima import frequency, pareto_front, portfolio
from fem_reserves.thesis.ranking import MANY_UNITS, Ranking, rank_designs

_RANKED_DESIGNS = 200_000
_USUAL_CAUSE = "The usual cause is blow-up under the allee law; `simulate` on one says more."


def has_scores(scenario: Scenario) -> bool:
    """Whether the thesis's scores alone can rank the designs within their constraints."""
    rules = scenario.design
    in_time = rules.budgets or scenario.releases
    return scenario.is_thesis and not (
        rules.spends or rules.covers or rules.at_least or rules.fence_cost or in_time
    )


def is_assessed(space: DesignSpace, scenario: Scenario) -> bool:
    """Whether the thesis's analyses accompany the plan. They need its model, a goal that screening
    measures, and designs of one size. Additions to a large map are searched without them. So are
    a great many designs, unless the scenario asks for all of them or for the thesis's stages."""
    if not (has_scores(scenario) and Goal.of(scenario).is_plain):
        return False
    rules, method, many = space.rules, scenario.search.method, space.count > _RANKED_DESIGNS
    if rules.add:
        return not (many or len(space.units) > MANY_UNITS or method == "local")
    staged = rules.keep < 1 or rules.sample or Goal.of(scenario).focal_alone
    return bool(not many or staged or method == "exhaustive")


def scored(landscape: Landscape) -> DesignResult:
    """Without any simulation."""
    ranking = rank_designs(landscape)
    return _result(landscape, ranking, _scores(landscape, ranking, _variants(landscape, ranking)))


def assessed(planner: Planner, rivals: list[Rival], answered: Callable[[], object]) -> DesignResult:
    landscape, scenario = planner.landscape, planner.landscape.scenario
    ranking = rank_designs(landscape, simulated=True)
    tables, fence = _variants(landscape, ranking), _fence(landscape, ranking.space)
    warn_of_mesh(planner, ranking.pick().tolist(), angles=True)

    def decided(found: Assessment) -> None:
        if not chooses_robustly(scenario):
            tell_answer(thesis_findings.answer(found, fence))
        answered()

    assessor = Assessor(planner, ranking)
    found = assessor.assess(decided)
    if isinstance(found, Ranking):
        failures = _failures(found)
        failures.summary["fence"] = fence
        result = _result(landscape, found, _scores(landscape, found, tables), failures)
        result.summary["failure"] = f"The simulation failed for every design. {_USUAL_CAUSE}"
        return result
    failures, answer = _failures(found.ranking), thesis_findings.answer(found, fence)
    plan, advice = advised(assessor.planner, found.plan, answer, rivals)
    section = plan_section(landscape, assessor.with_details(plan, found.ranking), fence, advice)
    scores = _scores(landscape, found.ranking, tables | thesis_tables.tables_of(found), found)
    errors = thesis_tables.sweep_error(section.tables["leaders"], landscape.habitat.area)
    sentences = thesis_findings.of_outcomes(found, scores.tables, errors)
    outcomes = Section(sentences=sentences, summary=thesis_tables.summary_of(found))
    outcomes.summary["pick"] = entry(landscape, found.plan, found.pick)
    outcomes.summary |= {"sweep_error": errors, "outcome_findings": sentences}
    return _result(landscape, found.ranking, section, scores, outcomes, failures)


def _result(landscape: Landscape, ranking: Ranking, *sections: Section) -> DesignResult:
    count = len(ranking.designs["cells"])
    return design_result(landscape, ranking.space, count, ranking.exhaustive, *sections)


def _fence(landscape: Landscape, space: DesignSpace) -> str:
    """The laws of every reserve that a design could have."""
    units = [space.units.features[cell] for cell in space.usable]
    reserves = [*units, *landscape.design_layout([]).reserves]
    return fence_of([landscape.fence(space.focal, reserve) for reserve in reserves])


def _variants(landscape: Landscape, ranking: Ranking) -> dict[str, Table]:
    """The optima of a sample of the designs, and those of other random landscapes."""
    tables = {}
    if ranking.whole is not None:
        tables["shortfall"] = ranking.shortfall()
    if landscape.scenario.landscape.count > 1:
        tables["ensemble"] = ensemble_optima(landscape)
        tables["connectedness"] = connectedness(tables["ensemble"])
    return tables


def _scores(
    landscape: Landscape,
    ranking: Ranking,
    tables: dict[str, Table],
    found: Assessment | None = None,
) -> Section:
    """Every design's scores and their optima, beside the `tables` so far."""
    designs, optima, rules = ranking.designs, ranking.optima(), ranking.space.rules
    best = portfolio(designs, ranking.objective, rules.alphas, rules.portfolio)
    for table in (optima, best):
        rows = table.pop("row")
        if found:
            table |= thesis_tables.standings(found, rows)
    tables = tables | {"designs": designs, "optima": optima, "portfolio": best}
    tables["pareto"] = pareto_front(designs, ranking.objective.sign)
    sources = {
        "frequency": "portfolio",
        "simulated_frequency": "best",
        "ensemble_frequency": "ensemble",
    }
    columns = {"growth": ranking.growth} | {
        name: frequency(tables[source]["cells"], len(landscape.units))
        for name, source in sources.items()
        if source in tables
    }
    sentences = thesis_findings.of_scores(landscape.scenario, ranking, tables)
    return Section(
        [], sentences, tables, columns, {"score_findings": sentences, "outcome_findings": []}
    )


def _failures(ranking: Ranking) -> Section:
    failed = np.isnan(ranking.designs["value"])
    section = Section(summary={"failed": int(failed.sum())})
    if failed.any():
        section.tables["failures"] = {"cells": ranking.designs["cells"][failed]}
        note(
            f"{counted(failed.sum(), 'design')} failed; see failures.csv. {_USUAL_CAUSE}",
            code="failed-designs",
        )
    return section
