"""The tables and the summary of `design`, with planning units under the user's ids and columns."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import Any

import numpy as np
import shapely

from fem_reserves.commands.wording import baseline_name
from fem_reserves.design.outcomes import rank_correlation, spread_of
from fem_reserves.design.screening.screen import merit_order
from fem_reserves.design.selection import top
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.sweep.spillover import OUTCOMES
from fem_reserves.design.verdict import Crossover, Finalist, Verdict
from fem_reserves.geometry.units import Units
from fem_reserves.output.phrases import rounded
from fem_reserves.output.summaries import (
    CrossoverRecord,
    DesignDetails,
    DesignEntry,
    UnitGrid,
    with_outcomes,
)
from fem_reserves.output.tables import label
from fem_reserves.readers.band import Band
from fem_reserves.readers.raster_file import opened
from fem_reserves.runtime.arrays import Array, Table, select, table_from_rows
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape

AGREEMENT = (0.01, 0.01)
"""How near to `simulate` a sweep must be: relative in the prey, and as a part of the habitat."""


def _finalists(verdict: Verdict) -> list[tuple[str, Finalist]]:
    return [
        *(("leader", leader) for leader in verdict.leaders),
        ("score's pick", verdict.pick),
        (baseline_name(verdict.ranking.space), verdict.baseline),
    ]


def _numbers(verdict: Verdict, finalist: Finalist) -> dict[str, float]:
    runs, designs, row = finalist.spillover, verdict.ranking.designs, {}
    assert runs is not None
    for k, name in enumerate(OUTCOMES):
        row[name], row[f"{name}_error"] = runs.fine[k], runs.errors[k]
        row[f"{name}_simulate"] = runs.plain[k]
        row[f"{name}_sweep"] = np.nan if finalist.row is None else designs[name][finalist.row]
        row[f"{name}_with_predators"] = runs.both[k]
    row["value"], row["value_error"] = verdict.value(finalist)
    return row | _finals(verdict, finalist) | {f"final_{k}": x for k, x in finalist.finals.items()}


def _finals(verdict: Verdict, finalist: Finalist) -> dict[str, float]:
    """The whole model's outcomes: the finalist's own, or else as screened."""
    designs = verdict.ranking.designs
    names = [name.removeprefix("final_") for name in designs if name.startswith("final_")]
    return {
        f"final_{name}": finalist.outcomes[name].value
        if name in finalist.outcomes
        else float(designs[f"final_{name}"][finalist.row])
        for name in names
    }


def _spillover_noise(verdict: Verdict) -> tuple[float, float]:
    """How much each of its two outcomes may vary by error alone."""
    areas = [one.spillover.errors[1] for one in verdict.leaders if one.spillover is not None]
    return 2 * verdict.best.outcomes["spillover"].error, 2 * float(np.nan_to_num(areas).max())


def standings(verdict: Verdict, rows: Array) -> Table:
    """These designs' outcomes, their rank among all, and the part of the best that they forgo:
    by the spillover, and by the goal unless all tie."""
    designs = verdict.ranking.designs
    prey, values = designs["prey_outside"], verdict.comparable
    distinct, best = spread_of(prey) > _spillover_noise(verdict)[0], np.fmax.reduce(prey)
    table = {name: designs[name][rows] for name in OUTCOMES} | {
        "outcome_rank": 1 + distinct * np.searchsorted(np.sort(-prey), -prey[rows]),
        "regret": distinct * (best - prey[rows]) / (best or 1.0),
        "value": designs["value"][rows],
    }
    if verdict.all_tie:
        return table
    regret = 1 - values[rows] / np.nanmax(values) if np.nanmax(values) else 0 * values[rows]
    return table | {"value_rank": verdict.ranks(rows), "value_regret": regret}


def correlations(verdict: Verdict) -> Table:
    """Each score, and the objective at each α, against each outcome."""
    ranking, designs = verdict.ranking, verdict.ranking.designs
    predictors = {name: designs[name] for name in ("growth", "shape", "position")}
    for alpha in ranking.space.rules.alphas:
        predictors[f"objective at α = {alpha:g}"] = ranking.objective.merit(designs, alpha)
    if verdict.goal.whole_model:
        predictors["spillover"] = designs["prey_outside"]
    noises = dict(zip(OUTCOMES, _spillover_noise(verdict), strict=True))
    noises["value"] = np.inf if verdict.all_tie else 2 * verdict.value(verdict.best).error
    outcomes = designs | {"value": verdict.comparable}
    return table_from_rows(
        [
            {"score": name} | {k: rank_correlation(score, outcomes[k], noises[k]) for k in noises}
            for name, score in predictors.items()
        ]
    )


def _gamma(verdict: Verdict) -> Table:
    """The columns without a prefix are the spillover's."""
    table = dict(verdict.spillover_crossover.table if verdict.spillover_crossover else {})
    for name, column in verdict.crossover.table.items() if verdict.crossover else ():
        table[name if name == "gamma" else f"value_{name}"] = column
    return table


