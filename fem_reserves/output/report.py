"""Results as HTML: the reports of a study and of a fit, and what a notebook shows."""

import base64
import io
import json
import math
import re
import textwrap
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup, escape

from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output.briefing import briefing_of
from fem_reserves.output.equations import equations_of, parameters_of
from fem_reserves.output.error_bars import check_findings
from fem_reserves.output.figures.catalogue import figures_of
from fem_reserves.output.figures.style import our_own, png_address, rendered
from fem_reserves.output.leaders import LIT, leaders_of
from fem_reserves.output.phrases import (
    column_name,
    design_name,
    in_words,
    money,
    percent,
    reserve_name,
    rounded,
    with_error,
)
from fem_reserves.output.places import in_degrees, parcels_to_buy
from fem_reserves.output.results import (
    FitResult,
    Result,
    SimulationResult,
    StudyResult,
    notes_of,
)
from fem_reserves.output.switches import switch_table
from fem_reserves.output.tables import shown, write_table
from fem_reserves.output.views import goal_of, unit_names, unit_shapes
from fem_reserves.runtime.arrays import Table, rows_of, select
from fem_reserves.runtime.feedback import Severity, counted
from fem_reserves.scenario.loading import to_toml
from fem_reserves.scenario.schema import Scenario

_FRAMES = 21
_LONGEST_NAME = 60
_ROUGH = (
    "area",
    "estimate",
    "low",
    "high",
    "deviance",
    "coverage",
    "effective_draws",
    "mesh_shift",
)
_LEADING_TABLES = (
    "sites",
    "parameters",
    "leaders",
    "reserves",
    "optima",
    "timeseries",
    "convergence",
)


class Picture(NamedTuple):
    address: str
    width: int


def _picture(result: Result, name: str) -> Picture | None:
    """A figure from its file if it was saved, or else freshly drawn; None if there is none."""
    draw = figures_of(result).get(name)
    saved = result.folder and result.folder / f"{name}.png"
    if draw is None:
        return None
    png = saved.read_bytes() if saved and saved.exists() else rendered(draw())
    width = int.from_bytes(png[16:20])  # A PNG's header has it there.
    return Picture(png_address(png), width)


class Rows(NamedTuple):
    """`units` has the ids that each row lights up on the map, if any."""

    head: list[str]
    rows: list[list[str]]
    units: list[str]


def _rows(
    scenario: Scenario, table: Table, columns: list[str] | None = None, mapped: bool = False
) -> Rows:
    unknown = (AREA, f"final_{AREA}") if scenario.threshold is None else ()
    keys = [
        key
        for key in dict.fromkeys(columns or table)
        if key in table and key not in (*unknown, LIT)
    ]
    barred = {key for key in keys if f"{key}_error" in keys}  # Rounded as in the sentences.
    keys = [key for key in keys if key in barred or key.removesuffix("_error") not in barred]
    rows = [
        [
            with_error(row[key], row[f"{key}_error"])
            if key in barred and math.isfinite(row[key])
            else _cell(key, row[key], scenario.names)
            for key in keys
        ]
        for row in rows_of(table)
    ]
    if keys[0] == "alpha":  # One design is often the optimum for many.
        groups = [list(same) for _, same in groupby(rows, lambda row: row[1:])]
        rows = [[", ".join(row[0] for row in same), *same[0][1:]] for same in groups]
    lit = next((table[key] for key in (LIT, "added", "unit", "cells") if key in table), np.empty(0))
    units = (
        list(map(shown, lit.tolist())) if mapped and len(lit) == len(rows) > 0 else [""] * len(rows)
    )
    head = [column_name(key, scenario.names) for key in keys]
    if (unit := scenario.design.cost_unit) and "cost" in keys:
        head[keys.index("cost")] += f" ({unit})"
    return Rows(head, rows, units)


