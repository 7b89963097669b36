"""A table of a design's connected reserves."""

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.solvers.budget import number_compartments, reserve_names
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.solve import Posed


def reserve_table(posed: Posed, invasion: Invasion, state: Array) -> Table:
    mesh = posed.problem.mesh
    compartment = number_compartments(mesh.parts, mesh.inside)
    count = compartment.max() + 1

    def sums(triangles: Array | slice, values: Array) -> Array:
        return np.bincount(compartment[triangles], values, count)[1:].astype(float)

    prey = posed.model.at_corners(state)[0].mean(axis=1) * mesh.areas
    return {
        "name": np.array(reserve_names(compartment, mesh.region, posed.problem.layout), dtype=str),
        "area": sums(slice(None), mesh.areas),
        "fence_length": sums(mesh.fence[0] // 3, mesh.lengths(mesh.fence[0])),
        "prey": sums(slice(None), prey),
        "growth_when_rare": np.array(
            [invasion.of_reserve(compartment == k) for k in range(1, count)], dtype=float
        ),
    }