def tables_of(verdict: Verdict) -> dict[str, Table]:
    designs, space = verdict.ranking.designs, verdict.ranking.space
    count = min(space.rules.portfolio, int(np.isfinite(designs["value"]).sum()))
    rows = top(verdict.comparable, count)
    if verdict.goal.name == "recovered_area":
        total = verdict.goal.total
        finals: Table = {name: designs[f"final_{name}"] for name in (verdict.goal.name, total)}
        everything = np.arange(len(designs["value"]))
        rows = merit_order(finals, "recovered_area", total, everything, space.units.areas.sum())[
            :count
        ]
    leaders = [
        {"role": role, "cells": label(space.units.numbers(one.cells))} | _numbers(verdict, one)
        for role, one in _finalists(verdict)
    ]
    goals = [
        {"goal": goal.name, "cells": label(space.units.numbers(one.cells))}
        | dict(zip(("value", "value_error"), one.outcomes[goal.name], strict=True))
        | {"proven": proven and verdict.ranking.complete, "ties": ties}
        | _finals(verdict, one)
        for goal, one, proven, ties in verdict.champions
    ]
    front = {name: designs[name] for name in designs if name == "cells" or "final_" in name}
    return {
        "leaders": table_from_rows(leaders),
        "correlations": correlations(verdict),
        "best": select(designs, rows) | standings(verdict, rows),
        "gamma": _gamma(verdict),
        "goals": table_from_rows(goals),
        "front": {} if verdict.front is None else select(front, verdict.front),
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
            f"{rounded(absolute, 3)} in recovered_area. Lower sweep.mesh_size or mesh.size."
        )
    return {"prey_outside": float(relative), "recovered_area": float(absolute)}


def summary_of(verdict: Verdict, recommended: Finalist) -> DesignDetails:
    space, screening = verdict.ranking.space, verdict.screening

    def entry(finalist: Finalist) -> DesignEntry:
        found: DesignEntry = {"cells": space.units.numbers(finalist.cells), "state": finalist.state}
        if space.rules.add:
            found["added"] = space.units.numbers(np.setdiff1d(finalist.cells, space.existing))
            found["cost"] = space.price(finalist.cells)
        outcomes = {**_numbers(verdict, finalist), "prey_persists": finalist.persists}
        return with_outcomes(found, outcomes)

    def crossing(found: Crossover | None) -> CrossoverRecord:
        return {"best": found.best, "mean": found.mean, "designs": found.designs} if found else {}

    return {
        "goal": verdict.goal.name,
        "judged_at": verdict.goal.time,
        "best": entry(recommended),
        "nodes": recommended.nodes,
        "mesh_error": recommended.mesh_error,
        "pick": entry(verdict.pick),
        "baseline": entry(verdict.baseline),
        "proven": verdict.ranking.complete and verdict.champions[0].proven,
        "all_tie": verdict.all_tie,
        "tied": [space.units.numbers(one.cells) for one in verdict.tied],
        "screening": None
        if screening is None
        else {
            "direct": screening.direct,
            "mesh_sizes": screening.mesh_sizes,
            "designs": screening.designs,
            "errors": screening.errors,
        },
        "crossover": crossing(verdict.spillover_crossover),
        "value_crossover": crossing(verdict.crossover),
    }


