"""The grid method from problem to solution."""

from dataclasses import replace

import numpy as np

from fem_reserves.model.description import BOUNDARY_LOSS
from fem_reserves.model.viability import local_equilibrium
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.failures import Snapshot
from fem_reserves.solvers.fields import probe
from fem_reserves.solvers.grid import kernels
from fem_reserves.solvers.grid.changing import GridChanger
from fem_reserves.solvers.grid.implicit import GridNewton
from fem_reserves.solvers.grid.lattice import Lattice
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.longrun.solve import LongRun
from fem_reserves.solvers.marching import Method, Saved, march
from fem_reserves.solvers.mass_balance import add_crossings, event_flows, no_flows, term_flows
from fem_reserves.solvers.solution import Frame, OutputCells, Solution, Statistics, Stopped

CHATTER = 0.005
"""The D Δt/h² above which explicit taxis chatters enough to change the largest densities."""
_HELD = 8
"""Coefficients that change are held for so many steps, at their values halfway through."""


def quiet_step(lattice: Lattice) -> float:
    """The longest step at which explicit taxis does not chatter, or flip from step to step."""
    return CHATTER * lattice.size**2 / (float(lattice.means.diffusivity.max()) or 1e-300)


def check_step(lattice: Lattice) -> None:
    """Refuse a step that is unstable, or cells too wide for central taxis."""
    problem, h = lattice.problem, lattice.size
    step = problem.grid.step
    D, coefficients = lattice.means.diffusivity, lattice.means.reaction
    limit = h**2 / (4 * D.max() + 1e-300)
    # The fastest decay: at the start, or where the reactions alone would lead from plenty.
    initial, own = lattice.means.initial, np.arange(len(D))
    plenty = local_equilibrium(
        lattice.reaction, coefficients, 10 * initial.max(axis=1)[:, None] + 0 * D
    )
    rates = [lattice.reaction.rates(w, coefficients).jacobian[own, own] for w in (initial, plenty)]
    strict = float((2 / (8 * D / h**2 + np.fmax(-np.fmin(*rates), 1e-300))).min())
    if step > strict * (1 + 1e-12):
        reactions = f" With the reactions it is {strict:.3g}." if strict < 0.99 * limit else ""
        raise InputError(
            f"grid.step = {step:g} is unstable: explicit Euler needs a step of at most h²/(4 D) = "
            f"{limit:.2g} ({limit:.5g}).{reactions} Lower grid.step, or grid.cells."
        )
    speeds = np.zeros_like(D)
    np.add.at(speeds, lattice.stencil.pairs[:, 0], abs(lattice.stencil.chi[:, lattice.cells]))
    if len(current := lattice.means.current):
        speeds += abs(current).reshape(len(D), 2, -1).max(axis=1)
    if speeds[D == 0].any():
        raise InputError(
            "A species has taxis or a current where its diffusivity is 0, and the grid's central "
            "fluxes oscillate there. Give it some diffusivity, or use the finite elements."
        )
    peclet = float((speeds * h / (2 * D + 1e-300)).max())
    if peclet > 1:
        raise InputError(
            f"The grid's cell Péclet number k h/(2 D) is {peclet:.3g}; above 1 its central fluxes "
            f"oscillate. Raise grid.cells to {np.ceil(problem.grid.cells * peclet):.0f}, or use "
            "the finite elements, which hold at any Péclet number."
        )
    limits.require(
        (problem.time.end - problem.time.start) / step,
        limits.STEPS,
        "grid steps",
        "Raise grid.step.",
    )


def solve_grid(problem: Problem, store: Checkpoints | None = None) -> Solution:
    problem.save_times(4 * problem.grid.cells**2)
    store, latest = store or Checkpoints(), list[_Euler]()

    def begin(era: Era, densities: Array | None) -> Method:
        check_step(lattice := Lattice(era.problem))
        _warn_of_chatter(lattice)
        latest[:] = [_Euler(lattice, densities)]
        return latest[0]

    start = None
    if problem.time.from_steady:
        if problem.past().model.course:
            raise InputError(
                "The grid method cannot begin in a periodic state. Remove time.from_steady, and "
                "begin some periods earlier; or use the finite elements."
            )
        check_step(past := Lattice(problem.past()))
        guess, steady = steady_state_on(past, steady_past(problem, store))
        start = np.maximum(steady, 0) * guess.any(axis=1, keepdims=True)
    solution = march(begin, problem, start, store, "Grid")
    if solution.timeseries["min_density"].min() < 0:
        note("The grid method made a density negative. Lower grid.step.", code="grid-negative")
    return replace(solution, traces=latest[0].traces())


def steady_state_on(lattice: Lattice, found: LongRun) -> tuple[Array, Array]:
    """The finite elements' steady state at the cells' centres, and the grid's own beside it."""
    settled = found.settled
    assert settled.eigenvalue is not None
    fields = found.posed.fields(settled.state[None], np.zeros(1))
    guess = (probe(fields, lattice.points, lattice.inside)[0] @ fields.values[0].T).T
    rate = abs(settled.eigenvalue) or found.march.pace
    return guess, GridNewton(lattice).steady(guess, rate)


def _warn_of_chatter(lattice: Lattice) -> None:
    problem = lattice.problem
    step, quiet = problem.grid.step, quiet_step(lattice)
    # A manufactured solution has no flat ground on which to chatter.
    if problem.chases and step > quiet * (1 + 1e-9) and problem.forcing is None:
        note(
            f"grid.step = {step:g} gives D Δt/h² = {CHATTER * step / quiet:.2g}, where explicit "
            "taxis chatters: totals shift by a few percent, and the largest densities and "
            f"recovered_area can be far too high. A step of {0.99 * quiet:.2g} or less avoids it.",
            code="grid-step",
        )


