"""The long run on nested meshes. There is no time error, so only the mesh's is left."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.meshing import estimate_nodes, widest_corner
from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import progress
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import LongRun, MeshedProblem
from fem_reserves.solvers.longrun.states import Settled
from fem_reserves.solvers.richardson import Estimate, corner_order, extrapolate, formal_order

_MOST_COARSENING = 4


class MeshLevel(NamedTuple):
    size: float
    unknowns: int
    values: Array  # of the `quantities`


def quantities(names: Names) -> tuple[str, ...]:
    return (*names.outcomes, names.peak)


def values_of(posed: MeshedProblem, settled: Settled) -> Array:
    """On a cycle the largest density has no one value."""
    nodes = posed.discrete.nodes
    peak = settled.state[nodes.dofs[0, ~nodes.inside]].max(initial=0.0)
    return np.array(
        [
            *posed.discrete.names.named(settled.means).values(),
            peak if settled.kind == "steady" else np.nan,
        ]
    )


def nested_levels(found: LongRun, count: int, store: Checkpoints) -> list[MeshLevel]:
    """From the coarsest. With up to four, the finest has half the scenario's size; more are finer
    still. Each steady state is continued from the last, and anything else is marched."""
    problem, last, settled = found.posed.problem, found.posed, found.settled
    own, levels = problem.resolution, []
    if own.given is None:
        own = replace(own.scaled(min(2 ** (count - 2), _MOST_COARSENING)), graded=False)
    meshes = [replace(own, refinements=own.refinements + k) for k in range(count)]
    estimate_nodes(problem.layout, meshes[-1])
    with progress("Refining the long run", 4**count // 3) as bar:
        for k, resolution in enumerate(meshes):
            posed = MeshedProblem(replace(problem, resolution=resolution))
            direct = found.settled.kind == "steady" and not found.settled.neutral
            # The coarsest meshes may lack a feature of the state, so they hand on nothing.
            source = (
                (last, settled)
                if last.discrete.size > found.posed.discrete.size
                else (found.posed, found.settled)
            )
            state = posed.continued(*source) if direct else None
            if state is None:
                settled = settle(posed.march(), store.within(f"level-{k}"), ripples="ignored")
            else:
                settled = replace(found.settled, state=state, means=posed.operator.measure(state))
            if settled.failure:
                raise ComputationError(f"On level {k}: {settled.failure}")
            size, last = resolution.size / 2**resolution.refinements, posed
            levels.append(MeshLevel(size, posed.discrete.size, values_of(posed, settled)))
            bar.update(4**k)
    return levels


def estimates_from(
    found: LongRun, levels: list[MeshLevel]
) -> dict[str, tuple[float, float, Estimate]]:
    """For each quantity: the scenario's own value, its error, and what the levels say. The error
    is the distance from their best estimate, plus that one's bar."""
    own, angle = values_of(found.posed, found.settled), widest_corner(found.posed.problem.layout)
    names, results = found.posed.discrete.names, {}
    drifts = [*names.named(found.settled.errors).values(), 0.0]
    for k, name in enumerate(quantities(names)):
        values = np.array([level.values[k] for level in levels])
        estimate = extrapolate(
            values,
            formal_order(name, found.posed.problem.degree),
            1e-9 * abs(own[k]),
            corner_order(name, angle),
        )
        error = abs(own[k] - estimate.best(values)) + estimate.error_bar + drifts[k]
        results[name] = float(own[k]), float(error), estimate
    return results
