"""The steady state by finite elements, against the grid's at more than one size."""

from dataclasses import replace

import numpy as np

from fem_reserves.analysis.comparison import meaningful
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Table, table_from_rows
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.grid.lattice import Lattice
from fem_reserves.solvers.grid.solve import steady_state_on
from fem_reserves.solvers.longrun.solve import LongRun


def steady_differences(found: LongRun, cells: list[int]) -> Table:
    """A row for the finite elements, and one for each grid. The grid's solve starts from their
    state, so it checks the discretisation and not the basin. Differences in L2 are relative."""
    problem, settled = found.posed.problem, found.settled
    own = dict(zip(problem.names.measures, settled.means, strict=True))
    same = {f"{name}_l2": 0.0 for name in problem.names.species}
    rows = [{"method": "fem", "size": problem.resolution.size} | own | same]
    rows += [_on_grid(found, _with_cells(problem, n)) for n in cells]
    return meaningful(table_from_rows(rows), problem.threshold)


def _with_cells(problem: Problem, cells: int) -> Problem:
    return replace(problem, grid=problem.grid.model_copy(update={"cells": cells}))


def _on_grid(found: LongRun, problem: Problem) -> dict[str, object]:
    lattice, names = Lattice(problem), problem.names
    elements, w = steady_state_on(lattice, found)
    area, inside, totals = lattice.size**2, lattice.inside, np.zeros((len(names.reported), 2))
    totals[: len(w)] = area * np.column_stack([w[:, inside].sum(axis=1), w[:, ~inside].sum(axis=1)])
    gaps = np.linalg.norm(w - elements, axis=1) / (np.linalg.norm(elements, axis=1) + 1e-300)
    recovered = np.nan
    if problem.threshold is not None:
        recovered = area * (w[0, ~inside] > problem.model.recovery_level).sum()
    return (
        {"method": "grid", "size": lattice.size}
        | dict(zip(names.sides, totals.ravel(), strict=True))
        | dict(
            zip(
                names.yields,
                area * lattice.reaction.catches(w, lattice.means.reaction).sum(axis=1),
                strict=True,
            )
        )
        | {AREA: recovered}
        | {f"{name}_l2": gap for name, gap in zip(names.species, gaps, strict=True)}
    )
