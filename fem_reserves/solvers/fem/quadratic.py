"""Quadratic elements for species without taxis, by scikit-fem. Their densities can be negative."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from fem_reserves.model.support import Process, require_support
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Forcing
from fem_reserves.solvers.averaging import own_means, point_values
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.coefficients import outflow_speeds
from fem_reserves.solvers.fem.eigenvalues import nearest
from fem_reserves.solvers.fem.newton import newton
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.fem.semi_implicit import boundary_outflow, fence_crossings
from fem_reserves.solvers.fem.space import by_cell
from fem_reserves.solvers.fem.splitting import Matrices, Splitting, side_by_side
from fem_reserves.solvers.sparse.dissection import dissect
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU

_ITERATIONS = 40
_SUPPORTED = Process.DIFFUSION, Process.VELOCITY, Process.OPEN_BOUNDARY, Process.DISPLACED_HARVEST


class QuadraticElements(Operator):
    """Galerkin's method with a consistent mass, and Simpson's rule on the fence. `_dofs` has each
    triangle's unknowns, as (species, triangles, 6)."""

    positive = False

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, problem, discrete = recorder, recorder.problem, recorder.discrete
        require_support(problem.model, _SUPPORTED, "mesh.degree = 2", "Remove that key.")
        basis, mesh, reaction = recorder.space.basis, recorder.space.mesh, discrete.reaction
        self._dofs = recorder.dofs[:, recorder.space.cells]
        self._shapes = np.array([np.asarray(function[0])[0] for function in basis.basis])
        self.weight = basis.dx.ravel()
        self.triangle = np.repeat(np.arange(len(mesh.areas)), basis.dx.shape[1])
        self._points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
        self._inside = mesh.inside[self.triangle]

        means = own_means(problem.model, reaction, mesh.corners, mesh.inside, problem.rough)
        if problem.rough:
            local = type(means)(*(x[:, self.triangle] for x in means))
        else:
            local = point_values(problem.model, reaction, self._points, self._inside, self.weight)
        super().__init__(discrete, np.ascontiguousarray(local.reaction))
        self.crossings = fence_crossings(recorder, means.diffusivity)
        sides = [outflow_speeds(problem.model, mesh, side, means) for side in (0, 1)]
        self.outflow = boundary_outflow(recorder, np.where(mesh.inside, sides[1], sides[0]))

        shape = basis.dx.shape
        blocks = [by_cell(forms.diffusion, basis, D=D.reshape(shape)) for D in local.diffusivity]
        for block, V in zip(blocks, local.current.reshape(-1, 2, *shape), strict=False):
            block += by_cell(forms.current, basis, V=V).swapaxes(1, 2)
        fence, every = fence_matrix(self.crossings, discrete.size), np.arange(discrete.size)
        rows, columns = np.broadcast_arrays(self._dofs[..., None], self._dofs[:, :, None])
        lost = recorder.scattered(self.outflow[:, recorder.node])
        masses = np.tile(self._products(np.ones(len(self.weight))).ravel(), discrete.count)
        self._matrices = Matrices(
            rows=np.concatenate([rows.ravel(), fence.row, every]),
            columns=np.concatenate([columns.ravel(), fence.col, every]),
            mass=np.append(masses, np.zeros(fence.nnz + discrete.size)),
            losses=np.concatenate([np.ravel(blocks), fence.data, lost]),
        )

    def _products(self, c: Array) -> Array:
        """Each triangle's `forms.mass`, for coefficients whose last axis runs over the points."""
        products = (self._shapes[:, None] * self._shapes).reshape(36, -1)
        return (c * self.weight).reshape(-1, products.shape[1]) @ products.T

    def _summed(self, values: Array) -> csr_array:
        return coo_array((values, self._matrices[:2]), (self.discrete.size,) * 2).tocsr()

    @cached_property
    def mass(self) -> csr_array:
        return self._summed(self._matrices.mass)

    @cached_property
    def _losses(self) -> csr_array:
        return self._summed(self._matrices.losses)

    def sampled(self, w: Array) -> Array:
        return (w[self._dofs].reshape(-1, 6) @ self._shapes).reshape(len(self._dofs), -1)

    def tested(self, values: Array) -> Array:
        parts = (values * self.weight).reshape(-1, self._shapes.shape[1]) @ self._shapes.T
        return np.bincount(self._dofs.ravel(), parts.ravel())

    def measure(self, w: Array) -> Array:
        """The recovered area is that of linear elements on the same nodes."""
        densities, sides = self.sampled(w), np.array([self._inside, ~self._inside]) * self.weight
        yields = self.reaction.catches(densities, self.coefficients) @ self.weight
        found = self.discrete.measure(w)
        found[: 2 * len(densities)] = (densities @ sides.T).ravel()
        found[-1 - len(yields) : -1] = yields
        return found

    def initial(self) -> Array:
        """The projection of the initial densities."""
        species = self._recorder.problem.species
        densities = np.array([kind.initial(self._points, self._inside) for kind in species])
        return self.splitting.over_mass(self.tested(densities))

    def tested_forcing(self, forcing: Forcing, time: float) -> Array:
        along_edges = self._recorder.scattered(self._recorder.edge_sources(forcing, time))
        return self.tested(forcing.volume(time, self._points, self._inside)) + along_edges

    @cached_property
    def _places(self) -> Array:
        """Of the unknowns."""
        places = np.empty((self.discrete.size, 2))
        places[self._recorder.dofs] = self._recorder.space.points
        return places

    @cached_property
    def splitting(self) -> Splitting:
        links, order, trees = self._summed(np.ones(len(self._matrices.rows))), [], []
        for s in range(self.discrete.count):
            own = np.flatnonzero(self.discrete.nodes.species == s)
            graph = links[own][:, own]
            starts, ends = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
            local, *tree = dissect(self._places[own], starts, ends)
            order.append(own[local])
            trees.append((tree[0], tree[1]))
        return Splitting(self._matrices, (np.concatenate(order), *side_by_side(trees)))

    @cached_property
    def _coupled(self) -> tuple[Pattern, list[Array], SparseLU]:
        """The pattern of Newton's matrix, the slots of the reactions' entries and of the
        `_matrices`, and its solver."""
        dofs, linear = self._dofs, [x.astype(np.int64) for x in self._matrices[:2]]
        places = [(dofs[:, None, :, :, None], dofs[None, :, :, None, :]), (linear[0], linear[1])]
        pattern = Pattern(self.discrete.size, places)
        slots = [pattern.slots(*own).ravel() for own in places]
        return pattern, slots, SparseLU(pattern, self._places)

    def _set_matrix(self, slopes: Array) -> None:
        """For reactions with these derivatives, as (species, species, points)."""
        (pattern, slots, _), (_, columns, mass, losses) = self._coupled, self._matrices
        linear = np.bincount(slots[1], mass * self.stage.shift[columns] + losses, len(pattern))
        self._values = linear - np.bincount(slots[0], self._products(slopes).ravel(), len(pattern))

    def _supply(self, gains: Array) -> Array:
        supply = self.mass @ self.stage.known + self.tested(gains)
        return np.asarray(supply if self.source is None else supply + self.source)

    def assemble(self, w: Array, z: Array) -> Array:
        rates = self.reaction.rates(densities := self.sampled(w), self.coefficients)
        self._set_matrix(rates.jacobian)
        linear = self.mass @ (self.stage.shift * w) + self._losses @ w
        return np.asarray(linear - self._supply(rates.at(densities)))

    def matrix(self) -> csr_array:
        return self._coupled[0].matrix(self._values)

    def factorise(self) -> None:
        self._coupled[2].factorise(self._values)

    def solve(self, right: Array, refined: bool = True) -> Array:
        solver = self._coupled[2]
        return solver.solve_refined(right) if refined else solver.solve(right)

    def solve_lagged(self, about: Array, z: Array) -> Array:
        rates, self.stage.about[:] = self.rates(about), about
        self._set_matrix(np.eye(self.discrete.count)[..., None] * rates.per_capita)
        self.factorise()
        return self.solve(self._supply(rates.source))

    def relaxed(self, w: Array, span: float) -> Array | None:
        return self.polished(w)

    def polished(self, guess: Array) -> Array | None:
        """By two very long implicit steps, which keep a total that is conserved."""
        discrete, stage, w = self.discrete, self.stage, guess.copy()
        stage.shift[:], stage.allowed[:] = (
            1e-7 * discrete.pace(w),
            1e-9 * discrete.norms(w) + 1e-150,
        )
        for _ in range(2):
            stage.known[:] = stage.shift * w
            with np.errstate(all="ignore"):
                if newton(self, w, discrete.no_directions(), _ITERATIONS) < 0:
                    return None
        return w

    def eigenvalue(self, w: Array, linear: complex) -> complex:
        """The rightmost of the few that are nearest to that of linear elements on the same nodes.
        A total that those conserve is conserved here too."""
        if linear.real == 0:
            return linear
        among = np.flatnonzero(self.discrete.reachable)
        jacobian, mass = (x[among][:, among] for x in (self.jacobian(0.0, w), self.mass))
        found = nearest(jacobian, linear + 0.01 * abs(linear), 3, mass=mass)
        leading = found[found.real.argmax()]
        return complex(leading.real, abs(leading.imag) if linear.imag else 0.0)
