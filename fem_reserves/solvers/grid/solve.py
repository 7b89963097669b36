"""The grid method from problem to solution."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array, Table
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.errors import InputError
from fem_reserves.feedback import note
from fem_reserves.model.growth import per_capita, slope
from fem_reserves.model.species import Local
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.budget import FLOWS, add_crossings, reaction_flows
from fem_reserves.solvers.grid import kernels
from fem_reserves.solvers.grid.lattice import Lattice
from fem_reserves.solvers.marching import march
from fem_reserves.solvers.solution import SPECIES, Frame, Solution, Stopped, blow_up

CHATTER = 0.005
"""The D Δt/h² above which explicit taxis chatters enough to change the largest densities."""


def quiet_step(lattice: Lattice) -> float:
    """The longest step that does not chatter."""
    return CHATTER * lattice.size**2 / float(lattice.local[:, 0].max())


def check_step(lattice: Lattice) -> None:
    """Refuse a step that is unstable, or cells too wide for central taxis."""
    problem, h = lattice.problem, lattice.size
    step = problem.grid.step
    D, chi, _, c1, c2, c3, _ = lattice.local[:, :, lattice.cells].swapaxes(0, 1)
    limit = h**2 / (4 * D.max())
    # The fastest decay: at no density, or at the carrying capacity.
    with np.errstate(all="ignore"):
        capacity = np.where(c3 < 0, (-c2 - np.sqrt(c2**2 - 4 * c1 * c3)) / (2 * c3), -c1 / c2)
        rates = np.fmax(-c1, -slope(c1, c2, c3, np.where(np.isfinite(capacity), capacity, 0)))
    strict = float((2 / (8 * D / h**2 + np.maximum(rates, 0))).min())
    if step > strict * (1 + 1e-12):
        reactions = f" With the reactions it is {strict:.3g}." if strict < 0.99 * limit else ""
        raise InputError(
            f"grid.step = {step:g} is unstable: explicit Euler needs a step of at most h²/(4 D) = "
            f"{limit:.2g} ({limit:.5g}).{reactions} Lower grid.step, or grid.cells."
        )
    peclet = float((abs(chi) * h / (2 * D)).max()) if problem.chases else 0.0
    if peclet > 1:
        raise InputError(
            f"The grid's cell Péclet number k h/(2 D) is {peclet:.3g}; above 1 its central fluxes "
            f"oscillate. Raise grid.cells to {np.ceil(problem.grid.cells * peclet):.0f}, or use "
            "the finite elements, which hold at any Péclet number."
        )
    limits.require(problem.time.end / step, limits.STEPS, "grid steps", "Raise grid.step.")


def solve_grid(problem: Problem, store: Checkpoints | None = None) -> Solution:
    times = problem.save_times(4 * problem.grid.cells**2)
    lattice = Lattice(problem)
    check_step(lattice)
    step, quiet = problem.grid.step, quiet_step(lattice)
    # A manufactured solution has no flat ground on which to chatter.
    if problem.chases and step > quiet * (1 + 1e-9) and problem.forcing is None:
        note(
            f"grid.step = {step:g} gives D Δt/h² = {CHATTER * step / quiet:.2g}, where explicit "
            "taxis chatters: totals shift by a few percent, and the largest densities and "
            f"recovered_area can be far too high. A step of {0.99 * quiet:.2g} or less avoids it."
        )
    stepper, store = _Euler(lattice), store or Checkpoints()
    solution = march(stepper, lattice.output_cells(), problem.layout, times, store, "Grid")
    if solution.timeseries["min_density"].min() < 0:
        note("The grid method made a density negative. Lower grid.step.")
    return replace(solution, traces=stepper.traces())


class _Euler:
    """First order in time. Steps are shortened just enough to land on each save."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._problem = lattice, lattice.problem
        w, self._work = lattice.initial(), lattice.work()
        count, cells = w.shape
        self._ceiling = self._problem.ceiling(w.max())
        self._flow_shape = (count, lattice.compartment.max() + 1, len(FLOWS))
        self._reserve = lattice.padded(lattice.compartment)[lattice.edge.cells[:, 0]]
        self.state: dict[str, Any] = {
            "time": 0.0,
            "w": w,
            "flows": np.zeros(self._flow_shape),
            "steps": 0,
            "burst": 1 if self._problem.forcing else max(1, 20_000_000 // cells),
        }

    def advance(self, limit: float) -> None:
        state, lattice = self.state, self._lattice
        left = np.ceil((limit - state["time"]) / self._problem.grid.step * (1 - 1e-7))
        step, count = (limit - state["time"]) / left, int(min(left, state["burst"]))
        self._force()
        sums = [np.zeros_like(a) for a in (state["w"], state["w"], self._work.traces)]
        w = kernels.advance(
            lattice.stencil, lattice.edge, self._work, state["w"], step, count, *sums
        )
        if not abs(w).max() < min(self._ceiling, 1e100):
            if count == 1:
                raise self._failure()
            state["burst"] = max(1, count // 8)
            return
        time = limit if count == left else state["time"] + count * step
        state |= {"time": time, "w": w, "flows": state["flows"] + self._flows(*sums)}
        state["steps"] += count

    def _failure(self) -> Stopped:
        time, w = self.state["time"], self.state["w"]
        if self._ceiling < np.inf and w[0].min() >= 0:
            c1, c2, c3 = Local(*self._lattice.local[0]).cubic
            return blow_up(time + 1 / per_capita(c1, c2, c3, w[0]).max())
        return Stopped(f"The grid method became unstable at t = {time:.4g}. Lower grid.step.")

    def _force(self) -> None:
        lattice, forcing, time = self._lattice, self._problem.forcing, self.state["time"]
        if forcing is None:
            return
        source = lattice.padded(forcing.volume(time, lattice.points, lattice.inside))
        cells, normals = lattice.rim()
        places = lattice.centres[cells] + normals * lattice.size / 2
        gain = forcing.edge(time, places, normals, lattice.padded(lattice.inside)[cells], False)
        np.add.at(source.T, cells, gain.T / lattice.size)
        self._work.source[:] = self._work.gains[:] = source
        for side, sign in enumerate((1, -1)):
            inside = np.full(len(lattice.middles), side == 0)
            gain = forcing.edge(time, lattice.middles, sign * lattice.normals, inside, True)
            self._work.edge_source[:, :, side] = gain

    def _stocks(self, values: Array) -> Array:
        lattice = self._lattice
        sums = [np.bincount(lattice.compartment, row[lattice.cells]) for row in values]
        return np.array(sums) * lattice.size**2

    def _flows(self, own: Array, met: Array, traces: Array) -> Array:
        flows, law = reaction_flows(self._stocks(own), self._stocks(met)), self._lattice.edge.law
        species, face = np.indices(law.shape[:2]).reshape(2, -1)
        leaving, entering = (law[:, :, :2] * traces * self._lattice.size).reshape(-1, 2).T
        add_crossings(flows, species, self._reserve[face], leaving, entering, law[:, :, 2].ravel())
        return flows

    def frame(self) -> Frame:
        lattice, w = self._lattice, self.state["w"]
        values = w[:, lattice.cells]
        outside = values[0, ~lattice.inside]
        recovered = (outside > self._problem.recovery_level).sum() * lattice.size**2
        peak = outside.max(initial=0.0)
        return Frame(
            self.state["time"], values, self._stocks(w), self.state["flows"], recovered, peak
        )

    def traces(self) -> Table:
        lattice = self._lattice
        kernels.cross_edge(lattice.stencil, lattice.edge, self.state["w"], self._work)
        table = {"points": lattice.middles, "normals": lattice.normals, "length": lattice.lengths}
        scale = lattice.size / lattice.lengths[:, None]
        for name, traces, law in zip(SPECIES, self._work.traces, lattice.edge.law, strict=False):
            table[name] = traces.copy()
            table[f"{name}_law"] = np.hstack([law[:, :2] * scale, law[:, 2:]])
        return table

    def statistics(self) -> dict[str, Any]:
        unknowns = len(self.state["w"]) * len(self._lattice.cells)
        return {"steps": self.state["steps"], "unknowns": unknowns}
