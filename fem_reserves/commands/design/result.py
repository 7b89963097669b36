"""The result of `design`, put together from sections: the plan, and any further analyses."""

from dataclasses import dataclass, field

import numpy as np

from fem_reserves.commands.design.schedule import schedule_sentences, schedule_tables
from fem_reserves.commands.design.units import (
    by_id,
    design_columns,
    site_numbers,
    solution_columns,
    stored_shapes,
    unit_grid,
    unit_table,
)
from fem_reserves.commands.running import placement
from fem_reserves.commands.wording import baseline_name
from fem_reserves.design.goals import plain_goals
from fem_reserves.design.plan import Finalist, Plan
from fem_reserves.design.space import DesignSpace
from fem_reserves.output.results import DesignResult
from fem_reserves.output.summaries import DesignDetails, DesignEntry, DesignSummary, with_outcomes
from fem_reserves.runtime.arrays import Table, table_from_rows
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import Scenario


@dataclass
class Section:
    """A part of the result. The `answer` is said first, and then the `sentences`. `columns` join
    the table of units."""

    answer: list[str] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    columns: Table = field(default_factory=dict)
    summary: DesignDetails = field(default_factory=DesignDetails)


def design_result(
    landscape: Landscape, space: DesignSpace, count: int, exhaustive: bool, *sections: Section
) -> DesignResult:
    """`count` designs were considered. In the table of units, the first section's columns are
    last, next to the user's own."""
    answer = [text for section in sections for text in section.answer]
    details, tables, columns = DesignDetails(), dict[str, Table](), dict(sections[0].columns)
    for section in sections:
        details |= section.summary
        tables |= {name: by_id(table, space.units) for name, table in section.tables.items()}
        columns = section.columns | columns
    tables["units"] = unit_table(space, columns)
    summary: DesignSummary = {
        "findings": [*answer, *(text for section in sections for text in section.sentences)],
        "answer": answer,
        "advice": [],
        "candidates": len(space.usable),
        "designs": count,
        "exhaustive": exhaustive,
        **details,
        **placement(landscape),
    }
    arrays = stored_shapes(landscape)
    if "releases" in tables:
        chosen = np.isin(landscape.sites.ids, tables["releases"]["site"])
        arrays["sites"] = landscape.sites.release.points[chosen]
    return DesignResult(landscape.scenario, summary, tables, arrays)


def plan_section(landscape: Landscape, plan: Plan, fence: str, advice: Section) -> Section:
    """The recommended design beside the other finalists, with the `advice` on it."""
    space, best, scenario = plan.space, plan.best, landscape.scenario
    leaders = [best, *(one for one in plan.leaders[1:] if one.cells != plan.baseline.cells)]
    roles = [
        ("falls short" if plan.shortfall(one) or space.unmet(one.cells) else "leader", one)
        for one in leaders
    ]
    roles += [*plan.compared.items(), (baseline_name(space), plan.baseline)]
    rows = [
        {"role": role} | design_columns(landscape, space, one.cells) | _numbers(scenario, plan, one)
        for role, one in roles
    ]
    summary: DesignDetails = {
        "advice": advice.sentences,
        "goal": plan.goal.name,
        "judged_at": plan.goal.time if plan.goal.since is None else None,
        "judged_over": plan.goal.span,
        "best": entry(landscape, plan, best),
        "nodes": best.nodes,
        "mesh_error": best.mesh_error,
        "pick": None,
        "baseline": entry(landscape, plan, plan.baseline),
        "proven": plan.explored.proven,
        "all_tie": plan.dies_out,
        "tied": [space.numbers(one.cells) for one in plan.tied],
        "fence": fence,
        "unit_grid": unit_grid(landscape),
    }
    if not space.options.are_units:
        summary["schedule"] = schedule_sentences(landscape, plan)
    if (plan.goal.at_least or space.rules.has_features) and plan.confirmed:
        summary["feasible"] = plan.is_feasible
    tables = {"leaders": table_from_rows(rows)} | schedule_tables(landscape, plan) | advice.tables
    columns = solution_columns(space, best.cells) | advice.columns
    return Section(advice.answer, advice.sentences, tables, columns, summary | advice.summary)


def explored_section(landscape: Landscape, plan: Plan) -> Section:
    """designs.csv, where no further analysis has more to say of each design."""
    space = plan.space
    designs = map(np.unique, plan.explored.designs)
    rows = [
        design_columns(landscape, space, cells) | {"cost": space.price(cells), "value": value}
        for cells, value in zip(designs, plan.explored.values, strict=True)
    ]
    return Section(tables={"designs": table_from_rows(rows)})


def entry(landscape: Landscape, plan: Plan, one: Finalist) -> DesignEntry:
    """A design in the summary."""
    space, scenario = plan.space, landscape.scenario
    found: DesignEntry = {
        "cells": space.numbers(one.cells),
        "added": space.units.numbers(space.added(one.cells)),
        "state": one.state,
    }
    if space.options.years:
        found["years"] = space.years(one.cells)
    if space.releases:
        found["sites"] = site_numbers(landscape, one.cells)
    persists = {f"{space.focal}_persists": one.persists}
    return with_outcomes(found, {**_numbers(scenario, plan, one), **persists})


def _numbers(scenario: Scenario, plan: Plan, one: Finalist) -> dict[str, float]:
    space = plan.space
    numbers = one.details | {"cost": space.price(one.cells)}
    if space.rules.fence_cost:
        numbers["fence_cost"] = space.fence_price(np.setdiff1d(one.cells, space.existing))
    numbers["value"], numbers["value_error"] = plan.value(one)
    goals = {k: one.outcomes[k].value for k in plain_goals(scenario) if k in one.outcomes}
    return numbers | {f"final_{k}": x for k, x in (goals | one.finals).items()}
