"""Newton's method on one design's equations, and the direct solve that is built on it.

Taxis turns too sharply on flat ground to linearise about. So the method is the primal-dual one of
Chan, Golub and Mulet, in which each triangle's direction of taxis, z, is an unknown of its own.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fem_reserves.model.viability import TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import call, inner, kernel
from fem_reserves.solvers.fem import fluxes, upwind
from fem_reserves.solvers.fem.setup import Entries, Nodes
from fem_reserves.solvers.sparse import lu
from fem_reserves.solvers.sparse.fronts import Elimination, substitute
from fem_reserves.solvers.sparse.symbolic import analyse

PSEUDO_STEPS = 60
LEAST_PART = 0.1
"""A pseudo-step leaves at least this part of a density, which keeps it positive."""
_LONGEST_STRETCH = 1e5
"""Pseudo-steps stay finite, so that a total which the equations conserve is kept."""


class Stage(NamedTuple):
    """The equation M (shift × w − known) = f(w), to which every implicit step comes down. Each
    array has a value for each unknown, but for `allowed` and `sizes`."""

    shift: Array
    known: Array
    about: Array  # the iterate about which the equation was last linearised
    allowed: Array  # (species,) the L2 norm of a change that is small enough to be the last
    sizes: Array  # (species, 2) the L2 norms of the last change, and of the densities that it gave


class System(NamedTuple):
    """The equations M w′ = f(w) of all species together, and the workspace to solve them in."""

    nodes: Nodes
    transport: fluxes.Transport
    entries: Entries
    reaction: int  # `Reaction.address`
    plan: Elimination
    stage: Stage
    densities: Array  # (species, nodes) at which the reactions were last evaluated
    rates: Array  # (2 + species, species, nodes) the `Rates` there
    values: Array  # of the matrix's `entries`
    tangent: Array  # that of `fluxes.linearise`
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
def system_of(
    nodes: Nodes, transport: fluxes.Transport, entries: Entries, children: Array, reaction: int
) -> System:
    """`children` are those of the mesh's dissection."""
    plan, stack, widest = analyse(entries.rows, entries.columns, nodes.first, children)
    count, size = nodes.dofs.shape
    return System(
        nodes=nodes,
        transport=transport,
        entries=entries,
        reaction=reaction,
        plan=plan,
        stage=empty_stage(count, len(nodes.shares)),
        densities=np.empty((count, size)),
        rates=np.empty((2 + count, count, size)),
        values=np.empty(len(entries.rows)),
        tangent=np.empty((len(transport.edge), 5)),
        factors=lu.aligned(plan.panel[-1]),
        stack=lu.aligned(stack),
        scratch=lu.scratch_for(widest),
        vectors=np.empty((3, len(nodes.shares))),
    )


@inner
def assemble(system: System, w: Array, z: Array, lagged: bool, residual: Array) -> None:
    """The residual M (shift × w − known) − f(w) of the system's stage, and its Jacobian. If
    `lagged`, velocities, sources and per-capita rates are frozen instead, as in `Rates.lagged`."""
    nodes, entries, stage, values = system.nodes, system.entries, system.stage, system.values
    _start_with_reactions(
        system.reaction, nodes.dofs, nodes.mass, nodes.coefficients, stage.shift, stage.known, w,
        np.bool_(lagged), system.densities, system.rates, residual, values,
    )  # fmt: skip
    add_edges(
        entries.rows, entries.columns, entries.fence, entries.outflow, nodes.dofs, w, residual,
        values,
    )  # fmt: skip
    add_fluxes(system.transport, entries.upwind, w, z, system.tangent, lagged, residual, values)


