"""Linear elements in compiled code."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import call, kernel
from fem_reserves.solvers.fem import fluxes, newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.splitting import Matrices, Splitting, side_by_side
from fem_reserves.solvers.sparse.dissection import pruned
from fem_reserves.solvers.stepping.scheme import ROUNDING

_LEAF = 24
"""The most unknowns in a leaf of one species' dissection."""


class LinearElements(Operator):
    """P1, with the mass and the reactions lumped at the nodes. Each solve of Newton's method gets
    at most so many `corrections` by iterative refinement."""

    positive = True

    def __init__(self, discrete: DiscreteProblem, corrections: int = 0) -> None:
        super().__init__(discrete, discrete.nodes.coefficients)
        self._nodes, self._corrections = discrete.nodes, corrections
        self.weight, self.triangle = self._nodes.mass, np.empty(len(self._nodes.mass), np.int64)
        self.triangle[self._nodes.cells] = np.arange(len(self._nodes.cells))[:, None]
        self.crossings, self.outflow = discrete.entries.crossings, discrete.entries.outflow

    @cached_property
    def mass(self) -> csr_array:
        return csr_array(diags_array(self._nodes.shares))

    def sampled(self, w: Array) -> Array:
        return w[self._nodes.dofs]

    def tested(self, values: Array) -> Array:
        return np.bincount(self._nodes.dofs.ravel(), (self.weight * values).ravel())

    def measure(self, w: Array) -> Array:
        return self.discrete.measure(w)

    @cached_property
    def stage(self) -> newton.Stage:
        return self.discrete.system.stage

    def _assembled(self, w: Array, z: Array, lagged: bool) -> Array:
        system, residual = self.discrete.system, np.empty(len(w))
        newton.assemble(system, w, z, lagged, residual)
        return residual if self.source is None else residual - self.source

    def assemble(self, w: Array, z: Array) -> Array:
        return self._assembled(w, z, lagged=False)

    def matrix(self) -> csr_array:
        return self.discrete.matrix()

    def factorise(self) -> None:
        self.discrete.factorise()

    def solve(self, right: Array, refined: bool = True) -> Array:
        corrections = self._corrections if refined else 0
        newton.solve(self.discrete.system, right, x := np.empty(len(right)), corrections)
        return x

    def solve_each(self, rights: Array) -> Array:
        return self.solve(rights.ravel(), refined=False).reshape(rights.shape)

    def turn(self, change: Array, z: Array) -> None:
        if len(z):
            fluxes.update_direction(
                self.discrete.transport, change, self.discrete.system.tangent, z
            )

    def solve_lagged(self, about: Array, z: Array) -> Array:
        self.stage.about[:] = about
        self._assembled(about, z, lagged=True)
        self.factorise()
        supply = self.tested(np.maximum(self.discrete.system.rates[0], 0.0))
        return self.solve(self._nodes.shares * self.stage.known + supply, refined=False)

    def relaxed(self, w: Array, span: float) -> Array | None:
        return self.discrete.relaxed(w, span)

    def polished(self, guess: Array) -> Array | None:
        return self.discrete.polished(guess)

    def eigenvalue(self, w: Array, linear: complex) -> complex:
        return linear

    def reactions(self, w: Array, terms: Array) -> Array:
        nodes, code = self._nodes, (self._terms_address, self._species_of_terms)
        return np.asarray(_reactions(*code, nodes.dofs, nodes.mass, self.coefficients, w, terms))

    @cached_property
    def splitting(self) -> Splitting:
        """L is the transport's Jacobian at uniform densities, where no limiter acts."""
        discrete, nodes = self.discrete, self._nodes
        entries, count, uniform = discrete.entries, discrete.count, np.ones(discrete.size)
        _add_fluxes(discrete, discrete.transport, uniform, values := np.zeros(len(entries.rows)))
        newton.add_edges(
            entries.rows, entries.columns, entries.fence, entries.outflow, nodes.dofs, uniform,
            np.zeros(discrete.size), values,
        )  # fmt: skip
        # The diagonal of each block of species × species, and all the entries after the blocks
        blocks = len(nodes.mass) + 2 * len(discrete.transport.ends) // count
        diagonals = np.arange(blocks)[:, None] * count**2 + np.arange(count) * (count + 1)
        own = np.append(diagonals, np.arange(blocks * count**2, len(values)))
        mass = np.zeros(len(own))
        mass[: nodes.dofs.size] = np.repeat(nodes.mass, count)
        matrices = Matrices(entries.rows[own], entries.columns[own], mass, values[own])
        return Splitting(matrices, self._by_species(), nodes.shares, _Limiters.of(discrete))

    def _by_species(self) -> tuple[Array, Array, Array]:
        """The mesh's dissection, for one species after another."""
        nodes, children = self._nodes, self.discrete.mesh_data.children
        unknowns = [np.flatnonzero(nodes.species == s) for s in range(len(nodes.dofs))]
        trees = [pruned(np.searchsorted(own, nodes.first), children, _LEAF) for own in unknowns]
        return np.concatenate(unknowns), *side_by_side(trees)


