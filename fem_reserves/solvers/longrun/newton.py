"""Newton's iteration on one design's equations, and the direct solve that is built on it."""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import inner, kernel
from fem_reserves.solvers.fem import kernels
from fem_reserves.solvers.longrun.equations import Entries, Nodes, connect, list_entries, number
from fem_reserves.solvers.longrun.terrain import Laws, Terrain
from fem_reserves.solvers.sparse.fronts import Plan, factorise, substitute
from fem_reserves.solvers.sparse.lu import workspace
from fem_reserves.solvers.sparse.symbolic import analyse

ITERATIONS = 60
LEAST_PART = 0.1
"""An iteration leaves at least this part of a density, which keeps it positive."""
_LONGEST_STRETCH = 1e5
"""Pseudo-steps stay finite, so that a total which the equations conserve is kept."""


class System(NamedTuple):
    """The equations M w′ = M f(w), and the room to solve them in."""

    nodes: Nodes
    transport: kernels.Transport
    entries: Entries
    plan: Plan
    values: Array
    tangent: Array
    factors: Array
    stack: Array
    scratch: Array
    spare: Array  # (4, unknowns) for whichever kernel Python has called
    few: Array  # (3, species) likewise
    sizes: Array  # (species, 2) what `iterate` measured


@inner
def system_of(terrain: Terrain, laws: Laws, region: Array) -> System:
    """`region` is 0 on triangles outside, and k in the k-th reserve."""
    nodes = number(terrain, laws, region)
    transport = connect(terrain, nodes)
    entries = list_entries(terrain, laws, region, nodes, transport)
    plan, stack, widest = analyse(entries.rows, entries.columns, nodes.first, terrain.children)
    factors, stack, scratch = workspace(plan, stack, widest)
    return System(
        nodes=nodes,
        transport=transport,
        entries=entries,
        plan=plan,
        values=np.empty(len(entries.rows)),
        tangent=np.empty((len(transport.edge), 5)),
        factors=factors,
        stack=stack,
        scratch=scratch,
        spare=np.empty((4, len(nodes.shares))),
        few=np.empty((3, len(nodes.dofs))),
        sizes=np.empty((len(nodes.dofs), 2)),
    )


@kernel
def assemble(system: System, w: Array, z: Array, shifts: Array, residual: Array) -> None:
    """Add −M f(w) to the residual. The matrix becomes its derivative plus M × a shift for each
    species."""
    nodes, entries, values = system.nodes, system.entries, system.values
    start = len(values) - len(entries.fence)
    for k in range(start):
        values[k] = 0.0
    for k in range(len(entries.fence)):
        values[start + k] = entries.fence[k]
        residual[entries.rows[start + k]] += entries.fence[k] * w[entries.columns[start + k]]
    for s in range(len(nodes.dofs)):
        for n in range(len(nodes.mass)):
            values[nodes.slots[0, s, n]] = shifts[s] * nodes.mass[n]
    lagged = len(w) == 0  # Never; a constant would have Numba compile the kernels a second time.
    kernels.linearise(system.transport, w, z, system.tangent)
    kernels.add_transport(
        system.transport, w, z, system.tangent, lagged, not lagged, residual, values
    )
    kernels.add_reactions(
        nodes.dofs, nodes.slots, nodes.mass, nodes.coefficients, w, lagged, residual, values
    )


@kernel
def iterate(system: System, w: Array, z: Array, shifts: Array, change: Array) -> None:
    """One primal-dual iteration. `change` holds the rest of the residual, and then the change.
    `system.sizes` gets the L2 norms of that, and of the new densities before any is held up."""
    shares, species, sizes = system.nodes.shares, system.nodes.species, system.sizes
    assemble(system, w, z, shifts, change)
    factorise(system.plan, system.values, system.factors, system.stack, system.scratch)
    substitute(system.plan, system.factors, change, system.scratch)
    for s in range(len(sizes)):
        sizes[s, 0] = sizes[s, 1] = 0.0
    for i in range(len(w)):
        change[i] = -change[i]
        sizes[species[i], 0] += shares[i] * change[i] ** 2
        sizes[species[i], 1] += shares[i] * (w[i] + change[i]) ** 2
        w[i] = max(w[i] + change[i], LEAST_PART * w[i])
    for s in range(len(sizes)):
        sizes[s, 0], sizes[s, 1] = np.sqrt(sizes[s, 0]), np.sqrt(sizes[s, 1])
    kernels.update_direction(system.transport, change, system.tangent, z)


@kernel
def measure(nodes: Nodes, areas: Array, w: Array, level: float, out: Array) -> None:
    """The four totals in the order of `solution.TOTALS`, and the recovered area."""
    dofs, cells = nodes.dofs, nodes.cells
    for k in range(5):
        out[k] = 0.0
    for s in range(len(dofs)):
        for n in range(len(nodes.mass)):
            out[2 * s + 1 - int(nodes.inside[n])] += nodes.mass[n] * w[dofs[s, n]]
    for t in range(len(cells)):
        if not nodes.reserved[t]:
            a, b, c = w[dofs[0, cells[t, 0]]], w[dofs[0, cells[t, 1]]], w[dofs[0, cells[t, 2]]]
            out[4] += areas[t] * kernels.part_above(a - level, b - level, c - level)


@kernel
def relax(system: System, w: Array, z: Array, span: float, tolerance: float) -> int:
    """Pseudo-transient continuation: one iteration of each backward Euler step, with steps that
    lengthen from `span` until it is Newton's method. The number of iterations, or 0 for failure.

    A species that is vanishing becomes exactly 0, which no relative test would ever accept. The
    state that is found may be unstable, or far from where time would lead.
    """
    species, count = system.nodes.species, len(system.nodes.dofs)
    sizes, first, shifts = system.sizes, system.few[0], system.few[1]
    change, stretch = system.spare[0], 1.0
    for iteration in range(ITERATIONS):
        for i in range(len(w)):
            change[i] = 0.0
        for s in range(count):
            shifts[s] = 1 / (span * stretch)
        iterate(system, w, z, shifts, change)
        relative = pace = 0.0
        for s in range(count):
            moved, left = sizes[s, 0], sizes[s, 1]
            first[s] = first[s] if iteration else moved + left
            if not moved < 1e100:
                return 0
            relative = max(relative, moved / (left + 1e-300))
            if 0 < left < 1e-3 * moved or 0 < left < 1e-10 * first[s]:
                for i in range(len(w)):
                    w[i] = 0.0 if species[i] == s else w[i]
            else:  # A species on its way out does not hold the steps back.
                pace = max(pace, moved / (left + 0.1 * first[s] + 1e-300))
        if relative <= tolerance and stretch > 100:
            return iteration + 1
        if pace < 0.2:
            stretch = min(stretch * (4 if pace > 0.02 else 32), _LONGEST_STRETCH)
        elif pace > 1:
            stretch /= 4
    return 0