def _cell(name: str, value: Any, names: Names) -> str:
    if name in ("year", "x", "y"):
        return f"{value:.10g}" if name == "year" else f"{value:.7g}"
    if name in ("lon", "lat"):
        return in_degrees(value, name == "lat", 4)
    if name in ("cost", "budget", "carried_forward"):
        return money(value)
    if name in ("cells", "added"):
        units = shown(value).split()
        return " ".join(units) or "none" if len(units) <= 12 else design_name(units)
    if name == "name":
        return textwrap.shorten(reserve_name(value), _LONGEST_NAME, placeholder=" …")
    if name in ("quantity", "goal") and isinstance(value, str):
        return column_name(value, names)
    if name == "value_regret" and value == value:
        return percent(value)
    digits = 2 if name.endswith("_error") else 3 if name == "order" else 5
    digits = 3 if name in _ROUGH else digits
    large = isinstance(value, float) and abs(value) >= 10
    return rounded(value, digits) if large else shown(value, digits)


def _linked(text: str) -> Markup:
    """The text, in which "units 4 7" leads to those units on the map."""
    pieces = re.split(r"\b(units? \d+(?: \d+)*)\b(?![.,]\d)", text)
    link = Markup('<a href="#map" data-units="{}">{}</a>')
    return Markup().join(
        link.format(x.partition(" ")[2], x) if k % 2 else x for k, x in enumerate(pieces)
    )


def _saved(table: Table) -> str:
    """The address of a CSV file that a page holds itself. Its byte-order mark is for Excel."""
    write_table(table, text := io.StringIO(newline=""), "")
    return "data:text/csv;base64," + base64.b64encode(text.getvalue().encode("utf-8-sig")).decode()


def _notes(result: Result) -> dict[str, list[str]]:
    """By the name of each severity."""
    notes = notes_of(result)
    return {kind.value: [x.text for x in notes if x.severity == kind] for kind in Severity}


def _largest(reserves: Table, count: int) -> Table:
    return select(reserves, (-reserves["area"]).argsort(kind="stable")[:count])


def _render(template: str, scenario: Scenario, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_reserves.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "picture": _picture,
        "rows": partial(_rows, scenario, mapped=bool(values.get("map"))),
        "saved": _saved,
        "largest": _largest,
        "notes": _notes,
        "counted": counted,
    }
    environment.globals |= {"names": scenario.names, "thesis": scenario.is_thesis}
    environment.globals["recovers"] = scenario.threshold is not None
    environment.filters["in_words"] = partial(in_words, names=scenario.names)
    environment.filters["linked"] = _linked if values.get("map") else escape
    return environment.get_template(template).render(values)


@our_own()
def study_report(study: StudyResult, folder: Path) -> str:
    """One page that needs no other file and no network."""
    from fem_reserves.output.web_map import web_map  # Bokeh is slow to load.

    run, briefing = study.parts.get(study.summary["featured"]), briefing_of(study)
    run, has_map = (
        run if isinstance(run, SimulationResult) else None,
        len(unit_shapes(study.design)),
    )
    mapped = study.parts.get("simulate/best") if briefing.recommended else run
    mapped = mapped if isinstance(mapped, SimulationResult) else None
    frames = _FRAMES // (2 if study.summary["options"]["quick"] else 1)
    methods = study.tables.get("methods")
    return _render(
        "report.html",
        study.scenario,
        equations=equations_of(study.scenario) if run else [],
        parameters=parameters_of(study.scenario),
        study=study,
        briefing=briefing,
        parts=study.parts,
        goal=goal_of(study),
        run=run,
        units=unit_names(study),
        methods=methods and select(methods, methods["time"] == methods["time"].max()),
        map=web_map(study.design, mapped, frames, briefing.recommended) if has_map else None,
        parcels=parcels_to_buy(study.design) if briefing.recommended else {},
        mapped=mapped,
        leaders=leaders_of(study.design),
        check_findings=partial(check_findings, study),
        switches=switch_table(study),
        toml=to_toml(study.scenario, folder),
        versions=json.dumps(study.summary["versions"], indent=1),
    )


@our_own()
def fit_report(fit: FitResult, folder: Path) -> str:
    """Its figures are in the `folder` already."""
    return _render("fit.html", fit.scenario, fit=replace(fit, folder=folder))


def notebook_view(result: Result) -> str:
    name = next((name for name in _LEADING_TABLES if name in result.tables), None)
    table = name and select(result.tables[name], slice(8) if name == "sites" else slice(-8, None))
    leading = next(iter(figures_of(result)), "")
    return _render(
        "notebook.html", result.scenario, result=result, leading=leading, leading_table=table
    )
