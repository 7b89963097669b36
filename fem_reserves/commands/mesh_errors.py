"""What a result says of a mesh that was refined to `mesh.tolerance`."""

import numpy as np

from fem_reserves.output.phrases import percent
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.loop import Adapted, Target

_ROUNDING = 1e-10


def error_of(adapted: Adapted) -> float | None:
    return adapted.estimate and adapted.estimate.error


def indicator_of(adapted: Adapted) -> dict[str, Array]:
    return {"error_indicator": abs(adapted.estimate.indicators)} if adapted.estimate else {}


def finding(adapted: Adapted, target: Target | None, when: str = "") -> list[str]:
    if not (target and adapted.estimate):
        return []
    first, nodes, error = adapted.passes[0].nodes, adapted.passes[-1].nodes, adapted.estimate.error
    work = f"was refined from {first:,} to" if nodes > first else "was kept at"
    short = ""
    if error > target.tolerance:
        short = f", which is over mesh.tolerance = {target.tolerance:g}"
    size = f"about {percent(error)}" if error > _ROUNDING or short else "no more than rounding"
    return [f"The mesh {work} {nodes:,} nodes. Its error in {target.name} is {size}{when}{short}."]


def beside_uniform(adapted: Adapted, target: Target, problem: Problem, runs: Table) -> Table:
    """The passes, and the mesh levels among the `runs`. Errors are measured from the extrapolation
    of the last pass and its yardstick."""
    if (last := adapted.estimate) is None:
        return {}
    best = last.better + (last.better - last.measures) / 3
    size, names = target.size(best) or np.inf, problem.names
    found = [("adaptive", *one) for one in adapted.passes]
    for k in np.flatnonzero(runs["refinement"] == "mesh"):
        measures = np.array([runs[x][k] if x in runs else np.nan for x in names.measures])
        found.append(("uniform", runs["unknowns"][k] // len(names.species), np.nan, measures))
    return table_from_rows(
        [
            {"refinement": kind, "nodes": nodes, "value": target.value(measures)}
            | {"error": abs(target.value(measures) - target.value(best)) / size}
            | {"estimate": estimate}
            for kind, nodes, estimate, measures in found
        ]
    )
