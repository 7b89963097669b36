"""A problem on its finite-element space: unknowns, coefficients, fences and measurements."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fem_reserves.arrays import Array
from fem_reserves.model.fence import exchange
from fem_reserves.model.growth import per_capita, slope
from fem_reserves.model.species import Local, Smooth
from fem_reserves.scenario.problem import Forcing, Problem
from fem_reserves.solvers.averaging import initial_means, local_means
from fem_reserves.solvers.budget import add_crossings, reaction_flows
from fem_reserves.solvers.fem.space import Space
from fem_reserves.solvers.fields import area_above
from fem_reserves.solvers.marching import OutputCells
from fem_reserves.solvers.solution import Frame


class Crossings(NamedTuple):
    """The lumped fence term: one entry for each species and node of each fenced side."""

    species: Array
    compartment: Array
    reserve: Array  # the unknown on the reserve's side
    outside: Array
    leaving: Array  # per unit of that unknown
    entering: Array
    survival: Array

    def matrix(self, size: int) -> coo_array:
        """The losses that each unknown causes."""
        gains = (
            *exchange(self.leaving, 0.0, self.survival),
            *exchange(0.0, self.entering, self.survival),
        )
        rows = np.tile(np.concatenate([self.reserve, self.outside]), 2)
        columns = np.concatenate([self.reserve, self.reserve, self.outside, self.outside])
        return coo_array((-np.concatenate(gains), (rows, columns)), shape=(size, size))


class Operators:
    """`dofs[s, n]` is the unknown of species s at node n. `local` holds the coefficients as
    (species, triangles), and `nodal` as (species, nodes)."""

    def __init__(self, problem: Problem, degree: int | None = None) -> None:
        self.problem, mesh = problem, problem.mesh
        self.space = space = Space(mesh, degree or problem.degree)
        self.count = int(space.compartment.max()) + 1
        self._triangles = mesh.corners, mesh.inside, problem.rough
        means = np.array([local_means(s, *self._triangles) for s in problem.species])
        self.local = Local(*means.swapaxes(0, 1))
        self.nodal = Local(*(np.array([self._nodal(row) for row in rows]) for rows in self.local))

        seam = mesh.pairs[:, mesh.shared.shape[1] :]
        seam = seam[:, ~mesh.crosses_fence(seam)]
        reserve = mesh.region[mesh.fence[0] // 3] - 1
        self.unfenced = np.zeros((len(problem.species), self.count), dtype=bool)
        dofs, self.size = [], 0
        for s, species in enumerate(problem.species):
            opened = np.array([law.open for law in species.fences], dtype=bool)[reserve]
            self.unfenced[s, space.cell_compartment[mesh.fence[0, opened] // 3]] = True
            dofs.append(self.size + space.unknowns(np.hstack([seam, mesh.fence[:, opened]])))
            self.size = int(dofs[-1].max()) + 1
        self.dofs = np.array(dofs)
        self.starts = self.dofs.min(axis=1)
        self.places = np.empty((self.size, 2))
        self.places[self.dofs] = space.points
        self.shares = self.scattered(np.broadcast_to(space.shares, self.dofs.shape))
        self.crossings = self._crossings(reserve)
        self._stock = (space.compartment + self.count * np.arange(len(dofs))[:, None]).ravel()
        self._sides = np.array([~space.inside, space.inside]).T * space.weights[:, None]

    def _nodal(self, values: Array) -> Array:
        """Area-weighted means, which keep a constant to the last bit."""
        space = self.space
        near = space.at_nodes(values)
        excess = (values[:, None] - near[space.cells]) * space.mesh.areas[:, None]
        return (
            near + np.bincount(space.cells.ravel(), excess.ravel()) / space.shares / excess.shape[1]
        )

    def _crossings(self, reserve: Array) -> Crossings:
        space, (inner, outer) = self.space, self.space.mesh.fence
        weights = space.side_weights(inner)
        nodes = space.side_nodes(inner), space.side_nodes(outer, backwards=True)
        pieces = [[np.zeros(0, dtype=np.int64)] * 4 + [np.zeros(0)] * 3]
        for s, species in enumerate(self.problem.species):
            for law in dict.fromkeys(law for law in species.fences if not law.open):
                on = np.array([other == law for other in species.fences])[reserve]
                D = self.local.diffusivity[s]
                speeds = law.speeds(D[inner[on] // 3, None], D[outer[on] // 3, None])
                piece = (
                    s,
                    space.compartment[nodes[0][on]],
                    *(self.dofs[s, side[on]] for side in nodes),
                    *(speed * weights[on] for speed in speeds),
                    law.survival,
                )
                pieces.append([column.ravel() for column in np.broadcast_arrays(*piece)])
        return Crossings(*map(np.concatenate, zip(*pieces, strict=True)))

    def scattered(self, values: Array) -> Array:
        """Sum values given as (species, nodes) into the unknowns."""
        return np.bincount(self.dofs.ravel(), values.ravel(), self.size)

    @cached_property
    def nodal_initial(self) -> Array:
        """Triangle means shared among their nodes, which keeps the total of every block."""
        space, rows = self.space, []
        for species in self.problem.species:
            row = self._nodal(initial_means(species, *self._triangles))
            for side, mask in ((species.outside, ~space.inside), (species.reserve, space.inside)):
                if isinstance(side.initial, Smooth):
                    row[mask] = side.initial(space.points[mask])
            rows.append(row)
        return np.array(rows)

    def lumped_initial(self) -> Array:
        """The initial unknowns. Nodes that share one are averaged."""
        space, rows, near = self.space, self.nodal_initial, np.empty(self.size)
        near[self.dofs] = rows
        return near + self.scattered((rows - near[self.dofs]) * space.shares) / self.shares

    @cached_property
    def _edges(self) -> list[tuple[bool, Array, Array, Array]]:
        """The outer boundary, then both sides of the fence: nodes, outward normals and weights."""
        space, mesh, edges = self.space, self.space.mesh, []
        for fence, sides in ((False, mesh.rim), (True, mesh.fence.ravel())):
            nodes = space.side_nodes(sides)
            along = np.subtract(*mesh.ends(sides)[::-1]) / mesh.lengths(sides)[:, None]
            normals = np.repeat(along[:, ::-1] * (1, -1), nodes.shape[1], axis=0)
            edges.append((fence, nodes.ravel(), normals, space.side_weights(sides).ravel()))
        return edges

    def edge_sources(self, forcing: Forcing, time: float) -> Array:
        """The forcing along fences and the outer boundary, as (species, nodes)."""
        space, sources = self.space, np.zeros(self.dofs.shape)
        for fence, nodes, normals, weights in self._edges:
            gain = forcing.edge(time, space.points[nodes], normals, space.inside[nodes], fence)
            np.add.at(sources.T, nodes, (gain * weights).T)
        return sources

    def norms(self, w: Array) -> Array:
        """The L2 norm of each species."""
        return np.sqrt(np.add.reduceat(self.shares * w * w, self.starts))

    def totals(self, w: Array) -> Array:
        """The integrals outside and inside, as (species, 2)."""
        return w[self.dofs] @ self._sides

    def growth_rate(self, w: Array) -> float:
        """How fast a uniform disturbance of either side would grow."""
        c, values = self.nodal, w[self.dofs]
        rates = slope(c.c1, c.c2, c.c3, values) + c.interaction * _other(values)
        return float((rates @ self._sides / np.maximum(self._sides.sum(axis=0), 1e-300)).max())

    def reaction_rate(self, w: Array, trend: Array) -> float:
        """The fastest growth, beyond a trend, or oscillation of the reactions at any one place."""
        c, values = self.nodal, w[self.dofs]
        own = slope(*c.cubic, values) + c.interaction * _other(values) - trend[self.dofs]
        coupling = c.interaction * values
        turning = abs(coupling * _other(coupling)).max()
        return float(max(own[values > 0].max(initial=0.0), np.sqrt(turning)))

    def per_capita(self, w: Array) -> tuple[Array, Array]:
        """Each species' own rate, and its rate from meeting the other, as (species, nodes)."""
        c, values = self.nodal, w[self.dofs]
        return per_capita(c.c1, c.c2, c.c3, values), c.interaction * _other(values)

    def lumped_flows(self, w: Array, about: Array, lagged: bool) -> Array:
        """The budget's rates as the last linear solve applied them: the reactions linearised
        `about` an earlier iterate, or with their per-capita rates `lagged` there."""
        c, new, old = self.nodal, w[self.dofs], about[self.dofs]
        rate, meeting = self.per_capita(about)
        own, met = rate * new, meeting * new
        if not lagged:
            own += (slope(c.c1, c.c2, c.c3, old) - rate) * (new - old)
            met += c.interaction * old * _other(new - old)
        return self.with_crossings(reaction_flows(self.stocks(own), self.stocks(met)), w)

    def stocks(self, values: Array) -> Array:
        """The integrals by compartment of values given as (species, nodes)."""
        return np.bincount(self._stock, (values * self.space.weights).ravel()).reshape(
            len(values), -1
        )

    def with_crossings(self, flows: Array, w: Array) -> Array:
        c = self.crossings
        if not len(c.species):
            return flows
        leaving, entering = c.leaving * w[c.reserve], c.entering * w[c.outside]
        add_crossings(flows, c.species, c.compartment, leaving, entering, c.survival)
        return flows

    def frame(self, time: float, values: Array, flows: Array) -> Frame:
        """`values` are by species and node."""
        space = self.space
        outside, level = ~space.mesh.inside, self.problem.recovery_level
        recovered = area_above(values[0][space.cells[outside]], space.mesh.areas[outside], level)
        peak = values[0, ~space.inside].max(initial=0.0)
        return Frame(time, values, self.stocks(values), flows, recovered, peak)

    def output_cells(self) -> OutputCells:
        space, mesh = self.space, self.space.mesh
        return OutputCells(
            space.points,
            space.cells,
            mesh.region,
            space.cell_compartment,
            np.stack(mesh.ends(mesh.fence[0]), axis=1),
            self.unfenced,
            mesh.measures(),
        )


def _other(values: Array) -> Array:
    return values[::-1] if len(values) == 2 else np.zeros_like(values)