def by_id(table: Table, units: Units) -> Table:
    """A column with a row of units for each design holds places until it comes here."""
    if units.ids[-1] == len(units) - 1:
        return table
    ids = units.ids.astype(np.int16) if units.ids[-1] < 2**15 else units.ids
    return {name: ids[column] if column.ndim == 2 else column for name, column in table.items()}


def unit_table(space: DesignSpace, more: Table) -> Table:
    """Our columns, and then the user's. One of theirs that has a name of ours gains `_input`."""
    units, places = space.units, np.arange(len(space.units))
    table = {"unit": units.ids, "name": np.array([feature.name for feature in units.features])}
    table |= dict(zip("xy", units.centroids.T, strict=True))
    table |= {"area": units.areas, "density": space.density, "growth": space.growth}
    if np.isnan(space.growth).all():  # Only the thesis's model has this score.
        del table["growth"]
    table |= {"cost": space.cost, "candidate": np.isin(places, space.usable)} | more
    for name in units.features[0].attributes:
        column = _column([feature.attributes[name] for feature in units.features])
        if name in table and table[name].tolist() == column.tolist():
            continue
        while name.casefold() in map(str.casefold, table) or not name.strip():
            name += "_input"
        table[name] = column
    return table


def solution_columns(space: DesignSpace, cells: Sequence[int]) -> Table:
    """The design as prioritizr's next column, and each unit's role in it."""
    taken = set(map(str.casefold, space.units.features[0].attributes))
    name = next(f"solution_{k}" for k in count(1) if f"solution_{k}" not in taken)
    role = np.full(len(space.units), "", dtype="U10")
    role[space.barred], role[list(cells)], role[space.existing] = "locked out", "added", "existing"
    return {name: np.isin(np.arange(len(role)), cells).astype(np.int64), "role_in_plan": role}


def _unit_band(landscape: Landscape) -> AbstractContextManager[Band | None]:
    design, basemap = landscape.scenario.design, landscape.basemap
    if design.units_file is None or not landscape.planning.of_pixels:
        return nullcontext()
    return opened(design.units_file, design.units_layer, 1, basemap.fallback_crs)


def unit_grid(landscape: Landscape) -> UnitGrid | None:
    """Where the pixels lie, if the units are made of them."""
    with _unit_band(landscape) as band:
        if band is None or band.edges is not None:  # A GeoTIFF's pixels are all of one size.
            return None
        crs = band.crs or (landscape.basemap.declared if landscape.basemap.projection else None)
        return {"shape": band.shape, "transform": tuple(band.transform.ravel()), "crs": crs}


def _column(values: list[Any]) -> Array:
    """Whole numbers and truth values with gaps stay exact, as objects with None."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool} or (kinds == {int} and all(abs(value or 0) < 2**63 for value in values)):
        return np.array(values, dtype=object if None in values else None)
    if float in kinds and kinds <= {int, float}:
        return np.array(values, dtype=float)
    return np.array(["" if value is None else str(value) for value in values])


def stored_shapes(landscape: Landscape) -> dict[str, Array]:
    """The outlines and, for a raster of labels, the place of each pixel's unit or −1."""
    shapes = {
        "habitat": landscape.habitat,
        "units": shapely.GeometryCollection(list(landscape.units.shapes)),
        "existing": landscape.design_layout([]).protected,
    }
    stored = {name: np.frombuffer(shape.wkb, np.uint8) for name, shape in shapes.items()}
    with _unit_band(landscape) as band:
        if band is not None and "row" not in landscape.units.features[0].attributes:
            _, labels, missing = band.read()
            ids = landscape.units.ids
            known = np.isin(labels, ids) & ~missing
            stored["unit_of_pixel"] = np.where(known, np.searchsorted(ids, labels), -1).astype("i4")
    return stored