@kernel
def _start_with_reactions(
    reaction: int, dofs: Array, mass: Array, coefficients: Array, shift: Array, known: Array,
    w: Array, lagged: bool, own: Array, rates: Array, residual: Array, values: Array,
) -> None:  # fmt: skip
    """Set the residual and the matrix to those of the mass and the reactions alone."""
    count, size = dofs.shape
    for i in range(len(w)):
        residual[i] = 0.0
    for k in range(len(values)):
        values[k] = 0.0
    for s in range(count):
        for n in range(size):
            own[s, n] = w[dofs[s, n]]
    call(reaction, size, own, coefficients, rates)
    for s in range(count):
        for n in range(size):
            i, row = dofs[s, n], (n * count + s) * count
            source, per_capita = rates[0, s, n], rates[1, s, n]
            gain = source + per_capita * own[s, n]
            residual[i] += mass[n] * (shift[i] * own[s, n] - known[i] - gain)
            if lagged:
                loss = source / own[s, n] if source < 0 < own[s, n] else 0.0
                values[row + s] = -mass[n] * (per_capita + loss)
            else:
                for o in range(count):
                    values[row + o] = -mass[n] * rates[2 + s, o, n]
            values[row + s] += mass[n] * shift[i]


@kernel
def add_edges(
    rows: Array, columns: Array, fence: Array, outflow: Array, dofs: Array, w: Array,
    residual: Array, values: Array,
) -> None:  # fmt: skip
    """Add the fences and the open boundary of `Entries`."""
    count, start = len(dofs), len(values) - len(fence)
    for k in range(len(fence)):
        values[start + k] = fence[k]
        residual[rows[start + k]] += fence[k] * w[columns[start + k]]
    for s in range(len(outflow)):
        for n in range(outflow.shape[1]):
            residual[dofs[s, n]] += outflow[s, n] * w[dofs[s, n]]
            values[(n * count + s) * count + s] += outflow[s, n]


@inner
def add_fluxes(
    transport: fluxes.Transport, spokes: upwind.Upwind, w: Array, z: Array, tangent: Array,
    lagged: bool, residual: Array, values: Array,
) -> None:  # fmt: skip
    """Add the fluxes along the edges of the triangles."""
    frozen, factors = np.bool_(lagged), spokes.factors
    if len(z):
        fluxes.linearise(transport, w, z, tangent)
    if len(factors):
        upwind.set_factors(transport.ends, spokes, w, values)
    fluxes.add_transport(transport, w, z, tangent, frozen, factors, residual, values)
    if len(factors):
        upwind.add_derivatives(transport.edge_slots, spokes, frozen, values)


@inner
def factorise(system: System) -> None:
    lu.factorise(system.plan, system.values, system.factors, system.stack, system.scratch)


@inner
def solve(system: System, right: Array, x: Array, corrections: int) -> int:
    """With the last factors. Strong taxis costs them digits, which iterative refinement wins back.
    Returns the number of corrections that were needed, which is one too many if they fell short."""
    entries, change, done = system.entries, system.vectors[2], 0
    assign(right, x)
    substitute(system.plan, system.factors, x, system.scratch)
    while corrections and done <= corrections:
        if _is_solved(entries.rows, entries.columns, system.values, right, x, change):
            break
        substitute(system.plan, system.factors, change, system.scratch)
        _add(change, x)
        done += 1
    return done


@kernel
def _is_solved(
    rows: Array, columns: Array, values: Array, right: Array, x: Array, left: Array
) -> bool:
    """Whether what is `left` of the right-hand side is negligible, or at the level of rounding."""
    misfit = wanted = rounding = 0.0
    for i in range(len(x)):
        left[i], wanted = right[i], max(wanted, abs(right[i]))
    for k in range(len(rows)):
        left[rows[k]] -= values[k] * x[columns[k]]
    for i in range(len(x)):
        misfit = max(misfit, abs(left[i]))
    if misfit <= 1e-9 * wanted:
        return True
    for k in range(len(rows)):
        rounding = max(rounding, abs(values[k] * x[columns[k]]))
    return misfit <= 1e-14 * rounding


@kernel
def assign(values: Array, target: Array) -> None:
    """`target[:] = values`, which Numba is slow to compile."""
    for i in range(len(values)):
        target[i] = values[i]


@kernel
def _add(values: Array, target: Array) -> None:
    for i in range(len(values)):
        target[i] += values[i]