class _Euler:
    """First order in time. Steps are shortened just enough to land on each save."""

    def __init__(self, lattice: Lattice, densities: Array | None) -> None:
        self._lattice, self._problem = lattice, lattice.problem
        self.w = lattice.initial() if densities is None else lattice.padded(densities)
        self._work, self._ceiling = lattice.work(), lattice.ceiling()
        self._reserve = lattice.padded(lattice.compartment)[lattice.edge.cells[:, 0]]
        self.time, self.flows = 0.0, no_flows(self._problem.model, lattice.compartment.max() + 1)
        self.steps = 0
        self.burst = 1 if self._problem.forcing else max(1, 20_000_000 // self.w.shape[1])
        self._changer = GridChanger(lattice, check_step) if self._problem.model.course else None
        self._step = self._problem.grid.step

    def meet(self, mark: Mark) -> None:
        lattice, changer = self._lattice, self._changer
        assert changer is not None
        changer.enter(mark)
        changer.set_time(self.time)
        span = min(mark.piece.longest, mark.piece.end - mark.piece.begin)
        self._step = min(self._problem.grid.step, span / _HELD**2)
        if mark.pulses:
            gains = lattice.padded(changer.gains(mark, self.w[:, lattice.cells]))
            self.w = self.w + gains
            self.flows = self.flows + event_flows(self._problem.model, self._stocks(gains))

    def output_cells(self) -> OutputCells:
        return self._lattice.output_cells()

    def saved(self) -> Saved:
        return {key: getattr(self, key) for key in ("time", "w", "flows", "steps", "burst")}

    def restore(self, saved: Saved) -> None:
        vars(self).update(saved)

    def advance(self, limit: float) -> None:
        lattice, work = self._lattice, self._work
        left = np.ceil((limit - self.time) / self._step * (1 - 1e-7))
        step, count = (limit - self.time) / left, int(min(left, self.burst))
        if changer := self._changer if self._changer and not self._changer.is_still else None:
            count = min(count, _HELD)
            changer.set_time(self.time + count * step / 2)
        self._force()
        sums = np.zeros_like(work.terms), np.zeros_like(work.traces)
        w = kernels.advance(lattice.stencil, lattice.edge, work, self.w, step, count, *sums)
        if not abs(w).max() < min(self._ceiling, 1e100):
            if count == 1:
                raise self._failure()
            self.burst = max(1, count // 8)
            return
        self.time = limit if count == left else self.time + count * step
        self.w, self.flows, self.steps = w, self.flows + self._flows(*sums), self.steps + count
        if changer and count == left:
            changer.set_time(limit)

    def _failure(self) -> Stopped:
        lattice, w = self._lattice, self.w[:, self._lattice.cells]
        unstable = Stopped(
            f"The grid method became unstable at t = {self.time:.4g}. Lower grid.step."
        )
        if w[0].min() < 0:
            return unstable
        coefficients, names = lattice.stencil.coefficients[:, lattice.cells], self._problem.names
        now = Snapshot(lattice.reaction, names, self.time, w, coefficients, lattice.points)
        return now.blow_up() if w.max() > 1e-3 * self._ceiling else now.not_finite() or unstable

    def _force(self) -> None:
        lattice, forcing, time = self._lattice, self._problem.forcing, self.time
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

    def _flows(self, terms: Array, traces: Array) -> Array:
        reaction, law = self._lattice.reaction, self._lattice.edge.law
        gains = np.zeros((len(reaction.terms), *self.flows.shape[:2]))
        lost = range(len(self._lattice.stencil.outflow))
        places = [
            *reaction.structure.terms,
            *((s, reaction.terms.index(BOUNDARY_LOSS)) for s in lost),
        ]
        for (s, term), amounts in zip(places, self._stocks(terms), strict=True):
            gains[term, s] = amounts
        flows = term_flows(self._problem.model, gains)
        species, face = np.indices(law.shape[:2]).reshape(2, -1)
        leaving, entering = (law[:, :, :2] * traces * self._lattice.size).reshape(-1, 2).T
        add_crossings(flows, species, self._reserve[face], leaving, entering, law[:, :, 2].ravel())
        return flows

    def frame(self) -> Frame:
        lattice, w = self._lattice, self.w
        values = w[:, lattice.cells]
        outside = values[0, ~lattice.inside]
        level = self._problem.model.recovery_level
        recovered = (outside > level).sum() * lattice.size**2 + 0 * level
        peak = outside.max(initial=0.0)
        catches = lattice.reaction.catches(values, lattice.stencil.coefficients[:, lattice.cells])
        return Frame(
            self.time,
            values,
            self._stocks(w),
            self.flows,
            recovered,
            peak,
            yields=catches.sum(axis=1) * lattice.size**2,
        )

    def traces(self) -> Table:
        lattice = self._lattice
        kernels.cross_edge(lattice.stencil, lattice.edge, self.w, self._work)
        table = {"points": lattice.middles, "normals": lattice.normals, "length": lattice.lengths}
        scale = lattice.size / lattice.lengths[:, None]
        for name, traces, law in zip(
            self._problem.names.species, self._work.traces, lattice.edge.law, strict=True
        ):
            table[f"density:{name}"] = traces.copy()
            table[f"law:{name}"] = np.hstack([law[:, :2] * scale, law[:, 2:]])
        return table

    def statistics(self) -> Statistics:
        unknowns = len(self.w) * len(self._lattice.cells)
        return {"steps": self.steps, "unknowns": unknowns}
