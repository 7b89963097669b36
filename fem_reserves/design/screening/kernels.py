"""The direct solve for many designs in one call, so that threads do not wait for the GIL."""

from typing import NamedTuple

import numpy as np

from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import kernel
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.eigenvalues import arnoldi
from fem_reserves.solvers.fem.measures import measure
from fem_reserves.solvers.fem.newton import system_of
from fem_reserves.solvers.fem.setup import connect, list_entries, number
from fem_reserves.solvers.longrun.direct import FOUND, seek

ARNOLDI_STEPS = 10


class Request(NamedTuple):
    """`guesses` are those of `Start`. The areas above both `levels` are measured."""

    guesses: Array
    span: float
    tolerance: float
    levels: tuple[float, float]
    reaction: int
    viability: Viability


@kernel
def solve_all(
    mesh_data: MeshCoefficients,
    laws: Laws,
    regions: Array,
    request: Request,
    out: Array,
    hessenbergs: Array,
) -> None:
    """For each row of regions: `measure` at each level, and Arnoldi's matrix for minus the inverse
    of the Jacobian. A design is skipped if the solve fails, or if it loses a population, which
    so few of Arnoldi's steps might take for stable."""
    for design in range(len(regions)):
        nodes = number(mesh_data, laws, regions[design])
        transport = connect(mesh_data, nodes)
        entries = list_entries(mesh_data, laws, regions[design], nodes, transport)
        system = system_of(nodes, transport, entries, mesh_data.children, request.reaction)
        w, z = np.empty(len(nodes.shares)), np.zeros((len(system.tangent), 2))
        for s in range(len(nodes.dofs)):
            for t in range(len(nodes.cells)):
                for k in range(3):
                    w[nodes.dofs[s, nodes.cells[t, k]]] = request.guesses[design, s, t, k]
        if (
            seek(system, request.viability, w.copy(), w, z, request.span, request.tolerance, True)
            == FOUND
        ):
            weights, basis = np.empty(len(w)), np.empty((hessenbergs.shape[1], len(w)))
            for i in range(len(w)):
                weights[i] = np.sqrt(nodes.shares[i])
            arnoldi(system, weights, hessenbergs[design], basis, np.int64(0))
            for k in range(2):
                measure(nodes, mesh_data.areas, w, request.levels[k], out[design, k])