def _add_fluxes(
    discrete: DiscreteProblem, edges: fluxes.Transport, w: Array, values: Array
) -> Array:
    """What the fluxes along some edges take from each unknown, without taxis. Its Jacobian is added
    to the `values` of the discrete problem's entries."""
    taken, z, tangent = np.zeros(len(w)), np.zeros((0, 2)), np.zeros((0, 5))
    newton.add_fluxes(edges, discrete.entries.upwind, w, z, tangent, False, taken, values)
    return taken


class _Limiters:
    """What limiters add to f along some edges: a `splitting.Remainder`."""

    def __init__(self, discrete: DiscreteProblem, edges: fluxes.Transport) -> None:
        self._discrete, self._edges, entries = discrete, edges, discrete.entries
        self._values, spokes = np.zeros(len(entries.rows)), entries.upwind.spokes[:, 2]
        # A current's entries lie between the blocks and the fences.
        end = len(entries.rows) - len(entries.fence)
        self._slots = np.union1d(
            edges.edge_slots, np.arange(spokes[spokes > 0].min(initial=end), end)
        )
        self._linear = self._jacobian(np.ones(discrete.size))

    @classmethod
    def of(cls, discrete: DiscreteProblem) -> Self | None:
        """They act with a current, and where a conductance is negative by more than rounding."""
        edges = discrete.transport
        if len(discrete.entries.upwind.factors):
            return cls(discrete, edges)
        limited = np.flatnonzero(edges.conductance < -1e-12 * abs(edges.conductance).max())
        by_edge = ("conductance", "drift", "ends", "edge_slots")
        edges = edges._replace(**{name: getattr(edges, name)[limited] for name in by_edge})
        return cls(discrete, edges) if len(limited) else None

    def _jacobian(self, w: Array) -> coo_array:
        discrete, slots = self._discrete, self._slots
        self._values[slots] = 0.0
        _add_fluxes(discrete, self._edges, w, self._values)
        places = discrete.entries.rows[slots], discrete.entries.columns[slots]
        return coo_array((self._values[slots], places), (discrete.size,) * 2)

    def _change(self, w: Array) -> tuple[coo_array, Array]:
        """The Jacobian of the fluxes less its linear part, and the densities that it is for. It is
        exactly 0 where no limiter acts.

        Without a current, densities under the rounding of the largest count as even. The limiter
        would otherwise keep the steps short wherever a species is absent."""
        discrete = self._discrete
        if not len(discrete.entries.upwind.factors):
            w = w + (ROUNDING / 10 * discrete.largest(w) + 1e-300)[discrete.nodes.species]
        change = self._jacobian(w)
        change.data -= self._linear.data
        return change, w

    def __call__(self, w: Array) -> Array:
        """A flux is homogeneous in the densities, so it is its Jacobian times them."""
        change, w = self._change(w)
        return -(change @ w)

    def fastest(self, w: Array) -> float:
        """By Gershgorin's theorem."""
        sums = np.bincount(self._linear.row, abs(self._change(w)[0].data), len(w))
        return float((sums / self._discrete.nodes.shares).max())


@kernel
def _reactions(
    address: int, belongs: Array, dofs: Array, mass: Array, coefficients: Array, w: Array,
    terms: Array,
) -> Array:  # fmt: skip
    """`Operator.reactions` in one call. `belongs` marks each species' terms."""
    (count, size), found = dofs.shape, np.zeros(len(w))
    own = np.empty((count, size))
    for s in range(count):
        for n in range(size):
            own[s, n] = w[dofs[s, n]]
    call(address, size, own, coefficients, terms)
    for s in range(count):
        for n in range(size):
            own[s, n] = 0.0
        for k in range(len(terms)):
            if belongs[s, k]:
                for n in range(size):
                    own[s, n] += terms[k, n]
        for n in range(size):
            found[dofs[s, n]] += mass[n] * own[s, n]
    return found
