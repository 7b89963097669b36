"""Results as HTML: the study's report, and what a notebook shows."""

import base64
import json
from pathlib import Path
from typing import Any

import jinja2

from fem_reserves.arrays import Table, rows_of, select
from fem_reserves.output.data import ResultData, SimulationData
from fem_reserves.output.figures.catalogue import figures_of
from fem_reserves.output.figures.simulation import film
from fem_reserves.output.figures.style import our_own, rendered, words
from fem_reserves.output.tables import shown
from fem_reserves.output.views import goal_of
from fem_reserves.scenario.loading import to_toml

_FRAMES = 21
_LEADING_TABLES = ("leaders", "reserves", "optima", "timeseries", "convergence")


def _address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _picture(result: ResultData, name: str) -> str | None:
    """A figure from its file if it was saved, or else freshly drawn; None if there is none."""
    draw = figures_of(result).get(name)
    saved = result.folder and result.folder / f"{name}.png"
    if draw is None:
        return None
    return _address(saved.read_bytes() if saved and saved.exists() else rendered(draw()))


def _rows(table: Table, columns: list[str] | None = None) -> dict[str, Any]:
    names = [name for name in columns or table if name in table]
    rows = [
        [
            shown(
                row[name], 2 if "error" in name or "regret" in name else 3 if name == "order" else 5
            )
            for name in names
        ]
        for row in rows_of({name: table[name] for name in names})
    ]
    return {"head": list(map(words, names)), "rows": rows}


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_reserves.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"picture": _picture, "rows": _rows}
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
        parts=study.parts,
        goal=goal_of(study),
        run=run,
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
