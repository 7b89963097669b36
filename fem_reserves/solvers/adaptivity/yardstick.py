"""The finer mesh against which a mesh's error is measured."""

import numpy as np

from fem_reserves.geometry.refining import Nested, quartered, refined_by
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.discrete import DiscreteProblem

_RESOLVED, _MOST_CUTS = 2.5, 4


def yardstick(problem: Problem, discrete: DiscreteProblem, w: Array) -> Nested:
    """It has half the size, and less along a fence or an open boundary that has a thin **layer**:
    a strip of width √(D/r) in which the density turns. Two meshes that both miss a layer agree with
    each other, and are both wrong."""
    mesh, discs = problem.mesh, problem.layout.discs
    found = quartered(mesh, discs)
    rates = abs(discrete.local_rates(w)[0])[:, discrete.nodes.cells].max(axis=2)
    diffusivity = discrete.own(discrete.mesh_data.diffusivity)
    widths = np.sqrt(np.where(diffusivity > 0, diffusivity / (rates + 1e-300), np.inf)).min(axis=0)
    outflow = discrete.own(discrete.mesh_data.outflow).sum(axis=0) > 0
    for _ in range(_MOST_CUTS):
        own, parent = found.mesh, found.parent
        marked = np.sqrt(2.3 * own.areas) > _RESOLVED * widths[parent]
        if not marked.any():
            break
        edge = np.zeros(len(own.points), dtype=bool)
        edge[
            own.triangles.ravel()[np.append(own.fence, own.rim[outflow[parent[own.rim // 3]]])]
        ] = True
        marked &= edge[own.triangles].any(axis=1)
        if not marked.any() or len(own.points) + 3 * marked.sum() > limits.NODES:
            break
        found = found.then(refined_by(own, marked.astype(int), discs))
    return found