@kernel
def update(
    shares: Array, species: Array, stage: Stage, w: Array, change: Array, least_part: float
) -> None:
    """Subtract from `w` the solution of a linear solve, which then holds the change. A density
    keeps at least `least_part` of itself, unless that is 0."""
    sizes = stage.sizes
    for s in range(len(sizes)):
        sizes[s, 0] = sizes[s, 1] = 0.0
    for i in range(len(w)):
        change[i], stage.about[i] = -change[i], w[i]
        sizes[species[i], 0] += shares[i] * change[i] ** 2
        sizes[species[i], 1] += shares[i] * (w[i] + change[i]) ** 2
        w[i] = max(w[i] + change[i], least_part * w[i]) if least_part else w[i] + change[i]
    for s in range(len(sizes)):
        sizes[s, 0], sizes[s, 1] = np.sqrt(sizes[s, 0]), np.sqrt(sizes[s, 1])


class Iterating(Protocol):
    @property
    def stage(self) -> Stage: ...

    def iterate(self, w: Array, z: Any) -> None:
        """One linear solve, which updates `w`, `z` and the stage's `about` and `sizes`."""


def newton(equations: Iterating, w: Array, z: Any, iterations: int) -> int:
    """Solve their stage from a guess, in place. The iterations taken, negative for a failure."""
    stage = equations.stage
    for done in range(1, iterations + 1):
        equations.iterate(w, z)
        pairs = list(zip(stage.sizes[:, 0].tolist(), stage.allowed.tolist(), strict=True))
        if all(size <= most for size, most in pairs):
            return done
        if not all(size <= 1e12 * most + 1e-100 for size, most in pairs):
            return -done
    return -iterations


@inner
def pseudo_step(system: System, w: Array, z: Array) -> None:
    """One Newton iteration of the system's stage, in place, which keeps densities positive."""
    residual, change = system.vectors[0], system.vectors[1]
    assemble(system, w, z, False, residual)
    factorise(system)
    solve(system, residual, change, 0)
    update(system.nodes.shares, system.nodes.species, system.stage, w, change, LEAST_PART)
    if len(z):
        fluxes.update_direction(system.transport, change, system.tangent, z)


@inner
def relax(system: System, w: Array, z: Array, span: float, tolerance: float) -> bool:
    """Pseudo-transient continuation: one iteration of each backward Euler step, with steps that
    lengthen from `span` until it is Newton's method. Whether it converged.

    A species that is vanishing becomes exactly 0, which no relative test would ever accept. The
    state that is found may be unstable, or far from where time would lead.
    """
    stage, stretch, converged = system.stage, 1.0, False
    first = np.zeros(len(stage.sizes))
    for iteration in range(PSEUDO_STEPS):
        _set_backward_euler(stage.shift, stage.known, w, 1 / (span * stretch))
        pseudo_step(system, w, z)
        relative, pace = _progress(stage.sizes, first, iteration == 0, system.nodes.species, w)
        converged = relative <= tolerance and stretch > 100
        if converged or np.isnan(relative):
            break
        if pace < 0.2:
            stretch = min(stretch * (4 if pace > 0.02 else 32), _LONGEST_STRETCH)
        elif pace > 1:
            stretch /= 4
    return converged


@kernel
def _set_backward_euler(shift: Array, known: Array, w: Array, rate: float) -> None:
    for i in range(len(w)):
        shift[i], known[i] = rate, rate * w[i]


@kernel
def _progress(
    sizes: Array, first: Array, is_first: bool, species: Array, w: Array
) -> tuple[float, float]:
    """The largest relative change in a pseudo-step, or NaN if it diverged; and the largest among
    the species that are not on their way out. `first` keeps their sizes at the first step."""
    relative = pace = 0.0
    for s in range(len(first)):
        moved, left = sizes[s, 0], sizes[s, 1]
        if is_first:
            first[s] = moved + left
        if not moved < 1e100:
            return np.nan, np.nan
        if moved > TRACE:  # Less is only what a root makes of empty ground.
            relative = max(relative, moved / (left + 1e-300))
        if 0 < left < max(1e-3 * moved, 1e-10 * first[s], TRACE):
            for i in range(len(w)):
                w[i] = 0.0 if species[i] == s else w[i]
        else:
            pace = max(pace, moved / (left + 0.1 * first[s] + 1e-300))
    return relative, pace
