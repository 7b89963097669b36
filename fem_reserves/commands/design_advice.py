"""What a planner asks of the best design: each unit's worth, the worth of more money, which
reserves are too small, and how other tools' designs fare."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_reserves.arrays import Array, Table, table_from_rows
from fem_reserves.commands.wording import against
from fem_reserves.design.budget.affordable import marks
from fem_reserves.design.budget.appraiser import Appraiser
from fem_reserves.design.budget.marginal import EXACT_WORK, marginal_values
from fem_reserves.design.budget.planner import Planner
from fem_reserves.design.verdict import Finalist
from fem_reserves.feedback import note, waiting
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.output.tables import label
from fem_reserves.scenario.rivals import Rival
from fem_reserves.solvers.budget import number_compartments
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.reserves import reserve_table
from fem_reserves.solvers.longrun.solve import Posed


@dataclass
class Advice:
    """`columns` join the table of units."""

    tables: dict[str, Table] = field(default_factory=dict)
    columns: Table = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    sentences: list[str] = field(default_factory=list)


def advise(
    planner: Planner, best: Finalist, baseline: Finalist, rivals: list[Rival], advice: Advice
) -> Advice:
    """Adds to the `advice` so far."""
    if rivals:
        _add_rivals(advice, planner, best, rivals)
    if planner.space.rules.add:
        _add_curve(advice, planner, best, baseline)
    _add_reserves(advice, planner, best)
    _add_marginals(advice, planner, best)
    return advice


def _add_rivals(advice: Advice, planner: Planner, best: Finalist, rivals: list[Rival]) -> None:
    space, name, rows = planner.space, planner.goal.name, []
    designs = [np.union1d(rival.cells, space.existing) for rival in rivals]
    designs = [cells[space.units.areas[cells] > 0] for cells in designs]
    for rival, cells, one in zip(
        rivals, designs, planner.examined(designs, "Solving the rivals"), strict=True
    ):
        cost, budget = space.price(cells), space.rules.budget
        faults = {
            "exceeds design.budget": budget is not None and cost > budget * (1 + 1e-9),
            "has units that are locked out": np.isin(cells, space.barred).any(),
            "lacks units that are locked in": not np.isin(space.locked, cells).all(),
        }
        broken = " and ".join(fault for fault, found in faults.items() if found)
        if len(cells) > len(rival.cells):
            note(f"design.rivals: {rival.name} leaves out some of what exists, which was put back.")
        value, error = one.outcomes[name]
        rows.append({"name": rival.name, "cost": cost, "value": value, "value_error": error})
        rows[-1] |= {"keeps_constraints": not broken, "cells": label(space.units.numbers(cells))}
        verdict = against(best.outcomes[name], one.outcomes[name], rival.name)
        advice.sentences.append(
            f"The value is {verdict}. That design's cost is {cost:g}"
            + (f"; it {broken}." if broken else ".")
        )
    advice.sentences.append(
        "The rivals are judged by our model and goal, which were not their aim."
    )
    advice.tables["rivals"] = table_from_rows(rows)


def _add_curve(advice: Advice, planner: Planner, best: Finalist, baseline: Finalist) -> None:
    """The search's mesh is corrected, in proportion to the gain, to agree at both known ends."""
    levels, name, space = planner.curve(best), planner.goal.name, planner.space
    shares, coarse = (np.array([getattr(x, key) for x in levels]) for key in ("share", "value"))
    (low, low_error), (high, high_error) = baseline.outcomes[name], best.outcomes[name]
    own, rise = int(np.argmax(shares == 1)), coarse - coarse[0]
    part = rise / rise[own] if abs(rise[own]) > planner.appraiser.floor else 0 * rise
    shift = (1 - part) * (low - coarse[0]) + part * (high - coarse[own])
    errors = max(low_error, high_error) + abs(shift) * ~np.isin(shares, (0, 1))
    designs = [planner.cells_of(level.picked) for level in levels]
    table = {"share": shares, "cost": np.array([space.price(cells) for cells in designs])}
    table |= {"value": coarse + shift, "value_error": errors}
    table["added"] = np.array([label(space.units.numbers(space.free[x.picked])) for x in levels])
    advice.tables["spending"] = table
    gains = table["value"] - low
    if gains[own] > low_error + high_error and len(shares) > 2:
        others = [k for k in (own // 2, len(shares) - 1) if shares[k] not in (0, 1)]
        advice.sentences += [
            f"Spending {rounded(table['cost'][k])} buys {percent(gains[k] / gains[own])} of the "
            "recommended design's gain."
            for k in others
        ]


def _add_reserves(advice: Advice, planner: Planner, best: Finalist) -> None:
    landscape, space = planner.landscape, planner.space
    problem = landscape.problem(landscape.design_layout(best.cells))
    with waiting("Looking for reserves that are too small"):
        posed = Posed(replace(problem, species=problem.species[:1]))
        table = reserve_table(posed, Invasion(posed.model), posed.model.initial)
    del table["prey"]
    mesh, layout = posed.problem.mesh, problem.layout
    reserve = number_compartments(mesh.parts, mesh.inside)
    old = landscape.design_layout(space.existing.tolist()).region(mesh.centroids) > 0
    new, had = (np.bincount(reserve, own)[1:] > 0 for own in (mesh.inside & ~old, old))
    table["kind"] = np.where(had, np.where(new, "enlarged", "existing"), "new")
    table["too_small"] = small = table["growth_when_rare"] < 0
    advice.tables["reserves"] = table
    unit = {id(feature): k for k, feature in enumerate(space.units.features)}
    regions = np.unique(mesh.region[np.append(False, small)[reserve]])
    places = [unit.get(id(layout.reserves[region - 1]), -1) for region in regions]
    advice.columns["in_too_small_reserve"] = np.isin(np.arange(len(unit)), places)
    if small.any():
        counts = [
            f"{n} {kind}"
            for kind, n in zip(*np.unique(table["kind"][small], return_counts=True), strict=True)
        ]
        advice.sentences.append(
            f"Too small, leaky or poor to hold rare prey without immigrants: {small.sum()} of its "
            f"{len(small)} reserves ({', '.join(counts)}). reserves.csv names them."
        )


def _add_marginals(advice: Advice, planner: Planner, best: Finalist) -> None:
    landscape, units, appraiser = planner.landscape, planner.space.units, None
    triangles = 2 * estimate_nodes(landscape.layout([]), landscape.basemap.resolution)
    if planner.goal.time is None and len(units) * (triangles + 20 * len(units)) < 0.7 * EXACT_WORK:
        appraiser = Appraiser.of(landscape, planner.goal, planner.fine_mesh)
    chosen, store = marks(np.array(best.cells), len(units)), planner.store.within(planner.goal.name)
    found = marginal_values(appraiser or planner.appraiser, units, chosen, planner.executor, store)
    with np.errstate(all="ignore"):
        per_cost: Array = np.where(
            planner.space.cost > 0, found.values / planner.space.cost, np.nan
        )
    advice.columns |= {"marginal_value": found.values, "marginal_value_per_cost": per_cost}
    advice.columns["marginal_value_solved"] = found.solved
    advice.summary["marginal_value"] = {"solved": found.solved.sum(), "mesh_size": found.mesh_size}
    if accuracy := found.accuracy:
        advice.summary["marginal_value"] |= accuracy._asdict()
        advice.sentences.append(
            f"Marginal values are estimates. Against real solves of {accuracy.sample} units, half "
            f"were off by under {percent(accuracy.median_error)} of a typical value, and nine in "
            f"ten by under {percent(accuracy.ninth_decile_error)}."
        )
