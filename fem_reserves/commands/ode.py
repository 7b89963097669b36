"""The `ode` command."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fem_reserves.commands.running import Out, execute
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.output.results import OdeResult
from fem_reserves.output.summaries import OdeSummary
from fem_reserves.runtime.arrays import Table, rows_of, stack, table_from_rows
from fem_reserves.runtime.background import BackgroundTask
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.solution import Solution
from fem_reserves.solvers.well_mixed import solve_well_mixed
from fem_reserves.thesis import bifurcations, reduction
from fem_reserves.thesis.bifurcations import Family
from fem_reserves.thesis.ranking import rank_designs

Runs = Mapping[tuple[int, ...], Table]
"""PDE time series that are already known, by design."""
Compartments = Mapping[tuple[int, ...], BackgroundTask[Table]]
"""Those of the compartment model, which the second process is computing."""
_CYCLES = 16


def analyse_ode(
    scenario: Source = None, *, fit: bool = False, out: Out = None, force: bool = False
) -> OdeResult:
    """Analyse the reduced ODE for α from 0 to 1. With `fit`, also run the PDE on each α's optimal
    design, and fit a, b and c to its spatial means."""
    return execute(
        "ode",
        scenario,
        {"fit": fit},
        out,
        force,
        lambda s, work: ode_analysis(s, fit, work.store, {}),
    )


class Portrait(NamedTuple):
    """What the reduced ODE does over α."""

    hopf: float | None
    heteroclinics: list[float]
    tables: dict[str, Table]


def _require_thesis(landscape: Landscape) -> None:
    if not landscape.scenario.is_thesis:
        raise InputError(
            "The reduced ODE belongs to the thesis's [prey] and [predator], and this scenario has "
            "[species]. For the well-mixed ODE of your own model, run `simulate --method ode`."
        )


def start_portrait(landscape: Landscape) -> BackgroundTask[Portrait]:
    _require_thesis(landscape)
    return BackgroundTask(
        _portrait, reduction.family_of(landscape), landscape.scenario.design.alphas
    )


def start_compartments(landscape: Landscape) -> Compartments:
    """For each α's optimal design, if there are two species to fit."""
    if not landscape.scenario.predator.present:
        return {}
    designs = dict.fromkeys(map(tuple, rank_designs(landscape).optima()["cells"].tolist()))
    return {
        cells: BackgroundTask(_series, solve_well_mixed, _problem(landscape, cells), Checkpoints())
        for cells in designs
    }


def _portrait(family: Family, chosen: tuple[float, ...]) -> Portrait:
    hopf, heteroclinics = family.hopf(), family.heteroclinics()
    alphas = np.union1d(np.arange(101) / 100, chosen).tolist()
    equilibria = [
        {"alpha": x} | row for x in alphas for row in bifurcations.equilibrium_rows(family.at(x))
    ]
    tables = {
        "equilibria": table_from_rows(equilibria),
        "coefficients": table_from_rows([_coefficients(family, alpha) for alpha in alphas]),
        "cycles": _cycles(family, [0.0, 1.0, *heteroclinics, *([] if hopf is None else [hopf])]),
    }
    return Portrait(hopf, heteroclinics, tables)


def ode_analysis(
    landscape: Landscape,
    fit: bool,
    store: Checkpoints,
    runs: Runs,
    started: BackgroundTask[Portrait] | None = None,
    mixed: Compartments | None = None,
) -> OdeResult:
    _require_thesis(landscape)
    if fit and not landscape.scenario.predator.present:
        raise InputError("--fit needs both species. Set predator.present = true.")
    family, groups = reduction.family_of(landscape), reduction.groups(landscape)
    started, plain = started or start_portrait(landscape), reduction.section_two(landscape)
    fits = None
    if fit:
        fits = _fits(landscape, family, store, runs, mixed or start_compartments(landscape))
    hopf, heteroclinics, tables = started.result()
    tables["section-2"] = table_from_rows(bifurcations.equilibrium_rows(plain))
    points = {
        "Hopf point": [] if hopf is None else [hopf],
        "heteroclinic connection": heteroclinics,
    }
    findings = [
        f"The {name} is at α = {' and '.join(f'{alpha:.6f}' for alpha in found)}."
        if found
        else f"There is no {name} for α from 0 to 1."
        for name, found in points.items()
    ]
    delta = groups["delta"] or 0.0
    small = "small" if delta <= reduction.SMALL_DELTA else "not small"
    findings += [
        _regimes(family, landscape.scenario.design.alphas),
        f"δ = a L²/Du is {rounded(delta, 3)}, which is {small}.",
    ]
    if fits:
        tables["fit"], tables["fit_curves"] = fits
        findings += _fit_findings(tables["fit"])
    summary: OdeSummary = {
        "findings": findings,
        "hopf_alpha": hopf,
        "heteroclinic_alpha": heteroclinics[0] if heteroclinics else None,
        "heteroclinic_alphas": heteroclinics,
        "threshold": family.A,
        "capacity": family.K,
        "groups": groups,
        "section_2": {name: getattr(plain, name) for name in "abcd"},
    }
    return OdeResult(landscape.scenario, summary, tables)


