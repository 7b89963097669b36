"""One design on one mesh, as the long-run methods see it."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from fem_reserves.arrays import Array
from fem_reserves.model.growth import slope
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.kernels import linearise
from fem_reserves.solvers.longrun import newton
from fem_reserves.solvers.longrun.equations import connect, list_entries
from fem_reserves.solvers.longrun.terrain import Laws, Terrain, laws_of, terrain_of

_SHARPENINGS = 5


class Discrete:
    """A state is a vector of unknowns. `level` is the prey density that counts as recovered."""

    def __init__(self, terrain: Terrain, laws: Laws, region: Array, level: float) -> None:
        self.terrain, self.level = terrain, level
        self.system = newton.system_of(terrain, laws, region)
        self.nodes = self.system.nodes
        self.count, self.size = len(self.nodes.dofs), len(self.nodes.shares)

    @classmethod
    def of(cls, problem: Problem) -> "Discrete":
        terrain = terrain_of(problem.mesh, problem.species, problem.rough)
        laws = laws_of([kind.fences for kind in problem.species])
        return cls(terrain, laws, problem.mesh.region, problem.recovery_level)

    def at_corners(self, w: Array) -> Array:
        """A state as (species, triangles, 3)."""
        return w[self.nodes.dofs][:, self.nodes.cells]

    def from_corners(self, values: Array) -> Array:
        """The state with the same totals. A constant is kept to the last bit."""
        places, near = self.nodes.dofs[:, self.nodes.cells], np.empty(self.size)
        near[places] = values
        excess = (values - near[places]) * (self.terrain.areas[:, None] / 3)
        return near + np.bincount(places.ravel(), excess.ravel()) / self.nodes.shares

    @cached_property
    def initial(self) -> Array:
        outside, inside = self.terrain.initial
        return self.from_corners(np.where(self.nodes.reserved, inside, outside)[..., None])

    @cached_property
    def reachable(self) -> Array:
        """Where animals can ever be: an empty island or sealed reserve stays empty."""
        occupied = self.initial > 0
        if occupied.all():
            return occupied
        ends, entries = self.system.transport.ends.T, self.system.entries
        arriving = len(entries.rows) - len(entries.fence) + np.flatnonzero(entries.fence < 0)
        seeds = np.flatnonzero(occupied)
        sources = np.concatenate([*ends, entries.columns[arriving], np.full(len(seeds), self.size)])
        targets = np.concatenate([*ends[::-1], entries.rows[arriving], seeds])
        graph = csr_array((np.ones(len(sources)), (sources, targets)), (self.size + 1,) * 2)
        occupied[breadth_first_order(graph, self.size, return_predecessors=False)[1:]] = True
        return occupied

    def largest(self, w: Array) -> Array:
        """Of each species."""
        return w[self.nodes.dofs].max(axis=1)

    def local_jacobian(self, w: Array) -> tuple[Array, Array]:
        """The reactions' derivatives by the species' own density and by the other's, by node."""
        (c1, c2, c3, interaction), own = self.nodes.coefficients, w[self.nodes.dofs]
        interaction = interaction * (self.count - 1)
        return slope(c1, c2, c3, own) + interaction * own[::-1], interaction * own

    def pace(self, w: Array) -> float:
        """The fastest rate of the reactions, or that of mixing the whole habitat."""
        own, cross = self.local_jacobian(w)
        mixing = self.terrain.diffusivity.max() / self.terrain.areas.sum()
        return float(max(abs(own).max(), np.sqrt(abs(cross[0] * cross[-1]).max()), mixing))

    def measure(self, w: Array) -> Array:
        """The four totals, and the recovered area."""
        return self.measure_at(w, self.level)

    def measure_at(self, w: Array, level: float) -> Array:
        out = np.empty(5)
        newton.measure(self.nodes, self.terrain.areas, w, level, out)
        return out

    def no_directions(self) -> Array:
        return np.zeros((len(self.system.tangent), 2))

    def relaxed(self, start: Array, span: float, tolerance: float = 1e-7) -> Array | None:
        """A steady state that the direct solve finds from `start`, stable or not."""
        w = start.copy() if self.terrain.initial.all() else start * self.reachable
        found = newton.relax(self.system, w, self.no_directions(), span, tolerance)
        return w if found else None

    def polished(self, guess: Array) -> Array | None:
        """The steady state that is near a guess from another mesh.

        Newton wanders while it looks for the edges of the flat ground, where taxis turns sharply.
        Starting from a blunt ε, and sharpening it, saves a third of the iterations.
        """
        w, z, span = guess * self.reachable, self.no_directions(), 30 / self.pace(guess)
        epsilon = self.system.transport.epsilon
        own, blunt = epsilon.copy(), 0.03 * w.max() / np.sqrt(self.terrain.areas.sum())
        for _ in range(_SHARPENINGS if (own < blunt / 16).any() else 0):
            epsilon[:], blunt = np.maximum(own, blunt), blunt / 4
            shifts = np.full(self.count, 1 / span)
            newton.iterate(self.system, w, z, shifts, np.zeros(self.size))
        epsilon[:] = own
        return w if newton.relax(self.system, w, z, span, 1e-6) else None

    def linearise(self, w: Array, shift: float) -> None:
        """Make the system's matrix M (shift − f′(w)), with the true directions of taxis."""
        shifts = np.full(self.count, shift)
        newton.assemble(self.system, w, self._directions(w), shifts, np.zeros(self.size))

    def residual(self, w: Array) -> Array:
        """−M f(w), which is 0 at a steady state."""
        residual = np.zeros(self.size)
        newton.assemble(self.system, w, self._directions(w), np.zeros(self.count), residual)
        return residual

    def residual_on(self, terrain: Terrain, laws: Laws, region: Array, w: Array) -> Array:
        """With other coefficients of transport, and the same reactions and unknowns."""
        transport = connect(terrain, self.nodes)
        entries = list_entries(terrain, laws, region, self.nodes, transport)
        other, tangent = copy(self), np.empty((len(transport.edge), 5))
        other.system = self.system._replace(transport=transport, entries=entries, tangent=tangent)
        return other.residual(w)

    def _directions(self, w: Array) -> Array:
        z = self.no_directions()
        linearise(self.system.transport, w, z, self.system.tangent)
        z[:] = self.system.tangent[:, :2]
        return z

    def matrix(self) -> csr_array:
        entries = self.system.entries
        return coo_array((self.system.values, (entries.rows, entries.columns))).tocsr()
