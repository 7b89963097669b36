"""Linear elements: both species, implicit taxis, and densities that stay non-negative."""

from collections.abc import Callable

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.geometry.mesh import edges_of
from fem_reserves.solvers.fem import kernels
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fem.space import side_geometry
from fem_reserves.solvers.fem.system import Solved, Stage
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU

ITERATIONS = 25


class LinearElements:
    """Primal-dual Newton (Chan, Golub and Mulet): each triangle keeps a direction z of taxis
    beside the densities, since q = g/(|g| + ε) itself is too sharp to linearise about."""

    positive = True

    def __init__(self, operators: Operators) -> None:
        self.operators = ops = operators
        self.factorisations = 0
        corners = np.hstack(list(ops.dofs[:, ops.space.cells]))
        fence = ops.crossings.matrix(ops.size)
        first, second = np.triu_indices(corners.shape[1], 1)
        self.pattern = pattern = Pattern(
            ops.size, [(corners[:, first], corners[:, second]), (fence.row, fence.col)]
        )
        self.lu = SparseLU(pattern, ops.places)
        self._fence, everything = fence.tocsr(), np.arange(ops.size)
        slots = pattern.slots(fence.row.astype(np.int64), fence.col)
        self._fence_values = np.bincount(slots, fence.data, len(pattern)).astype(float)
        self._diagonal = pattern.slots(everything, everything)
        self._reactions = (
            ops.dofs.astype(np.uint32),
            np.array([pattern.slots(ops.dofs, dofs) for dofs in (ops.dofs, ops.dofs[::-1])]),
            ops.space.weights,
            np.array(ops.nodal[3:]),
        )
        self._transport = self._transport_data()
        self._ranges = np.cumsum([0, *(len(data.edge) for data in self._transport)])
        self._tangent = np.zeros((self._ranges[-1], 5))

    def _transport_data(self) -> list[kernels.Transport]:
        ops, space = self.operators, self.operators.space
        cells, ahead = space.cells, [1, 2, 0]
        edges, edge = edges_of(cells)
        weight, lever, gradient = side_geometry(space.basis)
        sense = np.where(cells < cells[:, ahead], 1.0, -1.0)
        found = []
        for s, own in enumerate(ops.dofs):
            D, chi = ops.local.diffusivity[s], ops.local.chi[s]
            moved = np.flatnonzero((chi != 0) & (len(ops.dofs) == 2))
            ends, other = own[edges], ops.dofs[::-1][s][cells[moved]]
            data = kernels.Transport(
                np.bincount(edge.ravel(), (weight * D[:, None]).ravel()),
                ends.astype(np.uint32),
                self.pattern.slots(ends[:, [0, 0, 1, 1]], ends[:, [0, 1, 0, 1]]),
                edge[moved].astype(np.uint32),
                sense[moved],
                lever[moved] * chi[moved, None, None],
                gradient[moved],
                ops.local.epsilon[s, moved],
                other.astype(np.uint32),
                self.pattern.slots(own[cells[moved]][:, :, None], other[:, None, :]),
            )
            found.append(kernels.Transport(*map(np.ascontiguousarray, data)))
        return found

    def _each(self, z: Array) -> list[tuple[kernels.Transport, Array, Array]]:
        bounds = zip(self._transport, self._ranges, self._ranges[1:], strict=False)
        return [(data, z[low:high], self._tangent[low:high]) for data, low, high in bounds]

    def start(self) -> tuple[Array, Array]:
        return self.operators.lumped_initial(), np.zeros((self._ranges[-1], 2))

    def _supply(self, stage: Stage) -> Array:
        """The terms that do not depend on the new densities."""
        ops, forcing = self.operators, self.operators.problem.forcing
        supply = ops.shares * stage.history / stage.span
        if forcing is not None:
            volume = forcing.volume(stage.time, ops.space.points, ops.space.inside)
            supply += ops.scattered(
                volume * ops.space.weights + ops.edge_sources(forcing, stage.time)
            )
        return supply

    def assemble(
        self,
        w: Array,
        z: Array,
        span: float,
        lagged: bool = False,
        coupled: bool = True,
        trend: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """M w (1/span + trend) − M f(w), and its matrix as the values of `pattern`."""
        inertia = self.operators.shares * (1 / span + trend)
        residual, values = inertia * w + self._fence @ w, self._fence_values.copy()
        values[self._diagonal] += inertia
        for data, own, tangent in self._each(z):
            kernels.linearise(data, w, own, tangent)
            kernels.add_transport(data, w, own, tangent, lagged, coupled, residual, values)
        kernels.add_reactions(*self._reactions, w, lagged, residual, values)
        return residual, values

    def _solve(self, values: Array, right: Array, keep_signs: bool = False) -> Array:
        self.factorisations += 1
        if not keep_signs:
            return self.lu.solve_checked(values, right)
        self.lu.factorise(values)
        return self.lu.solve(right)

    def shifted_solver(self, w: Array, z: Array, shift: Array) -> Callable[[Array], Array]:
        """Solves with M (shift − f′(w)), until the next factorisation."""
        self.factorisations += 1
        self.lu.factorise(self.assemble(w, z, np.inf, trend=shift)[1])
        return self.lu.solve

    def solve(self, stage: Stage, guess: Array, directions: Array, allowed: Array) -> Solved | None:
        ops, supply = self.operators, self._supply(stage)
        w, z = guess, directions.copy()
        for _ in range(ITERATIONS):
            residual, values = self.assemble(w, z, stage.span, trend=stage.trend)
            change = self._solve(values, supply - residual)
            for data, own, tangent in self._each(z):
                kernels.update_direction(data, change, tangent, own)
            w = w + change
            size = (ops.norms(change) / allowed).max()
            if not size < 1e12:
                return None
            if size <= 1:
                break
        else:
            return None
        companion = self.lu.solve_again(ops.shares * stage.companion / stage.span)
        if w.min() >= 0 or ops.problem.forcing is not None:
            return Solved(w, z, ops.lumped_flows(w, w - change, lagged=False), companion)
        # Newton's error has made a small density negative. Solve once more with the velocities
        # and per-capita rates frozen: an M-matrix, whose solution keeps both sign and mass.
        lagged = abs(w)
        _, values = self.assemble(
            lagged, z, stage.span, lagged=True, coupled=False, trend=stage.trend
        )
        w = self._solve(values, supply, keep_signs=True)
        flows = ops.lumped_flows(w, lagged, lagged=True)
        return Solved(w, z, flows, companion) if w.min() >= 0 else None

    def solve_lagged(self, stage: Stage) -> Solved:
        old, z = stage.history, np.zeros((self._ranges[-1], 2))
        residual, values = self.assemble(old, z, stage.span, lagged=True)
        if self.operators.problem.chases:
            # Mobilities near 1/ε spoil the conditioning, so only the change is solved for.
            w = old + self._solve(values, self._supply(stage) - residual)
        else:
            w = self._solve(values, self._supply(stage), keep_signs=True)
        return Solved(w, z, self.operators.lumped_flows(w, old, lagged=True))
