"""Results as HTML: the study's report, and what a notebook shows."""

import base64
import json
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from fem_reserves.arrays import Table, rows_of, select
from fem_reserves.output.briefing import briefing_of
from fem_reserves.output.data import ResultData, SimulationData
from fem_reserves.output.figures.catalogue import figures_of
from fem_reserves.output.figures.simulation import film
from fem_reserves.output.figures.style import our_own, rendered
from fem_reserves.output.phrases import column_name, design_name, in_words, percent, rounded
from fem_reserves.output.tables import shown
from fem_reserves.output.views import goal_of, unit_names
from fem_reserves.scenario.loading import to_toml

_FRAMES = 21
_LONGEST_NAME = 60
_LEADING_TABLES = ("leaders", "reserves", "optima", "timeseries", "convergence")


def _address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


class Picture(NamedTuple):
    address: str
    width: int


def _picture(result: ResultData, name: str) -> Picture | None:
    """A figure from its file if it was saved, or else freshly drawn; None if there is none."""
    draw = figures_of(result).get(name)
    saved = result.folder and result.folder / f"{name}.png"
    if draw is None:
        return None
    png = saved.read_bytes() if saved and saved.exists() else rendered(draw())
    return Picture(_address(png), int.from_bytes(png[16:20]))  # A PNG's header has its width there.


def _rows(table: Table, columns: list[str] | None = None) -> dict[str, Any]:
    names = [name for name in columns or table if name in table]
    rows = [[_cell(name, row[name]) for name in names] for row in rows_of(table)]
    if names[0] == "alpha":  # One design is often the optimum for many.
        groups = [list(same) for _, same in groupby(rows, lambda row: row[1:])]
        rows = [[", ".join(row[0] for row in same), *same[0][1:]] for same in groups]
    return {"head": list(map(column_name, names)), "rows": rows}


def _cell(name: str, value: Any) -> str:
    if name == "cells":
        units = shown(value).split()
        return " ".join(units) or "none" if len(units) <= 12 else design_name(units)
    if name == "name" and len(value) > _LONGEST_NAME:  # A reserve is named by all its units.
        return value[:_LONGEST_NAME].rsplit(", ", 1)[0] + " …"
    if name in ("quantity", "goal"):
        return column_name(value)
    if "regret" in name and value == value:
        return percent(value)
    digits = 2 if "error" in name else 3 if name == "order" else 5
    large = isinstance(value, float) and abs(value) >= 10
    return rounded(value, digits) if large else shown(value, digits)


def _largest(reserves: Table, count: int) -> Table:
    return select(reserves, (-reserves["area"]).argsort(kind="stable")[:count])


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_reserves.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"picture": _picture, "rows": _rows, "largest": _largest}
    environment.filters["in_words"] = in_words
    return environment.get_template(template).render(values)


@our_own()
def study_report(study: ResultData, folder: Path) -> str:
    """One page that needs no other file and no network."""
    run = study.parts.get(study.summary["featured"])
    frames = (
        list(film(run, _FRAMES // (2 if study.summary["options"]["quick"] else 1)))
        if isinstance(run, SimulationData)
        else []
    )
    methods = study.tables.get("methods")
    return _render(
        "report.html",
        study=study,
        briefing=briefing_of(study),
        parts=study.parts,
        goal=goal_of(study),
        run=run,
        units=unit_names(study),
        methods=methods and select(methods, methods["time"] == methods["time"].max()),
        frames=[{"time": f"{time:g}", "address": _address(png)} for time, png in frames],
        scenario=to_toml(study.scenario, folder),
        versions=json.dumps(study.summary["versions"], indent=1),
    )


def notebook_view(result: ResultData) -> str:
    name = next((name for name in _LEADING_TABLES if name in result.tables), None)
    table = {key: column[-8:] for key, column in result.tables[name].items()} if name else None
    leading = next(iter(figures_of(result)))
    return _render("notebook.html", result=result, leading=leading, leading_table=table)
