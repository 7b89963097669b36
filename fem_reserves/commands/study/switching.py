"""A study's table of the assumptions that would change its choice."""

import math
from functools import partial

import numpy as np

from fem_reserves.analysis.coefficients import Coefficient, coefficients_of, raised
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.equations import without_history
from fem_reserves.design.planner import Planner
from fem_reserves.design.selection import top
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.switching import MATERIAL, Challenges, Switch, reaches, unlike
from fem_reserves.design.targets.program import Cover
from fem_reserves.output import views
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import label, units_in
from fem_reserves.output.views import Standing
from fem_reserves.runtime.arrays import Array, Table, rows_of, select, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import quiet, without_notes
from fem_reserves.scenario.landscape import Landscape

_WORK, _QUICK_WORK = 3_000_000, 500_000
"""Triangles solved, after which no further assumption is begun."""
_LEAST_SOLVES = 60
"""Nothing is tested unless that work pays for this many solves."""
_RIVALS, _QUICK_RIVALS = 8, 5
_FIRST = ("gamma_out", "diffusivity", "harvest", "gamma_in")
"""The least known of the assumptions, and those that bear most on a design's shape."""


@without_notes()
def switching_values(
    landscape: Landscape, design: DesignResult, quick: bool, store: Checkpoints
) -> Table:
    """Two rows for each assumption, down and up. It is empty if no design is recommended for the
    scenario's own values."""
    best, baseline = views.standing(design, "best"), views.standing(design, "baseline")
    summary, most = design.summary, _QUICK_WORK if quick else _WORK
    undecided = summary.get("all_tie") or summary.get("interrupted") or summary["designs"] < 2
    if undecided or summary.get("feasible") is False or design.scenario.design.robust:
        return {}
    if best is None or baseline is None or design.scenario.design.seeks_least_cost:
        return {}
    if saved := store.load("switching"):
        return saved
    goal, cells = views.goal_of(design), views.options_of(landscape, best)
    planner = Planner(landscape, DesignSpace.of(landscape), goal, Executor(1), Checkpoints())
    if covering := planner.space.covering:  # The best design is known to meet the targets.
        picked = covering.marks(landscape.options.units_of(cells))
        planner.cover = Cover(picked, best.cost, 0.0, np.zeros(len(covering.short)))
    chosen, rows, challenges = marks(cells, landscape.options.size), [], None
    gain = np.nan_to_num(abs(best.measured.value - baseline.measured.value))
    margin = max(MATERIAL * gain, 2 * best.measured.error)
    searches, count = not summary["exhaustive"], _QUICK_RIVALS if quick else _RIVALS
    with quiet():
        # A unit takes a few triangles, so a great many units need not even be meshed.
        most_per_solve = most / _LEAST_SOLVES
        if 3 * len(chosen) < most_per_solve and planner.solver.work < most_per_solve:
            rivals = unlike(_leading(landscape, design, best), chosen, 2 if searches else count)
            challenges = Challenges(planner, chosen, rivals, margin, searches)
        for one in _assumptions(planner, cells):
            afforded = challenges if challenges and challenges.work < most else None
            for reach in reaches(one.value, one.is_fraction):
                found = Switch(1.0)
                if afforded and reach != 1:
                    found = afforded.switch(partial(_varied, landscape, one), reach)
                places = np.flatnonzero([] if found.rival is None else found.rival)
                rows.append(
                    {"parameter": one.key, "value": one.value, "is_map": one.is_map}
                    | {"tried_to": one.value * found.reach, "switches_at": one.value * found.at}
                    | {"cells": label(planner.space.numbers(places))}
                )
    store.save("switching", table := table_from_rows(rows))
    return table


def _varied(landscape: Landscape, one: Coefficient, factor: float) -> Landscape:
    return landscape.varied({one.key: raised(one.given, one.value * (factor - 1))})


def _leading(landscape: Landscape, design: DesignResult, best: Standing) -> Array:
    """The best twentieth of the designs that were solved, as rows of marks on the options."""
    known = int(np.isfinite(values := design.designs["value"]).sum())
    rows = top(values, min(known, int(np.clip(math.ceil(known / 20), 200, 2_000))))
    existing, found = {*best.cells} - {*best.added}, []
    for row in rows_of(select(design.designs, rows)):
        cells = units_in(row["cells"]) if isinstance(row["cells"], str) else row["cells"]
        years, sites = [*map(float, row.get("years", "").split())], units_in(row.get("sites", ""))
        added = sorted({*cells} - existing)
        other = best._replace(cells=cells, added=added, years=years, sites=sites)
        found.append(marks(views.options_of(landscape, other), landscape.options.size))
    return np.array(found)


def _assumptions(planner: Planner, cells: Array) -> list[Coefficient]:
    """The coefficients that are not 0, and do not merely follow another."""
    landscape = planner.landscape
    sample = [*cells.tolist(), *planner.space.free[:1].tolist()]
    problem = without_history(landscape, sorted(set(sample)), planner.goal.focal_alone)
    every = {one.key: one for one in coefficients_of(landscape, problem)}

    def is_own(one: Coefficient) -> bool:
        leader = one.key.replace(".reserve.", ".").replace(".gamma_in", ".gamma_out")
        follows = leader != one.key and leader in every and every[leader].given == one.given
        return bool(one.value) and not (follows or one.key.endswith("taxis_epsilon"))

    def rank(one: Coefficient) -> tuple[bool, int]:
        """The focal species' keys of `_FIRST` come first."""
        name = one.key.rpartition(".")[2]
        focal = one.key.startswith(f"{landscape.scenario.key_of(planner.space.focal)}.")
        return (False, _FIRST.index(name)) if focal and name in _FIRST else (True, 0)

    return sorted(filter(is_own, every.values()), key=rank)
