"""Quadratic elements for one species, by scikit-fem. Their densities can be negative."""

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array

from fem_reserves.model.reaction import Rates
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.averaging import Means, own_means, point_values
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.coefficients import outflow_speeds
from fem_reserves.solvers.fem.newton import empty_stage
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.fem.semi_implicit import boundary_outflow, fence_crossings
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU


class QuadraticElements:
    """Galerkin's method with a consistent mass, and Simpson's rule on the fence. `_sample` takes
    the unknowns to their function's values at the quadrature points."""

    positive = False

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        problem = recorder.problem
        model = recorder.model
        space = recorder.space
        self.system, self.stage = self, empty_stage(1, model.size)
        basis, mesh, self._dx = space.basis, space.mesh, space.basis.dx.ravel()
        self._points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
        self._cell = cell = np.repeat(np.arange(len(mesh.areas)), basis.dx.shape[1])
        self._inside = mesh.inside[cell]
        shapes = np.array([np.asarray(function[0]).ravel() for function in basis.basis])
        places = np.tile(np.arange(len(cell)), 6), recorder.dofs[0, space.cells[cell].T].ravel()
        self._sample = coo_array((shapes.ravel(), places)).tocsr()

        means = own_means(problem.model, model.reaction, mesh.corners, mesh.inside, problem.rough)
        self._local = Means(*(x[:, cell] for x in means))
        if not problem.rough:
            self._local = point_values(
                problem.model, model.reaction, self._points, self._inside, self._dx
            )
        pick, D = eye_array(model.size, format="csr")[recorder.dofs[0]], self._local.diffusivity
        self._crossings = fence_crossings(recorder, means.diffusivity)
        self._mass = pick.T @ forms.mass.assemble(basis, c=1.0) @ pick
        linear = pick.T @ forms.diffusion.assemble(basis, D=D.reshape(basis.dx.shape)) @ pick
        linear += fence_matrix(self._crossings, model.size)
        sides = [outflow_speeds(problem.model, mesh, side, means) for side in (0, 1)]
        self._outflow = boundary_outflow(recorder, np.where(mesh.inside, sides[1], sides[0]))
        linear += diags_array(recorder.scattered(self._outflow))
        if len(V := self._local.current):
            linear += pick.T @ forms.current.assemble(basis, V=V.reshape(2, *basis.dx.shape)) @ pick
        self._forced = np.zeros(model.size)

        # Every matrix has its entries in the same places, so one ordering serves all.
        dofs, linear = recorder.dofs[0, space.cells].astype(np.int64), linear.tocoo()
        entries = [(dofs[:, :, None], dofs[:, None, :]), (linear.row.astype(np.int64), linear.col)]
        self._pattern = pattern = Pattern(model.size, entries)
        self._slots, slots = (pattern.slots(*place).ravel() for place in entries)
        self._linear_values = np.bincount(slots, linear.data, len(pattern))
        own = shapes[:, : basis.dx.shape[1]]
        self._products = (own[:, None] * own).reshape(36, -1).T
        points = np.empty((model.size, 2))
        points[recorder.dofs[0]] = space.points
        self._lu = SparseLU(pattern, points)

    def _weighted_mass(self, c: Array | float) -> Array:
        """The values of `forms.mass`, for a coefficient at the quadrature points."""
        local = (c * self._dx).reshape(-1, len(self._products)) @ self._products
        return np.bincount(self._slots, local.ravel(), len(self._pattern))

    def _tested(self, values: Array) -> Array:
        """The integral of a function, given at the quadrature points, times each basis function."""
        return self._sample.T @ (values.ravel() * self._dx)

    def _rates(self, w: Array, term: int | None = None) -> tuple[Rates, Array]:
        reaction = self.recorder.model.reaction
        c = self._local.reaction
        sampled = (self._sample @ w)[None]
        return reaction.rates(sampled, c if term is None else reaction.only(term, c)), sampled

    def start(self) -> Array:
        species = self.recorder.problem.species[0]
        right = self._tested(species.initial(self._points, self._inside))
        return self._lu.solve_checked(self._weighted_mass(1.0), right)

    def force(self, time: float) -> None:
        recorder = self.recorder
        if forcing := recorder.problem.forcing:
            self._forced = self._tested(forcing.volume(time, self._points, self._inside))
            self._forced += recorder.scattered(recorder.edge_sources(forcing, time))

    def _solved(self, about: Array, lagged: bool) -> Array:
        """With the reaction replaced by a constant and a slope, as `_linearised` gives them."""
        stage, (constant, slope) = self.stage, self._linearised(about, lagged)
        stage.about[:] = about
        values = self._weighted_mass(stage.shift[0] - slope[0]) + self._linear_values
        right = self._mass @ stage.known + self._forced + self._tested(constant)
        return self._lu.solve_checked(values, right)

    def _linearised(self, w: Array, lagged: bool, term: int | None = None) -> tuple[Array, Array]:
        rates, sampled = self._rates(w, term)
        if lagged:
            return rates.source, rates.per_capita
        return rates.at(sampled) - rates.jacobian[0] * sampled, rates.jacobian[0]

    def iterate(self, w: Array, z: Array) -> None:
        """One of Newton's, as `newton.iterate` describes."""
        w[:] = self._solved(w, lagged=False)
        self.stage.sizes[:, 0] = self.recorder.model.norms(w - self.stage.about)

    def solve_lagged(self, old: Array) -> Array:
        return self._solved(old, lagged=True)

    def response(self, known: Array) -> Array:
        return self._lu.solve_again(self._mass @ known)

    def flows(self, w: Array, lagged: bool) -> Array:
        recorder, sampled, gains = self.recorder, self._sample @ w, []
        compartment = recorder.space.cell_compartment[self._cell]
        for term in range(len(recorder.model.reaction.terms)):
            constant, slope = self._linearised(self.stage.about, lagged, term)
            amounts = (constant + slope * sampled)[0] * self._dx
            gains.append(np.bincount(compartment, amounts))
        return recorder.flows(gains, self._crossings, self._outflow, w)
