"""The tables and the summary keys that the thesis's analyses add to a plan."""

import numpy as np

from fem_reserves.design.goals import SPILLOVER
from fem_reserves.design.plan import Finalist
from fem_reserves.design.screening.screen import merit_order
from fem_reserves.design.selection import rank_correlation, spread_of, top
from fem_reserves.output.phrases import rounded
from fem_reserves.output.summaries import (
    CrossoverRecord,
    DesignDetails,
    ScreeningRecord,
)
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Array, Table, select, table_from_rows
from fem_reserves.runtime.feedback import note
from fem_reserves.thesis.assessment import Assessment
from fem_reserves.thesis.crossover import Crossover
from fem_reserves.thesis.spillover import OUTCOMES

AGREEMENT = (0.01, 0.01)
"""How near to `simulate` a sweep must be: relative in the prey, and as a part of the habitat."""


def _finals(found: Assessment, finalist: Finalist) -> dict[str, float]:
    """The whole model's outcomes: the finalist's own, or else as screened."""
    designs = found.ranking.designs
    names = [name.removeprefix("final_") for name in designs if name.startswith("final_")]
    return {
        f"final_{name}": finalist.outcomes[name].value
        if name in finalist.outcomes
        else float(designs[f"final_{name}"][found.ranking.row_of(finalist.cells)])
        for name in names
    }


def _spillover_noise(found: Assessment) -> tuple[float, float]:
    """How much each of its two outcomes may vary by error alone."""
    areas = [one.details["recovered_area_error"] for one in found.plan.leaders]
    return 2 * found.plan.best.outcomes[SPILLOVER].error, 2 * float(np.nan_to_num(areas).max())


def standings(found: Assessment, rows: Array) -> Table:
    """These designs' outcomes, their rank among all, and the part of the best that they forgo:
    by the spillover, and by the goal unless all tie."""
    designs = found.ranking.designs
    prey, values = designs["prey_outside"], found.comparable
    distinct, best = spread_of(prey) > _spillover_noise(found)[0], np.fmax.reduce(prey)
    table = {name: designs[name][rows] for name in OUTCOMES} | {
        "outcome_rank": 1 + distinct * np.searchsorted(np.sort(-prey), -prey[rows]),
        "regret": distinct * (best - prey[rows]) / (best or 1.0),
        "value": designs["value"][rows],
    }
    if found.all_tie:
        return table
    regret = 1 - values[rows] / np.nanmax(values) if np.nanmax(values) else 0 * values[rows]
    return table | {"value_rank": found.ranks(rows), "value_regret": regret}


def correlations(found: Assessment) -> Table:
    """Each score, and the objective at each α, against each outcome."""
    ranking, designs = found.ranking, found.ranking.designs
    predictors = {name: designs[name] for name in ("growth", "shape", "position")}
    for alpha in ranking.space.rules.alphas:
        predictors[f"objective at α = {alpha:g}"] = ranking.objective.merit(designs, alpha)
    if not found.plan.goal.focal_alone:
        predictors["spillover"] = designs["prey_outside"]
    noises = dict(zip(OUTCOMES, _spillover_noise(found), strict=True))
    noises["value"] = np.inf if found.all_tie else found.margin
    outcomes = designs | {"value": found.comparable}
    return table_from_rows(
        [
            {"score": name} | {k: rank_correlation(score, outcomes[k], noises[k]) for k in noises}
            for name, score in predictors.items()
        ]
    )


def _gamma(found: Assessment) -> Table:
    """The columns without a prefix are the spillover's."""
    table = dict(found.spillover_crossover.table if found.spillover_crossover else {})
    if found.crossover:
        for name, column in found.crossover.table.items():
            table[name if name == "gamma" else f"value_{name}"] = column
    return table


def tables_of(found: Assessment) -> dict[str, Table]:
    designs, space = found.ranking.designs, found.ranking.space
    count = min(space.rules.portfolio, int(np.isfinite(designs["value"]).sum()))
    rows = top(found.comparable, count)
    if found.plan.goal.name == "recovered_area":
        total = found.plan.goal.total
        finals: Table = {name: designs[f"final_{name}"] for name in (found.plan.goal.name, total)}
        everything = np.arange(len(designs["value"]))
        rows = merit_order(finals, "recovered_area", total, everything, space.units.areas.sum())[
            :count
        ]
    goals = [
        {"goal": goal.name, "cells": label(space.units.numbers(one.cells))}
        | dict(zip(("value", "value_error"), one.outcomes[goal.name], strict=True))
        | {"proven": proven and found.ranking.complete, "ties": ties}
        | _finals(found, one)
        for goal, one, proven, ties in found.champions
    ]
    front = {name: designs[name] for name in designs if name == "cells" or "final_" in name}
    return {
        "correlations": correlations(found),
        "best": select(designs, rows) | standings(found, rows),
        "gamma": _gamma(found),
        "goals": table_from_rows(goals),
        "front": {} if found.front is None else select(front, found.front),
    }


def sweep_error(leaders: Table, area: float) -> dict[str, float]:
    """The spillover sweep's largest differences from `simulate` among the rerun designs."""
    prey, recovered = (abs(leaders[f"{k}_sweep"] - leaders[f"{k}_simulate"]) for k in OUTCOMES)
    scale = np.fmax(leaders["prey_outside_simulate"], 100 * leaders["prey_outside_error"])
    relative = np.nan_to_num(prey / (scale + 1e-300)).max()
    absolute = np.nan_to_num(recovered).max()
    if relative > AGREEMENT[0] or absolute > AGREEMENT[1] * area:
        note(
            f"The sweep differs from `simulate` by up to {relative:.1%} in prey_outside and "
            f"{rounded(absolute, 3)} in recovered_area. Lower sweep.mesh_size or mesh.size.",
            code="sweep-error",
        )
    return {"prey_outside": float(relative), "recovered_area": float(absolute)}


def screening_of(found: Assessment) -> ScreeningRecord | None:
    """For each mesh, from the coarsest: its size, how many designs it solved, and the largest
    difference in the goal between it and the scenario's mesh."""
    if (screened := found.screened) is None:
        return None
    return {
        "direct": screened.valuation.is_direct,
        "mesh_sizes": [mesh.size for mesh in screened.valuation.meshes],
        "designs": [int((screened.mesh >= k).sum()) for k in range(screened.top + 1)],
        "errors": screened.screening_errors(found.plan.goal.name).tolist(),
    }


def summary_of(found: Assessment) -> DesignDetails:
    def record(one: Crossover | None) -> CrossoverRecord:
        return {"best": one.best, "mean": one.mean, "designs": one.designs} if one else {}

    return {
        "all_tie": found.all_tie,
        "screening": screening_of(found),
        "crossover": record(found.spillover_crossover),
        "value_crossover": record(found.crossover),
    }
