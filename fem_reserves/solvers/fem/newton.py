"""Newton's method on one design's equations, and the direct solve that is built on it.

Taxis turns too sharply on flat ground to linearise about. So the method is the primal-dual one of
Chan, Golub and Mulet, in which each triangle's direction of taxis, z, is an unknown of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import call, inner, inner_options, kernel
from fem_reserves.solvers.fem import fluxes, upwind
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.setup import Entries, Nodes, connect, list_entries, number
from fem_reserves.solvers.sparse.fronts import Elimination, factorise, substitute
from fem_reserves.solvers.sparse.lu import factorise_in_halves, workspace
from fem_reserves.solvers.sparse.symbolic import analyse

PSEUDO_STEPS = 60
LEAST_PART = 0.1
"""A pseudo-step leaves at least this part of a density, which keeps it positive."""
_LONGEST_STRETCH = 1e5
"""Pseudo-steps stay finite, so that a total which the equations conserve is kept."""


class Stage(NamedTuple):
    """The equation shift × w − known = f(w), to which every implicit step comes down. Each array
    has a value for each unknown, but for `allowed` and `sizes`."""

    shift: Array
    known: Array
    about: Array  # the iterate about which the equation was last linearised
    allowed: Array  # (species,) the L2 norm of a change that is small enough to be the last
    sizes: Array  # (species, 2) the L2 norms of the last change, and of the densities that it gave


class System(NamedTuple):
    """The equations M w′ = M f(w), and the room to solve them in."""

    nodes: Nodes
    transport: fluxes.Transport
    entries: Entries
    reaction: int  # `Reaction.address`
    corrections: int  # the most steps of iterative refinement in a solve
    plan: Elimination
    stage: Stage
    densities: Array  # (species, nodes) at which the reactions were last evaluated
    rates: Array  # (2 + species, species, nodes) the `Rates` there
    values: Array
    tangent: Array
    factors: Array
    stack: Array
    scratch: Array
    vectors: Array  # (3, unknowns) for a right-hand side, its solution and a correction


@inner
def empty_stage(species: int, unknowns: int) -> Stage:
    return Stage(
        shift=np.zeros(unknowns),
        known=np.zeros(unknowns),
        about=np.zeros(unknowns),
        allowed=np.zeros(species),
        sizes=np.zeros((species, 2)),
    )


@inner
def system_of(mesh_data: MeshCoefficients, laws: Laws, region: Array, reaction: int) -> System:
    """`region` is 0 on triangles outside, and k in the k-th reserve."""
    nodes = number(mesh_data, laws, region)
    transport = connect(mesh_data, nodes)
    entries = list_entries(mesh_data, laws, region, nodes, transport)
    plan, stack, widest = analyse(entries.rows, entries.columns, nodes.first, mesh_data.children)
    factors, stack, scratch = workspace(plan, stack, widest)
    count, size = nodes.dofs.shape
    return System(
        nodes=nodes,
        transport=transport,
        entries=entries,
        reaction=reaction,
        corrections=0 * count,  # A constant would have Numba compile every kernel a second time.
        plan=plan,
        stage=empty_stage(count, len(nodes.shares)),
        densities=np.empty((count, size)),
        rates=np.empty((2 + count, count, size)),
        values=np.empty(len(entries.rows)),
        tangent=np.empty((len(transport.edge), 5)),
        factors=factors,
        stack=stack,
        scratch=scratch,
        vectors=np.empty((3, len(nodes.shares))),
    )


@kernel
def assemble(system: System, w: Array, z: Array, lagged: bool, residual: Array) -> None:
    """The residual M (shift × w − known − f(w)) of the system's stage, and its Jacobian. If
    `lagged`, velocities, sources and per-capita rates are frozen instead, as in `Rates.lagged`."""
    nodes, entries, values, stage = system.nodes, system.entries, system.values, system.stage
    (count, size), dofs, own, rates = nodes.dofs.shape, nodes.dofs, system.densities, system.rates
    start = len(values) - len(entries.fence)
    for i in range(len(w)):
        residual[i] = nodes.shares[i] * (stage.shift[i] * w[i] - stage.known[i])
    for k in range(size * count * count, start):
        values[k] = 0.0
    for k in range(len(entries.fence)):
        values[start + k] = entries.fence[k]
        residual[entries.rows[start + k]] += entries.fence[k] * w[entries.columns[start + k]]
    for s in range(count):
        for n in range(size):
            own[s, n] = w[dofs[s, n]]
    call(system.reaction, size, own, nodes.coefficients, rates)
    for s in range(count):
        for n in range(size):
            i, mass, row = dofs[s, n], nodes.mass[n], (n * count + s) * count
            source, per_capita = rates[0, s, n], rates[1, s, n]
            residual[i] -= mass * (source + per_capita * own[s, n])
            for o in range(count):
                values[row + o] = 0.0 if lagged else -mass * rates[2 + s, o, n]
            if lagged:
                loss = source / own[s, n] if source < 0 < own[s, n] else 0.0
                values[row + s] = -mass * (per_capita + loss)
            values[row + s] += mass * stage.shift[i]
    for s in range(len(entries.outflow)):
        for n in range(size):
            residual[dofs[s, n]] += entries.outflow[s, n] * own[s, n]
            values[(n * count + s) * count + s] += entries.outflow[s, n]
    transport, factors = system.transport, entries.upwind.factors
    fluxes.linearise(transport, w, z, system.tangent)
    upwind.set_factors(transport.ends, entries.upwind, w, values)
    fluxes.add_transport(transport, w, z, system.tangent, lagged, factors, residual, values)
    upwind.add_derivatives(transport.edge_slots, entries.upwind, lagged, values)


@kernel
def solve(system: System, right: Array, x: Array, corrections: int) -> int:
    """With the last factors. Strong taxis costs them digits, which iterative refinement wins back.
    Returns the number of corrections that were needed, which is one too many if they fell short."""
    rows, columns, change = system.entries.rows, system.entries.columns, system.vectors[2]
    for i in range(len(x)):
        x[i] = right[i]
    substitute(system.plan, system.factors, x, system.scratch)
    for done in range(corrections + 1 if corrections else 0):
        misfit = wanted = rounding = 0.0
        for i in range(len(x)):
            change[i], wanted = right[i], max(wanted, abs(right[i]))
        for k in range(len(rows)):
            change[rows[k]] -= system.values[k] * x[columns[k]]
        for i in range(len(x)):
            misfit = max(misfit, abs(change[i]))
        for k in range(0 if misfit <= 1e-9 * wanted else len(rows)):
            rounding = max(rounding, abs(system.values[k] * x[columns[k]]))
        if misfit <= 1e-9 * wanted or misfit <= 1e-14 * rounding:
            return done
        substitute(system.plan, system.factors, change, system.scratch)
        for i in range(len(x)):
            x[i] += change[i]
    return corrections + (corrections > 0)


@inner
def _iterate(system: System, w: Array, z: Array, least_part: float) -> None:
    assemble(system, w, z, len(w) < 0, system.vectors[0])  # See `system_of` on constants.
    factorise(system.plan, system.values, system.factors, system.stack, system.scratch)
    _update(system, w, z, least_part)


@kernel
def _update(system: System, w: Array, z: Array, least_part: float) -> None:
    shares, species, sizes = system.nodes.shares, system.nodes.species, system.stage.sizes
    residual, change = system.vectors[0], system.vectors[1]
    solve(system, residual, change, system.corrections)
    for s in range(len(sizes)):
        sizes[s, 0] = sizes[s, 1] = 0.0
    for i in range(len(w)):
        change[i], system.stage.about[i] = -change[i], w[i]
        sizes[species[i], 0] += shares[i] * change[i] ** 2
        sizes[species[i], 1] += shares[i] * (w[i] + change[i]) ** 2
        w[i] = max(w[i] + change[i], least_part * w[i]) if least_part else w[i] + change[i]
    for s in range(len(sizes)):
        sizes[s, 0], sizes[s, 1] = np.sqrt(sizes[s, 0]), np.sqrt(sizes[s, 1])
    fluxes.update_direction(system.transport, change, system.tangent, z)


def factorise_system(system: System) -> None:
    factorise_in_halves(system.plan, system.values, system.factors, system.stack, system.scratch)


def iterate(system: Any, w: Array, z: Any, least_part: float = 0.0) -> None:
    """One linear solve, which updates `w`, `z` and the stage's `about` and `sizes`. Besides a
    `System`, any object with a `stage` and such a method will do, as those of scikit-fem's do."""
    if isinstance(system, System):
        assemble(system, w, z, False, system.vectors[0])
        factorise_system(system)
        _update(system, w, z, least_part)
    else:
        system.iterate(w, z)


