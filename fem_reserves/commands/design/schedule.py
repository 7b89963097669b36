"""When a plan buys its units, and where it releases its animals."""

import numpy as np

from fem_reserves.commands.wording import in_parts, site_name
from fem_reserves.design.plan import Plan
from fem_reserves.output.phrases import design_name, joined, money, rounded
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Table, rows_of, table_from_rows
from fem_reserves.scenario.landscape import Landscape


def schedule_tables(landscape: Landscape, plan: Plan) -> dict[str, Table]:
    """schedule.csv and releases.csv, where the years or the sites were choices."""
    space, cells, rows = plan.space, plan.best.cells, []
    added, years = space.added(cells), np.array(space.years(cells))
    for stage, (year, income) in enumerate((space.rules.budgets or {}).items()):
        own, paid = added[years == float(year)], space.price(cells, stage)
        rows.append(
            {"year": float(year), "budget": income, "cost": paid - space.price(cells, stage - 1)}
            | {"carried_forward": max(space.rules.allowances[stage] - paid, 0.0), "count": len(own)}
            | {"area": space.units.areas[own].sum(), "added": label(space.units.numbers(own))}
        )
    tables = {"schedule": table_from_rows(rows)} if rows else {}
    if len(chosen := space.options.sites_of(cells)):
        sites, animals = landscape.sites, landscape.scenario.release.animals or 0.0
        tables["releases"] = {"site": sites.ids[chosen]}
        tables["releases"] |= dict(zip("xy", sites.given[chosen].T, strict=True))
        tables["releases"]["animals"] = np.full(len(chosen), animals / len(chosen))
    return tables


def schedule_sentences(landscape: Landscape, plan: Plan) -> list[str]:
    tables, sentences = schedule_tables(landscape, plan), []
    steps = [
        f"{design_name(row['added'].split())} in {row['year']:.10g} for {money(row['cost'])}"
        for row in rows_of(tables.get("schedule", {}))
        if row["count"]
    ]
    if steps:
        sentences.append(f"It buys {joined(steps)}.")
    if rows := rows_of(tables.get("releases", {})):
        places = joined([site_name(row) for row in rows])
        each = " each of" if len(rows) > 1 else ""
        scenario = landscape.scenario
        species = scenario.release.species or scenario.names.focal
        what = f"{rounded(rows[0]['animals'])} {species}{in_parts(scenario)}"
        sentences.append(f"It releases {what} at{each} {places}.")
    return sentences
