"""The well-mixed limit: one density for each species and connected region."""

from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.model.growth import per_capita
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.budget import FLOWS, reaction_flows
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.marching import march
from fem_reserves.solvers.solution import Frame, Solution, Stopped, blow_up


def solve_well_mixed(problem: Problem, store: Checkpoints | None = None) -> Solution:
    """The mesh serves only to measure areas and fences, and to draw the result."""
    times = problem.save_times(estimate_nodes(problem.layout, problem.resolution))
    operators = Operators(problem, degree=1)
    model, store = _Compartments(operators), store or Checkpoints()
    return march(model, operators.output_cells(), problem.layout, times, store, "Well-mixed ODE")


class _Compartments:
    """Fences exchange as in the PDE. Regions joined by an open edge share one density."""

    def __init__(self, operators: Operators) -> None:
        self._operators = ops = operators
        space = ops.space
        corners = ops.dofs[:, space.cells].reshape(-1, 3)
        self._pool = pool = components(ops.size, corners[:, :2].ravel(), corners[:, 1:].ravel())
        spread = csr_array((np.ones(ops.size), (np.arange(ops.size), pool)))
        self._areas = ops.shares @ spread
        self._fence = spread.T @ ops.crossings.matrix(ops.size) @ spread

        part = space.at_nodes(space.mesh.parts)
        node = np.unique(part, return_index=True)[1]
        self._pools, self._compartment = pool[ops.dofs[:, node]], space.compartment[node]
        # Each coefficient integrated over each part
        self._coefficients = [
            np.array([np.bincount(part, row * space.shares) for row in rows])
            for rows in ops.nodal[3:]
        ]
        initial = ops.lumped_initial()
        near = initial[np.unique(pool, return_index=True)[1]]
        y = near + (ops.shares * (initial - near[pool])) @ spread / self._areas
        self._ceiling = ops.problem.ceiling(y.max())
        self._flow_shape = (*ops.unfenced.shape, len(FLOWS))
        self.state: dict[str, Any] = {"time": 0.0, "y": y, "flows": np.zeros(self._flow_shape)}

    def _reactions(self, y: Array) -> tuple[Array, Array]:
        c1, c2, c3, interaction = self._coefficients
        values = y[self._pools]
        other = values[::-1] if len(values) == 2 else 0.0
        return values * per_capita(c1, c2, c3, values), values * interaction * other

    def _slope(self, y: Array) -> Array:
        gains = np.bincount(self._pools.ravel(), np.add(*self._reactions(y)).ravel(), len(y))
        return (gains - self._fence @ y) / self._areas

    def _flows(self, y: Array) -> Array:
        own, met = (
            np.array([np.bincount(self._compartment, row, self._flow_shape[1]) for row in term])
            for term in self._reactions(y)
        )
        return self._operators.with_crossings(reaction_flows(own, met), y[self._pool])

    def advance(self, limit: float) -> None:
        def bounded(_: float, y: Array) -> float:
            return min(self._ceiling, 1e100) - y[self._pools[0]].max()

        bounded.terminal = True  # type: ignore[attr-defined]
        state = self.state
        run = scipy.integrate.solve_ivp(
            lambda _, y: self._slope(y),
            (state["time"], limit),
            state["y"],
            "LSODA",
            dense_output=True,
            events=bounded,
            rtol=1e-10,
            atol=1e-60 + 1e-16 * np.where(state["y"] > 0, state["y"], state["y"].max()),
        )
        if not run.success:
            raise Stopped(f"The ODE solver failed at t = {run.t[-1]:.4g}: {run.message}")
        # The flows, by three-point Gauss quadrature over each step
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(run.t)[:, None] / 2
        samples = run.sol((run.t[:-1, None] + half * (1 + nodes)).ravel()).T
        flows = np.tensordot((half * weights).ravel(), [self._flows(y) for y in samples], 1)
        y = run.y[:, -1]
        state |= {"time": float(run.t[-1]), "y": y, "flows": state["flows"] + flows}
        if run.status == 1:
            peak = self._pools[0, y[self._pools[0]].argmax()]
            raise blow_up(state["time"] + y[peak] / self._slope(y)[peak])

    def frame(self) -> Frame:
        state = self.state
        values = state["y"][self._pool][self._operators.dofs]
        return self._operators.frame(state["time"], values, state["flows"])

    def statistics(self) -> dict[str, Any]:
        return {"unknowns": len(self._areas)}