@overload(iterate, jit_options=inner_options(iterate), strict=False)
def _compiled_iterate(system: Any, w: Any, z: Any, least_part: Any) -> Any:
    return lambda system, w, z, least_part: _iterate(system, w, z, least_part)


@inner
def newton(system: Any, w: Array, z: Any, iterations: int) -> int:
    """Solve the system's stage from a guess. The number of iterations, negative for a failure."""
    stage = system.stage
    for done in range(1, iterations + 1):
        iterate(system, w, z, 0.0)
        small = True
        for s in range(len(stage.allowed)):
            if not stage.sizes[s, 0] <= 1e12 * stage.allowed[s] + 1e-100:
                return -done
            small &= stage.sizes[s, 0] <= stage.allowed[s]
        if small:
            return done
    return -iterations


@kernel
def solve_lagged(system: System, w: Array, z: Array) -> bool:
    """For when Newton's error has made a small density negative. With the velocities and the rates
    frozen, the matrix is an M-matrix, whose solution keeps both sign and mass. Whether it did."""
    nodes, stage = system.nodes, system.stage
    for i in range(len(w)):
        stage.about[i] = abs(w[i])
    assemble(system, stage.about, z, len(w) >= 0, w)
    for i in range(len(w)):
        w[i] = nodes.shares[i] * stage.known[i]
    for s in range(len(nodes.dofs)):
        for n in range(len(nodes.mass)):
            w[nodes.dofs[s, n]] += nodes.mass[n] * max(system.rates[0, s, n], 0.0)
    factorise(system.plan, system.values, system.factors, system.stack, system.scratch)
    substitute(system.plan, system.factors, w, system.scratch)
    return is_positive(w)