def _coefficients(family: Family, alpha: float) -> dict[str, object]:
    model = family.at(alpha)
    row: dict[str, object] = {"alpha": alpha, "a": model.a, "b": model.b, "c": model.c}
    attractor = bifurcations.attractor(model)
    return row | {"attractor": attractor, "basin_area": bifurcations.basin_area(model, attractor)}


def _cycles(family: Family, bounds: list[float]) -> Table:
    """Limit cycles on each stretch between bifurcations that has them, closer towards its ends."""
    spacing = (1 - np.cos(np.pi * (np.arange(_CYCLES) + 0.5) / _CYCLES)) / 2
    alphas = (np.sort(bounds)[:-1, None] + np.diff(np.sort(bounds))[:, None] * spacing).ravel()
    cyclic = [x for x in alphas.tolist() if bifurcations.attractor(family.at(x)) == "cycle"]
    return table_from_rows([{"alpha": x} | bifurcations.limit_cycle(family.at(x)) for x in cyclic])


def _regimes(family: Family, alphas: tuple[float, ...]) -> str:
    names = {"none": "only extinction attracts", "cycle": "a cycle also attracts"}
    names |= {
        "equilibrium": "steady coexistence also attracts",
        "prey only": "the prey alone also attracts",
    }
    found: dict[str, list[str]] = {}
    for alpha in alphas:
        found.setdefault(names[bifurcations.attractor(family.at(alpha))], []).append(f"{alpha:g}")
    return "At " + "; at ".join(f"α = {', '.join(at)} {name}" for name, at in found.items()) + "."


def _fits(
    landscape: Landscape, family: Family, store: Checkpoints, runs: Runs, mixed: Compartments
) -> tuple[Table, Table]:
    optima, area = rows_of(rank_designs(landscape).optima()), landscape.habitat.area
    rows, curves, known = [], [], {}
    with progress("Fitting", len(optima)) as bar:
        for optimum in optima:
            cells, assumed = tuple(optimum["cells"]), family.at(optimum["alpha"])
            if cells not in known:
                own = store.within(f"solve_fem-{hash(cells)}")
                pde = runs.get(cells) or _series(solve_fem, _problem(landscape, cells), own)
                times, means = pde["time"], reduction.spatial_means(pde, area)
                if not reduction.can_fit(pde):
                    raise InputError(
                        "--fit needs both species at the start and at least three saves. Lower "
                        "time.save_every, and check the initial densities."
                    )
                known[cells] = (
                    times,
                    means,
                    reduction.spatial_means(mixed[cells].result(), area),
                    *reduction.fit(assumed, times, means),
                )
            times, means, compartments, fitted, row = known[cells]
            models = {"pde": means, "compartments": compartments}
            for name, model in (("assumed", assumed), ("fitted", fitted)):
                models[name] = model.trajectory(tuple(means[:, 0]), times)
            errors = {
                f"{k}_error": np.linalg.norm(reduction.misfit(models[k], means))
                for k in ("assumed", "compartments")
            }
            rows.append(
                {"alpha": optimum["alpha"], "cells": landscape.units.numbers(cells)} | row | errors
            )
            curves += [
                {
                    "alpha": np.full(len(times), optimum["alpha"]),
                    "model": np.full(len(times), name),
                    "time": times,
                }
                | dict(zip(landscape.scenario.names.reported, curve, strict=True))
                for name, curve in models.items()
            ]
            bar.update()
    return table_from_rows(rows), stack(curves)


def _problem(landscape: Landscape, cells: tuple[int, ...]) -> Problem:
    return landscape.problem(landscape.design_layout(cells))


def _series(
    solver: Callable[[Problem, Checkpoints], Solution], problem: Problem, store: Checkpoints
) -> Table:
    solution = solver(problem, store)
    if solution.failure:
        raise ComputationError(f"{solution.failure} To fit the ODE, end before that.")
    return solution.timeseries


def _fit_findings(table: Table) -> list[str]:
    def span(name: str) -> str:
        low, high = (percent(pick(table[f"{name}_error"])) for pick in (np.min, np.max))
        return low if low == high else f"{low} to {high}"

    lost = [name for name in "abc" if not table[f"{name}_identified"].all()]
    verdict = "a, b and c are each identified to within a factor of 2"
    if lost:
        verdict = f"The means do not identify {' or '.join(lost)} to within a factor of 2"
    return [
        f"The RMS error against the PDE's means is {span('assumed')} for the assumed ODE, "
        f"{span('fitted')} for the fitted one, and {span('compartments')} for the compartment "
        "model.",
        f"{verdict}. The PDE sees α only through its design, and the {len(table['alpha'])} values "
        f"of α give {len(np.unique(table['cells'], axis=0))} distinct designs, so the fitted "
        "coefficients are step functions of α.",
    ]
