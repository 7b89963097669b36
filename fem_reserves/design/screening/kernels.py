"""The direct solve for many designs in one call, so that threads do not wait for the GIL."""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import kernel
from fem_reserves.solvers.longrun.arnoldi import arnoldi
from fem_reserves.solvers.longrun.newton import measure, relax, system_of
from fem_reserves.solvers.longrun.terrain import Laws, Terrain

ARNOLDI_STEPS = 10
GENTLER = 16
"""How much shorter the first pseudo-step of a second try is."""


class Request(NamedTuple):
    """`guess` is `Start.densities`, and `roles` picks from it for each design and triangle. The
    areas above both `levels` are measured."""

    guess: Array
    roles: Array
    span: float
    tolerance: float
    levels: tuple[float, float]
    corrections: int


@kernel
def solve_all(
    terrain: Terrain, laws: Laws, regions: Array, request: Request, out: Array, hessenbergs: Array
) -> None:
    """For each row of regions: `measure` at each level, and Arnoldi's matrix for minus the inverse
    of the Jacobian. A design is skipped if the solve fails, or if it empties a place of either
    species, which so few of Arnoldi's steps might take for stable."""
    area = terrain.areas.sum()
    for design in range(len(regions)):
        system = system_of(terrain, laws, regions[design])
        nodes = system.nodes
        w, z = np.empty(len(nodes.shares)), np.zeros((len(system.tangent), 2))
        for s in range(len(nodes.dofs)):
            for t in range(len(nodes.cells)):
                for k in range(3):
                    role = request.roles[design, t]
                    w[nodes.dofs[s, nodes.cells[t, k]]] = request.guess[role, s, t, k]
        guess, means, species = w.copy(), np.zeros(len(nodes.dofs)), nodes.species
        for i in range(len(w)):
            means[species[i]] += nodes.shares[i] * guess[i] / area
        for span in (request.span, request.span / GENTLER):
            sound, restocked = relax(system, w, z, span, request.tolerance) > 0, False
            for i in range(len(w) if sound else 0):
                if guess[i] > 0.2 * means[species[i]] and w[i] < 1e-3 * guess[i]:
                    # Long steps lose the predators of a pocket that is rich in prey.
                    sound, restocked, w[i] = False, restocked or species[i] == 1, guess[i]
            if not restocked:
                break
        if sound:
            weights, basis = np.empty(len(w)), np.empty((hessenbergs.shape[1], len(w)))
            for i in range(len(w)):
                weights[i] = np.sqrt(nodes.shares[i])
            arnoldi(system, weights, hessenbergs[design], basis, request.corrections)
            for k in range(2):
                measure(nodes, terrain.areas, w, request.levels[k], out[design, k])