@kernel
def is_positive(w: Array) -> bool:
    negative = 0
    for i in range(len(w)):
        negative += not w[i] >= 0
    return negative == 0


@kernel
def measure(nodes: Nodes, areas: Array, w: Array, level: float, out: Array) -> None:
    """The `Names.measures`. There is no recovered area if the level is NaN."""
    dofs, cells, area = nodes.dofs, nodes.cells, 0.0 * level
    for k in range(len(out)):
        out[k] = 0.0
    for s in range(len(dofs)):
        for n in range(len(nodes.mass)):
            out[2 * s + 1 - int(nodes.inside[n])] += nodes.mass[n] * w[dofs[s, n]]
    harvests = nodes.harvests
    for k in range(len(harvests.rows)):
        for n in range(len(nodes.mass)):
            catch = nodes.coefficients[harvests.rows[k], n] * w[dofs[harvests.species[k], n]]
            out[len(out) - 1 - len(harvests.rows) + k] -= nodes.mass[n] * catch
    for t in range(len(cells) if level == level else 0):
        if not nodes.reserved[t]:
            a, b, c = w[dofs[0, cells[t, 0]]], w[dofs[0, cells[t, 1]]], w[dofs[0, cells[t, 2]]]
            area += areas[t] * fluxes.part_above(a - level, b - level, c - level)
    out[len(out) - 1] = area


@kernel
def relax(system: System, w: Array, z: Array, span: float, tolerance: float) -> int:
    """Pseudo-transient continuation: one iteration of each backward Euler step, with steps that
    lengthen from `span` until it is Newton's method. The number of iterations, or 0 for failure.

    A species that is vanishing becomes exactly 0, which no relative test would ever accept. The
    state that is found may be unstable, or far from where time would lead.
    """
    species, stage, stretch = system.nodes.species, system.stage, 1.0
    first = stage.allowed  # Free here, since each step has one iteration.
    for iteration in range(PSEUDO_STEPS):
        for i in range(len(w)):
            stage.shift[i] = 1 / (span * stretch)
            stage.known[i] = stage.shift[i] * w[i]
        _iterate(system, w, z, LEAST_PART)
        relative = pace = 0.0
        for s in range(len(first)):
            moved, left = stage.sizes[s, 0], stage.sizes[s, 1]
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
