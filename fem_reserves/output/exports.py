"""The files of a result that are for people and other programs, and are not read back."""

import textwrap
from pathlib import Path

import numpy as np
import shapely

from fem_reserves.model.outcomes import AREA
from fem_reserves.model.release import disc
from fem_reserves.output import gis, paraview
from fem_reserves.output.figures.catalogue import figure_files, figures_of
from fem_reserves.output.latex import convergence_table
from fem_reserves.output.places import parcels_to_buy, projection_of
from fem_reserves.output.results import (
    ConvergenceResult,
    DesignResult,
    FitResult,
    MeshResult,
    ReleaseResult,
    Result,
    SensitivityResult,
    SimulationResult,
    SteadyResult,
    StudyResult,
    TippingResult,
)
from fem_reserves.output.solutions import write_solution
from fem_reserves.output.tables import label, write_csv
from fem_reserves.output.views import places_of, standing, unit_shapes
from fem_reserves.readers.projection import Projection
from fem_reserves.runtime.arrays import rows_of, table_from_rows
from fem_reserves.runtime.background import BackgroundTask, gathered
from fem_reserves.scenario.loading import load_scenario, to_toml

Drawing = BackgroundTask[dict[str, bytes]]


def start_figures(result: Result) -> list[Drawing]:
    """Start drawing each figure in the background. A study's figures are drawn with its parts."""
    own = {} if result.parts else figures_of(result)
    return [BackgroundTask(figure_files, draw, name) for name, draw in own.items()]


def write_figures(drawings: list[Drawing], folder: Path) -> None:
    for files in gathered(drawings):
        for name, content in files.items():
            (folder / name).write_bytes(content)


def write_exports(result: Result, folder: Path, home: Path) -> None:
    """Write the fields, maps and reports: every export but the figures."""
    if isinstance(result, StudyResult):
        from fem_reserves.output.report import study_report  # Matplotlib is slow to load.

        (folder / "report.html").write_text(study_report(result, home), encoding="utf-8")
        return
    projection = projection_of(result)
    from_gis = result.scenario.landscape.habitat is not None
    if isinstance(result, SimulationResult | SteadyResult | TippingResult):
        since, errors = map(result._arrays.get, ("reserved_since", "error_indicator"))
        paraview.write_series(result.fields, result.scenario.names.absent, folder, since, errors)
        if from_gis:
            gis.write_rasters(result.fields, projection, folder)
    elif isinstance(result, SensitivityResult):
        maps = {
            f"{outcome}_{name}": values
            for name in result._arrays
            if name.startswith("by_")
            for outcome, values in zip(
                result.summary["outcomes"], result._arrays[name], strict=True
            )
            if outcome != AREA or result.scenario.threshold is not None
        }
        maps |= {name: x for name, x in result._arrays.items() if name == "error_indicator"}
        paraview.write_maps(result.fields, maps, folder)
    elif isinstance(result, DesignResult):
        _write_designs(result, projection, folder, from_gis)
    elif isinstance(result, ReleaseResult):
        discs = [disc(x, result.scenario.release.radius or 0.0, 4) for x in result._arrays["sites"]]
        gis.write_shapes(discs, result.sites, projection, folder / "sites.geojson", from_gis)
    elif isinstance(result, FitResult):
        from fem_reserves.output.report import fit_report

        (folder / "fitted.toml").write_text(_fitted_toml(result, home), encoding="utf-8")
        (folder / "report.html").write_text(fit_report(result, folder), encoding="utf-8")
    elif isinstance(result, ConvergenceResult):
        text = convergence_table(result.convergence, result.tables["runs"])
        (folder / "convergence.tex").write_text(text, encoding="utf-8")
    elif isinstance(result, MeshResult):
        arrays = result._arrays
        paraview.write_mesh(
            result.points, result.triangles, arrays["region"], arrays["groups"].tolist(), folder
        )
        paraview.write_fence(arrays["fence"], folder)


def _fitted_toml(result: FitResult, home: Path) -> str:
    """The scenario at the estimates. It opens with the fit's verdict as a comment, since it may be
    passed on without the report."""
    keys = {row["parameter"]: row["estimate"] for row in rows_of(result.parameters)}
    keys |= {"surveys": None, "fit": None, "design.samples_file": str(home / "posterior.csv")}
    keys["design.robust"] = (design := result.scenario.design).robust or "mean"
    if design.names_reserves and design.add is None:  # They were surveyed, so they exist.
        keys |= {"design.add": design.size, "design.size": None}
    doubts = result.summary["doubts"] or result.summary["findings"][:1]
    verdict = " ".join(["The scenario at the estimates of `fit`.", *doubts])
    comment = textwrap.fill(verdict, 100, initial_indent="# ", subsequent_indent="# ")
    return f"{comment}\n\n{to_toml(load_scenario(result.scenario, keys), home)}"


def _write_designs(
    result: DesignResult, projection: Projection | None, folder: Path, package: bool
) -> None:
    shapes, optima = unit_shapes(result), rows_of(result.tables.get("optima", {}))
    chosen = [(f"alpha {row['alpha']:g}", row["alpha"], row["cells"]) for row in optima]
    if best := standing(result, "best"):
        chosen.insert(0, ("best", np.nan, best.cells))
        if result.scenario.design.add:
            chosen.insert(1, ("added", np.nan, best.added))
        write_solution(result, best.cells, folder)
    if parcels := parcels_to_buy(result):
        write_csv(parcels, folder / "parcels.csv")
    if not len(shapes):
        return
    table = table_from_rows([{"name": n, "alpha": a, "cells": label(c)} for n, a, c in chosen])
    reserves = [shapely.union_all(shapes[places_of(result, cells)]) for _, _, cells in chosen]
    gis.write_shapes(reserves, table, projection, folder / "designs.geojson", package)
    units = {key: column for key, column in result.tables["units"].items() if key not in ("x", "y")}
    gis.write_shapes(list(shapes), units, projection, folder / "units.geojson", package)
