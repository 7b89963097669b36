"""Quadratic elements for the prey-only model. Their densities can be negative."""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.model.growth import per_capita, slope
from fem_reserves.model.species import Local
from fem_reserves.solvers.budget import reaction_flows
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fem.space import by_cell
from fem_reserves.solvers.fem.system import Solved, Stage
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU

_NO_DIRECTIONS = np.zeros((0, 2))


class QuadraticElements:
    """Galerkin's method with a consistent mass, and Simpson's rule on the fence."""

    positive = False

    def __init__(self, operators: Operators) -> None:
        self.operators = ops = operators
        self.factorisations = 0
        self._basis = basis = ops.space.basis
        self._dofs = dofs = ops.dofs[0, ops.space.cells]
        self._shapes = np.array([np.asarray(function[0])[0] for function in basis.basis])
        self._points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
        self._inside = np.repeat(ops.space.mesh.inside, self._shapes.shape[1])
        self._local = Local(*(c[0][:, None] + 0 * basis.dx for c in ops.local))
        fence = ops.crossings.matrix(ops.size)
        places = [(dofs[:, :, None], dofs[:, None, :]), (fence.row.astype(np.int64), fence.col)]
        self._pattern = pattern = Pattern(ops.size, places)
        self._slots, fence_slots = (pattern.slots(*place).ravel() for place in places)
        self._lu = SparseLU(pattern, ops.places)
        self._mass = self._values(by_cell(forms.mass, basis, c=1.0))
        self._linear = self._values(by_cell(forms.diffusion, basis, D=self._local.diffusivity))
        self._linear += np.bincount(fence_slots, fence.data, len(pattern))

    def _values(self, local: Array) -> Array:
        return np.bincount(self._slots, local.ravel(), len(self._pattern))

    def _tested(self, values: Array) -> Array:
        """The integral of a function, given at the quadrature points, times each basis function."""
        local = (values.reshape(self._basis.dx.shape) * self._basis.dx) @ self._shapes.T
        return np.bincount(self._dofs.ravel(), local.ravel(), self.operators.size)

    def _sampled(self, w: Array) -> Array:
        return w[self._dofs] @ self._shapes

    def _rate(self, w: Array) -> Array:
        return per_capita(*self._local.cubic, self._sampled(w))

    def start(self) -> tuple[Array, Array]:
        initial = self.operators.problem.species[0].initial(self._points, self._inside)
        self._lu.factorise(self._mass)
        return self._lu.solve(self._tested(initial)), _NO_DIRECTIONS

    def _prepare(self, stage: Stage, rate: Array) -> Array:
        """Factorise for this reaction rate, and return the terms that do not depend on w."""
        ops, forcing = self.operators, self.operators.problem.forcing
        reaction = self._values(by_cell(forms.mass, self._basis, c=rate))
        self._lu.factorise(self._mass / stage.span + self._linear - reaction)
        self.factorisations += 1
        supply = self._pattern.matrix(self._mass) @ stage.history / stage.span
        if forcing is not None:
            supply += self._tested(forcing.volume(stage.time, self._points, self._inside)[0])
            supply += ops.scattered(ops.edge_sources(forcing, stage.time))
        return supply

    def _solved(self, w: Array, lagged: Array) -> Solved:
        ops = self.operators
        growth = (self._rate(lagged) * self._sampled(w) * self._basis.dx).sum(axis=1)
        own = np.bincount(ops.space.cell_compartment, growth, ops.count)[None]
        return Solved(w, _NO_DIRECTIONS, ops.with_crossings(reaction_flows(own, 0 * own), w))

    def solve(self, stage: Stage, guess: Array, directions: Array, allowed: Array) -> Solved | None:
        supply = self._prepare(stage, slope(*self._local.cubic, self._sampled(guess)))
        linear, w = self._pattern.matrix(self._mass / stage.span + self._linear), guess
        for _ in range(10):
            change = self._lu.solve(
                supply + self._tested(self._rate(w) * self._sampled(w)) - linear @ w
            )
            w = w + change
            if self.operators.norms(change)[0] <= allowed[0]:
                pushed = self._pattern.matrix(self._mass) @ (stage.companion + 0 * w) / stage.span
                return self._solved(w, w)._replace(companion=self._lu.solve(pushed))
        return None

    def solve_lagged(self, stage: Stage) -> Solved:
        supply = self._prepare(stage, self._rate(stage.history))
        return self._solved(self._lu.solve(supply), stage.history)
