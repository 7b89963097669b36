"""The well-mixed limit: one density for each species and connected region."""

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.marching import Saved, march
from fem_reserves.solvers.mass_balance import no_flows
from fem_reserves.solvers.solution import Frame, Solution, Statistics, Stopped


def solve_well_mixed(problem: Problem, store: Checkpoints | None = None) -> Solution:
    """The mesh serves only to measure areas and fences, and to draw the result."""
    times = problem.save_times(estimate_nodes(problem.layout, problem.resolution))
    recorder = Recorder(problem, degree=1)
    method, store = _Compartments(recorder), store or Checkpoints()
    return march(method, recorder.output_cells(), problem, times, store, "Well-mixed ODE")


class _Compartments:
    """Fences exchange as in the PDE. Regions joined by an open edge share one density, a pool.

    Within a pool the density is y times the preference for habitat, if there is one.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, model, space = recorder, recorder.model, recorder.space
        order, shares = recorder.stored_order, model.nodes.shares
        corners = np.argsort(order)[recorder.dofs[:, space.cells].reshape(-1, 3)]
        self._pool = pool = np.empty(model.size, dtype=np.int64)
        pool[order] = components(model.size, corners[:, :2].ravel(), corners[:, 1:].ravel())
        spread = csr_array((np.ones(model.size), (np.arange(model.size), pool)))
        self._preference = liking = model.preference
        self._areas, self._crossings = shares * liking @ spread, model.system.entries.crossings
        losses = fence_matrix(self._crossings, model.size) + diags_array(
            recorder.scattered(recorder.outflow)
        )
        self._fence = spread.T @ losses @ diags_array(liking) @ spread

        # The rates are evaluated once for each region and distinct set of coefficients in it.
        coefficients = recorder.coefficients
        kinds = np.vstack([space.at_nodes(space.mesh.parts), coefficients, liking[recorder.dofs]])
        _, node, kind = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
        self._coefficients, self._weights = coefficients[:, node], np.bincount(kind, space.weights)
        self._pools, self._compartment = pool[recorder.dofs[:, node]], space.compartment[node]

        self._liking, initial = liking[recorder.dofs[:, node]], recorder.lumped_initial() / liking
        near = initial[np.unique(pool, return_index=True)[1]]
        self.y = near + (shares * liking * (initial - near[pool])) @ spread / self._areas
        self.time, self.flows = 0.0, no_flows(recorder.problem.model, recorder.compartments)

    def _spread(self, y: Array) -> Array:
        """As the unknowns of the mesh."""
        return y[self._pool] * self._preference

    def _gains(self, y: Array, coefficients: Array) -> Array:
        densities = y[self._pools] * self._liking
        rates = self._recorder.model.reaction.rates(densities, coefficients)
        return rates.at(densities) * self._weights

    def _slope(self, y: Array) -> Array:
        gains = np.bincount(self._pools.ravel(), self._gains(y, self._coefficients).ravel(), len(y))
        return (gains - self._fence @ y) / self._areas

    def _flows(self, y: Array) -> Array:
        reaction = self._recorder.model.reaction
        terms = (reaction.only(term, self._coefficients) for term in range(len(reaction.terms)))
        gains = [[np.bincount(self._compartment, row) for row in self._gains(y, c)] for c in terms]
        return self._recorder.flows(
            list(map(np.array, gains)), self._crossings, self._recorder.outflow, self._spread(y)
        )

    @np.errstate(all="ignore")
    def advance(self, limit: float) -> None:
        ceiling, recorder = self._recorder.model.ceiling, self._recorder

        def bounded(_: float, y: Array) -> float:
            return min(ceiling, 1e100) - y.max()

        def slope(time: float, y: Array) -> Array:
            if not np.isfinite(found := self._slope(y)).all():
                stop = recorder.snapshot(time, self._spread(y)).not_finite()
                raise stop or Stopped(f"The rates overflow at t = {time:.4g}.")
            return found

        bounded.terminal = True  # type: ignore[attr-defined]
        run = scipy.integrate.solve_ivp(
            slope,
            (self.time, limit),
            self.y,
            "LSODA",
            dense_output=True,
            events=bounded,
            rtol=1e-10,
            atol=1e-60 + 1e-16 * np.where(self.y > 0, self.y, self.y.max() or 1.0),
        )
        last = recorder.snapshot(float(run.t[-1]), self._spread(run.y[:, -1]))
        if not run.success:
            failed = Stopped(f"The ODE solver failed at t = {last.time:.4g}: {run.message}")
            raise last.not_finite() or failed
        # The flows, by three-point Gauss quadrature over each step
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(run.t)[:, None] / 2
        samples = run.sol((run.t[:-1, None] + half * (1 + nodes)).ravel()).T
        flows = np.tensordot((half * weights).ravel(), [self._flows(y) for y in samples], 1)
        self.time, self.y, self.flows = last.time, run.y[:, -1], self.flows + flows
        if run.status == 1:
            raise last.blow_up()

    def frame(self) -> Frame:
        return self._recorder.frame(
            self.time, self._spread(self.y)[self._recorder.dofs], self.flows
        )

    def statistics(self) -> Statistics:
        return {"unknowns": len(self._areas)}

    def saved(self) -> Saved:
        return {"time": self.time, "y": self.y, "flows": self.flows}

    def restore(self, saved: Saved) -> None:
        vars(self).update(saved)
