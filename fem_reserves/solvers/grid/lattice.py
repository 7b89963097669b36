"""A problem laid out on square cells."""

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, extent_of
from fem_reserves.geometry.mesh import Measures, components
from fem_reserves.geometry.prepared import prepared
from fem_reserves.model.description import Smooth, evaluate
from fem_reserves.model.generated import machine_code
from fem_reserves.model.reaction import Reaction
from fem_reserves.model.support import Process, require_support
from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import Means, current_at, own_means
from fem_reserves.solvers.grid.kernels import Buffers, Edge, Stencil
from fem_reserves.solvers.marching import OutputCells
from fem_reserves.solvers.mass_balance import number_compartments

_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
_SUPPORTED = (
    Process.DIFFUSION,
    Process.VELOCITY,
    Process.POTENTIAL,
    Process.TAXIS,
    Process.OPEN_BOUNDARY,
    Process.DISPLACED_HARVEST,
    Process.CHANGE,
)


class Lattice:
    """`cells` are the places in the padded arrays of the cells on the habitat. A cell belongs to
    the region that holds its centre, so a fence off the grid lines becomes a staircase."""

    def __init__(self, problem: Problem) -> None:
        require_support(problem.model, _SUPPORTED, "The grid method", "Use the finite elements.")
        self.problem, layout, n = problem, problem.layout, problem.grid.cells
        self.size = h = extent_of(layout.habitat) / n
        self._row = row = n + 2
        j, i = np.divmod(np.arange(row * row), row)
        self.centres = layout.habitat.bounds[:2] + h * (np.column_stack([i, j]) - 0.5)
        self._twin = np.arange(row * row)
        if layout.period is not None:
            self._twin = ((j - 1) % n + 1) * row + (i - 1) % n + 1
        real = (np.minimum(i, j) > 0) & (np.maximum(i, j) <= n)
        self.cells = np.flatnonzero(
            real & shapely.contains_xy(prepared(layout.habitat), *self.centres.T)
        )
        if not len(self.cells):
            raise InputError("No cell of the grid has its centre on the habitat. Raise grid.cells.")
        self.points = self.centres[self.cells]
        self.region = layout.region(self.points)
        self.inside = self.region > 0
        self._side = self.padded(1 + self.inside)  # 0 off the habitat, 1 outside, 2 reserved

        outlines = shapely.get_coordinates([layout.habitat, layout.protected, *layout.patches])
        lines = (outlines - layout.habitat.bounds[:2]) / h
        self._aligned = not problem.rough and abs(lines - lines.round()).max() < 1e-6
        self.reaction = Reaction.of(problem.model)
        self.means = self._means()
        self.stencil = self._stencil()
        self.edge = self._edge()
        first, second = (
            np.concatenate(ends)
            for ends in zip(*self._faces(1, 1), *self._faces(2, 2), strict=True)
        )
        parts = components(row * row, first, second)[self.cells]
        self.compartment = number_compartments(parts, self.inside)

    @property
    def squares(self) -> Array:
        """The corners of the habitat's cells."""
        return np.asarray(self.points[:, None] + self.size / 2 * _SQUARE)

    def padded(self, values: Array) -> Array:
        """Values of the habitat's cells, on the last axis, placed in the padded array."""
        full = np.zeros((*values.shape[:-1], self._row**2), dtype=values.dtype)
        full[..., self.cells] = values
        return np.ascontiguousarray(full[..., self._twin])

    def _means(self) -> Means:
        """The coefficients' means over each cell, from those over its two triangles."""
        square, model = self.squares, self.problem.model
        first, second = (
            own_means(model, self.reaction, square[:, half], self.inside, not self._aligned)
            for half in ([0, 1, 2], [0, 2, 3])
        )
        both = Means(*((a + b) / 2 for a, b in zip(first, second, strict=True)))
        # A barrier across a cell must not be averaged away.
        D, differ = both.diffusivity, first.diffusivity != second.diffusivity
        D[differ] = (first.diffusivity * second.diffusivity)[differ] / D[differ]
        return both

    def ceiling(self) -> float:
        """The density that counts as a blow-up."""
        both = np.array([self.means.reaction] * 2)
        return Viability.of(self.reaction, both).ceiling(self.means.initial.max())

    def work(self) -> Buffers:
        """Arrays for the kernels to work in."""
        species, cells, faces = len(self.problem.species), self._row**2, len(self.edge.axis)
        return Buffers(
            slopes=np.zeros((species, 2, cells)),
            centred=np.zeros((species, 2, cells)),
            fluxes=np.zeros((2, cells)),
            gains=np.zeros((species, cells)),
            terms=np.zeros((len(self.stencil.terms) + len(self.stencil.outflow), cells)),
            traces=np.zeros((species, faces, 2)),
            source=np.zeros((species, cells)),
            edge_source=np.zeros((species, faces, 2)),
        )

    def initial(self) -> Array:
        rows = [
            kind.initial(self.points, self.inside)
            if isinstance(kind.outside.initial, Smooth)
            else mean
            for kind, mean in zip(self.problem.species, self.means.initial, strict=True)
        ]
        return self.padded(np.array(rows))

    def _faces(self, here: int, there: int) -> list[tuple[Array, Array]]:
        """The cells on one side whose neighbour is on another, and those neighbours, for the
        directions +x, +y, −x and −y."""
        cells = self.cells[self._side[self.cells] == here]
        near = [self._twin[cells + step] for step in (1, self._row, -1, -self._row)]
        return [(cells[self._side[n] == there], n[self._side[n] == there]) for n in near]

    def rim(self) -> tuple[Array, Array]:
        """The cell and the outward normal of each face on the outer boundary."""
        found = [
            (cells, np.tile(normal, (len(cells), 1)))
            for side in (1, 2)
            for (cells, _), normal in zip(
                self._faces(side, 0), [*np.eye(2), *-np.eye(2)], strict=True
            )
        ]
        cells, normals = zip(*found, strict=True)
        return np.concatenate(cells), np.concatenate(normals)

    def _stencil(self) -> Stencil:
        side, D, steps = self._side, self.padded(self.means.diffusivity), (1, self._row)
        linked = np.array([(side > 0) & (side == np.roll(side, -k)) for k in steps], dtype=float)
        counts = np.array([own + np.roll(own, k) for own, k in zip(linked, steps, strict=True)])
        ahead = np.stack([np.roll(D, -k, axis=1) for k in steps], axis=1)
        harmonic = 2 * D[:, None] * ahead / np.maximum(D[:, None] + ahead, 1e-300)
        ghosts = np.flatnonzero(self._twin != np.arange(len(side)))
        structure, moving = self.reaction.structure, self.means.chi.any(axis=1)
        conductance = np.ascontiguousarray(linked * harmonic / self.size)
        current, drift = self._velocities(linked, conductance, 1 / np.maximum(counts, 1))
        return Stencil(
            row=self._row,
            size=self.size,
            linked=linked,
            share=1 / np.maximum(counts, 1),
            conductance=conductance,
            diffusivity=D,
            epsilon=self.padded(self.means.epsilon) + (side == 0),
            pairs=np.array(self.problem.model.taxis_pairs, dtype=np.int64).reshape(-1, 2)[moving],
            chi=self.padded(self.means.chi[moving]),
            current=current,
            drift=drift,
            outflow=self._outflow(D, self.padded(self.means.current).reshape(-1, 2, len(side))),
            coefficients=self.padded(self.means.reaction),
            terms=np.array([s for s, _ in structure.terms], dtype=np.int64),
            reaction=machine_code(structure, "terms").address,
            ghosts=np.array([ghosts, self._twin[ghosts]]),
        )

    def _velocities(self, linked: Array, conductance: Array, share: Array) -> tuple[Array, Array]:
        """The whole linear drift, V + D ∇p/p for a preference p, in the cells and on the linked
        faces."""
        means = self.means
        count = len(conductance) if self.problem.model.drifts or self.problem.model.prefers else 0
        cells, faces = np.zeros((2, count, *linked.shape))
        if len(means.current):
            cells += self.padded(means.current).reshape(cells.shape)
        for axis, step in enumerate((1, self._row)):
            faces[:, axis] = (
                linked[axis] * (cells[:, axis] + np.roll(cells[:, axis], -step, axis=1)) / 2
            )
            if len(p := self.padded(means.preference)):
                ahead = np.roll(p, -step, axis=1)
                climb = 2 * conductance[:, axis] * (ahead - p) / (ahead + p + 1e-300)
                faces[:, axis] += climb
                cells[:, axis] += share[axis] * (climb + np.roll(climb, step, axis=1))
        return cells, faces

    def _outflow(self, D: Array, current: Array) -> Array:
        """Each cell's rate of loss through the open boundary. The flux over the half cell at an
        open face must equal (D γ + max(V·n, 0)) times the density on that face."""
        model, h = self.problem.model, self.size
        if model.openness == 0:
            return np.zeros((0, len(self._side)))
        (cells, normals), rates = self.rim(), np.zeros_like(D)
        middles, habitat = self.centres[cells] + normals * h / 2, self.problem.layout.habitat
        coast = shapely.get_coordinates(
            shapely.shortest_line(shapely.points(middles), habitat.boundary)
        )
        part = evaluate(model.openness, coast[1::2])
        share = self._projections(habitat, middles, normals)
        for s, kind in enumerate(model.species):
            gamma = np.array([side.boundary_loss for side in kind.sides])[self._side[cells] - 1]
            half, outward = 2 * D[s, cells] / h, 0 * part
            if len(current):
                sides = [current_at(side, middles, current[s][:, cells]) for side in kind.sides]
                outward = (np.choose(self._side[cells] - 1, sides) * normals.T).sum(axis=0)
            speed = D[s, cells] * share * np.minimum(gamma, 1e30) + np.maximum(outward, 0)
            np.add.at(rates[s], cells, part * speed * half / (half - outward + speed + 1e-300) / h)
        return rates

    def _edge(self) -> Edge:
        faces = self._faces(2, 1)
        cells = np.concatenate([np.column_stack(pair) for pair in faces])
        direction = np.repeat(np.arange(4), [len(first) for first, _ in faces])
        axis, sign = direction % 2, np.where(direction < 2, 1.0, -1.0)
        self.normals = np.eye(2)[axis] * sign[:, None]
        self.middles = self.centres[cells[:, 0]] + self.normals * self.size / 2
        self.lengths = self.size * self._projections(
            self.problem.layout.protected, self.middles, self.normals
        )
        law = np.zeros((len(self.problem.species), len(cells), 4))
        reserve = self.padded(self.region)[cells[:, 0]]
        for s, species in enumerate(self.problem.species):
            for k in np.unique(reserve):
                fence, on = species.fences[k - 1], reserve == k
                speeds = fence.speeds(*self.stencil.diffusivity[s][cells[on].T])
                law[s, on, :2] = np.transpose(speeds) * self.lengths[on, None] / self.size
                law[s, on, 2] = fence.survival
                if fence.open:
                    nudge = 1e-6 * self.size * self.normals[on]
                    beyond = self.centres[cells[on, 1]] - self.normals[on] * self.size / 2 + nudge
                    within = evaluate(species.reserve.preference, self.middles[on] - nudge)
                    law[s, on, :3], law[s, on, 3] = (
                        (0, 0, 1),
                        within / evaluate(species.outside.preference, beyond),
                    )
        return Edge(cells, axis, sign, law)

    def _projections(self, shape: Shape, middles: Array, normals: Array) -> Array:
        """How much of a shape's true edge each face stands for. A staircase is longer than that
        edge by |n_x| + |n_y|, however fine the grid, so each face leaks that much less."""
        if not len(axis := abs(normals).argmax(axis=1)):
            return np.zeros(0)
        rings = shapely.get_rings(shapely.get_parts(shape))
        corners = [shapely.get_coordinates(ring) for ring in rings]
        sides = np.vstack([np.stack([ring[:-1], ring[1:]], axis=1) for ring in corners])
        half = normals * self.size * 0.5001
        links = shapely.linestrings(np.stack([middles - half, middles + half], axis=1))
        face, side = shapely.STRtree(shapely.linestrings(sides)).query(links, "intersects")
        along = abs(sides[side, 1] - sides[side, 0])
        crossing = along[np.arange(len(face)), 1 - axis[face]] > 0
        shares = np.ones(len(axis))
        shares[face[crossing]] = np.hypot(*along[crossing].T) / along[crossing].sum(axis=1)
        if outlines := self.problem.layout.outlines:
            shares *= 1 + outlines.beside(shape, middles).extra
        return shares

    def output_cells(self) -> OutputCells:
        """Notes any difference between the cells and the true geometry."""
        layout, area = self.problem.layout, self.size**2
        measures: Measures = {
            "nodes": len(self.cells),
            "area_reserve": float(self.inside.sum() * area),
            "area_outside": float((~self.inside).sum() * area),
            "fence_length": float(self.lengths.sum()),
        }
        corners = shapely.get_coordinates([layout.habitat, layout.protected])
        lines = (corners - layout.habitat.bounds[:2]) / self.size
        if abs(lines - lines.round()).max() > 1e-6 or (self.lengths < self.size * 0.999).any():
            areas = f"{measures['area_reserve']:.6g} in place of {layout.protected.area:.6g}"
            note(
                f"With grid.cells = {self._row - 2}, the outline or the fences are off the grid "
                "lines and become staircases, which are only first-order accurate."
                + (f" The reserved area is {areas}." if layout.reserves else ""),
                Severity.RECORD,
                code="grid-staircase",
            )
        points = self.squares.reshape(-1, 2)
        unfenced = np.zeros((len(self.problem.species), self.compartment.max() + 1), dtype=bool)
        species, face = np.nonzero(self.edge.law[:, :, 3])
        unfenced[species, self.padded(self.compartment)[self.edge.cells[face, 0]]] = True
        cells = np.arange(len(points)).reshape(-1, 4)
        along = self.normals[:, ::-1] * self.size / 2
        fence = np.stack([self.middles - along, self.middles + along], axis=1)
        return OutputCells(points, cells, self.region, self.compartment, fence, unfenced, measures)
