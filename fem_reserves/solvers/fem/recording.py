"""A run's unknowns as fields on its finite-element space, and what is measured of them."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from fem_reserves.geometry.mesh import QUARTERS
from fem_reserves.model.description import BOUNDARY_LOSS
from fem_reserves.model.fence import exchange
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Forcing, Problem
from fem_reserves.solvers.failures import Snapshot
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.measures import is_patchy, recovered_parts
from fem_reserves.solvers.fem.setup import Crossings
from fem_reserves.solvers.fem.space import Space
from fem_reserves.solvers.fields import area_above
from fem_reserves.solvers.mass_balance import add_crossings, event_flows, term_flows
from fem_reserves.solvers.solution import Frame, OutputCells


def fence_matrix(crossings: Crossings, size: int) -> coo_array:
    """The losses through fences that each unknown causes."""
    (reserve, outside), (leaving, entering) = crossings.unknowns.T, crossings.rates.T
    gains = (
        *exchange(leaving, 0.0, crossings.survival),
        *exchange(0.0, entering, crossings.survival),
    )
    rows, columns = [reserve, outside] * 2, [reserve, reserve, outside, outside]
    places = np.concatenate(rows), np.concatenate(columns)
    return coo_array((-np.concatenate(gains), places), shape=(size, size))


class Recorder:
    """`dofs[s, n]` is the unknown of species s at node n of the `space`. The unknowns of quadratic
    elements are those of linear ones on the mesh with each triangle cut into four.

    A run may begin from `densities` at each triangle's nodes. `carried` then has them as unknowns.
    """

    def __init__(
        self, problem: Problem, degree: int | None = None, densities: Array | None = None
    ) -> None:
        self.problem, mesh = problem, problem.mesh
        self.space = space = Space(mesh, degree or problem.degree)
        linear = space.degree == 1
        self.discrete = discrete = DiscreteProblem.of(problem, mesh if linear else mesh.refined())
        self._corners = space.cells if linear else space.cells[:, QUARTERS].reshape(-1, 3)
        self.node = np.empty(len(space.points), dtype=np.int64)
        self.node[self._corners] = discrete.nodes.cells
        self.dofs = discrete.nodes.dofs[:, self.node].astype(np.int64)
        self.compartments = int(space.compartment.max()) + 1
        self._stock = space.compartment + self.compartments * np.arange(discrete.count)[:, None]
        self.carried = None if densities is None else self._gathered(densities)

    @property
    def coefficients(self) -> Array:
        """Of the reactions, at the space's nodes."""
        return self.discrete.nodes.coefficients[:, self.node]

    def _gathered(self, densities: Array) -> Array:
        """Values that now share an unknown are averaged by area, which keeps the totals."""
        places = self.dofs[:, self.space.cells].ravel()
        areas = np.broadcast_to(self.space.mesh.areas[:, None], densities.shape).ravel()
        return np.bincount(places, areas * densities.ravel()) / np.bincount(places, areas)

    @cached_property
    def stored_order(self) -> Array:
        """The unknowns species by species, and as the space's nodes come."""
        return np.argsort(np.unique(self.dofs, return_index=True)[1])

    def scattered(self, values: Array) -> Array:
        """Sum values given as (species, nodes) into the unknowns. No rows give zeros."""
        return (
            np.bincount(self.dofs[: len(values)].ravel(), values.ravel(), self.discrete.size) + 0.0
        )

    @cached_property
    def nodal_initial(self) -> Array:
        """Values at the corners shared among their nodes, which keeps the total of every block."""
        mesh_data, corners, rows = self.discrete.mesh_data, self._corners, np.empty(self.dofs.shape)
        areas = np.bincount(corners.ravel(), np.repeat(mesh_data.areas, 3))
        given = mesh_data.own_corners("initial", self.discrete.nodes.reserved)
        for row, values in zip(rows, given, strict=True):
            row[corners] = values  # Only differences are averaged, so a constant is exact.
            excess = (values - row[corners]) * mesh_data.areas[:, None]
            row += np.bincount(corners.ravel(), excess.ravel()) / areas
        return np.maximum(rows, 0)

    def lumped_initial(self) -> Array:
        """The initial unknowns. Nodes that share one are averaged."""
        return self.discrete.from_corners(self.nodal_initial[:, self._corners])

    @cached_property
    def _edges(self) -> list[tuple[bool, Array, Array, Array]]:
        """The outer boundary, then both sides of the fence: nodes, outward normals and weights."""
        space, mesh, edges = self.space, self.space.mesh, []
        for fence, sides in ((False, mesh.rim), (True, mesh.fence.ravel())):
            nodes = space.side_nodes(sides)
            normals = np.repeat(mesh.normals(sides), nodes.shape[1], axis=0)
            edges.append((fence, nodes.ravel(), normals, space.side_weights(sides).ravel()))
        return edges

    def edge_sources(self, forcing: Forcing, time: float) -> Array:
        """The forcing along fences and the outer boundary, as (species, nodes)."""
        space, sources = self.space, np.zeros(self.dofs.shape)
        for fence, nodes, normals, weights in self._edges:
            gain = forcing.edge(time, space.points[nodes], normals, space.inside[nodes], fence)
            np.add.at(sources.T, nodes, (gain * weights).T)
        return sources

    def lumped_forcing(self, forcing: Forcing, time: float) -> Array:
        """What it adds to f, for linear elements."""
        gains = forcing.volume(time, self.space.points, self.space.inside) * self.space.weights
        return self.scattered(gains + self.edge_sources(forcing, time))

    def stocks(self, values: Array) -> Array:
        """The integrals by compartment of values given as (species, nodes)."""
        amounts = (values * self.space.weights).ravel()
        return np.bincount(self._stock.ravel(), amounts).reshape(len(values), -1)

    def is_open(self, crossings: Crossings) -> Array:
        """Which are on an edge with no fence. The budget infers what crosses those."""
        law = self.space.mesh.region[crossings.triangle] - 1
        return np.asarray(self.discrete.laws.open[crossings.species, law] > 0)

    def flows(
        self, gains: Array | list[Array], crossings: Crossings, outflow: Array, w: Array
    ) -> Array:
        """The budget's rates, from what each term adds to each species and compartment.
        `outflow` is that of `Entries`, at the space's nodes."""
        shape = len(gains), self.discrete.count, self.compartments
        amounts = np.reshape(gains, shape)
        if len(outflow):
            lost = np.bincount(self._stock.ravel(), (outflow * w[self.dofs]).ravel())
            amounts[self.discrete.reaction.terms.index(BOUNDARY_LOSS)] -= lost.reshape(shape[1:])
        flows = term_flows(self.problem.model, amounts)
        reserve = self.space.cell_compartment[crossings.triangle]
        leaving, entering = (crossings.rates * w[crossings.unknowns]).T * ~self.is_open(crossings)
        add_crossings(flows, crossings.species, reserve, leaving, entering, crossings.survival)
        return flows

    def event_flows(self, change: Array) -> Array:
        """The budget's amounts, for events that change the unknowns by so much."""
        return event_flows(self.problem.model, self.stocks(change[self.dofs]))

    @property
    def outflow(self) -> Array:
        """That of the compiled equations, at the space's nodes."""
        return self.discrete.entries.outflow[:, self.node]

    @cached_property
    def points(self) -> Array:
        """Of the discrete problem's nodes."""
        points = np.empty((len(self.discrete.nodes.mass), 2))
        points[self.node] = self.space.points
        return points

    def snapshot(self, time: float, w: Array) -> Snapshot:
        return self.discrete.snapshot(time, w, self.points)

    def frame(self, time: float, values: Array, flows: Array) -> Frame:
        """`values` are by species and node."""
        space, level = self.space, self.discrete.level
        outside = ~space.mesh.inside
        recovered = area_above(values[0][space.cells[outside]], space.mesh.areas[outside], level)
        if space.degree == 1 and is_patchy(nodes := self.discrete.nodes):
            parts = recovered_parts(nodes, np.ascontiguousarray(values[0][space.cells]), level)
            recovered = float(parts[outside] @ space.mesh.areas[outside])
        peak = values[0, ~space.inside].max(initial=0.0)
        catches = self.discrete.reaction.catches(values, self.coefficients)
        return Frame(
            time,
            values,
            self.stocks(values),
            flows,
            recovered + 0 * level,
            peak,
            yields=catches @ space.weights,
        )

    def output_cells(self) -> OutputCells:
        space, mesh = self.space, self.space.mesh
        triangle = mesh.fence[0] // 3
        species, side = np.nonzero(self.discrete.laws.open[:, mesh.region[triangle] - 1])
        unfenced = np.zeros((self.discrete.count, self.compartments), dtype=bool)
        unfenced[species, space.cell_compartment[triangle[side]]] = True
        fence = np.stack(mesh.ends(mesh.fence[0]), axis=1)
        cells = space.points, space.cells, mesh.region, space.cell_compartment
        return OutputCells(*cells, fence, unfenced, mesh.measures())
