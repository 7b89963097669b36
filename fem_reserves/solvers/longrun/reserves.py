"""A table of a design's connected reserves."""

from itertools import compress

import numpy as np

from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.solvers.longrun.floquet import AnyInvasion
from fem_reserves.solvers.longrun.holding import cannot_hold
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.mass_balance import number_compartments, reserve_names


def amount_column(names: Names) -> str:
    """The focal species' own name, unless the table has that already."""
    taken = ("name", "area", "fence_length", "growth_when_rare", "too_small")
    return names.total if names.focal in taken else names.focal


def reserve_table(posed: MeshedProblem, invasion: AnyInvasion, state: Array) -> Table:
    mesh = posed.problem.mesh
    compartment = number_compartments(mesh.parts, mesh.inside)
    count = compartment.max() + 1

    def sums(triangles: Array | slice, values: Array) -> Array:
        return np.bincount(compartment[triangles], values, count)[1:].astype(float)

    operator, reserves = posed.operator, [compartment == k for k in range(1, count)]
    growth = np.array(invasion.of_reserves(reserves), dtype=float)
    small = growth < 0
    if small.any():
        small[small] = cannot_hold(posed.discrete, invasion, list(compress(reserves, small)))
    return {
        "name": np.array(reserve_names(compartment, mesh.region, posed.problem.layout), dtype=str),
        "area": sums(slice(None), mesh.areas),
        "fence_length": sums(mesh.fence[0] // 3, mesh.real_lengths(mesh.fence[0])),
        amount_column(posed.discrete.names): sums(
            operator.triangle, operator.weight * operator.sampled(state)[0]
        ),
        "growth_when_rare": growth,
        "too_small": small,
    }
