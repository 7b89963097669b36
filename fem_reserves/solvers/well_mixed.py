"""The well-mixed limit: one density for each species and connected region."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array

from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.longrun.past import no_steady_past, warn_of_past
from fem_reserves.solvers.marching import Method, Saved, march
from fem_reserves.solvers.mass_balance import no_flows
from fem_reserves.solvers.solution import (
    NO_POPULATION,
    Frame,
    OutputCells,
    Solution,
    Statistics,
    Stopped,
)

_AT_REST = 1e-7
"""The relative change of a steady density over the later half of the time so far."""
_EVALUATIONS = 40_000
"""After this many evaluations of the rates, the ODE counts as not settling."""
_AT_ONCE = 20_000
"""The most pairs of a place and a state at which the rates are evaluated in one call."""


def solve_well_mixed(problem: Problem, store: Checkpoints | None = None) -> Solution:
    """The mesh serves only to measure areas and fences, and to draw the result."""
    problem = replace(problem, resolution=replace(problem.resolution, mixing=np.inf))
    problem.save_times(estimate_nodes(problem.layout, problem.resolution))

    def begin(era: Era, densities: Array | None) -> Method:
        return _Compartments(Recorder(era.problem, 1, densities))

    start = _steady_start(problem) if problem.time.from_steady else None
    return march(begin, problem, start, store or Checkpoints(), "Well-mixed ODE")


def _steady_start(problem: Problem) -> Array:
    """The ODE's own long run, which is not the finite elements'."""
    if problem.past().model.course:
        raise InputError(
            "The well-mixed ODE cannot begin in a periodic state. Remove time.from_steady, and "
            "begin some periods earlier."
        )
    past = _Compartments(Recorder(problem.past(), 1))
    try:
        rate = past.settle()
    except Stopped as stopped:
        raise no_steady_past(f"fails. Counting time from 0: {str(stopped).rstrip('.')}") from None
    values = past.frame().values
    warn_of_past(problem, values.max(axis=1), rate)
    return past.output_cells().by_cell(values)


class _Compartments:
    """Fences exchange as in the PDE. Regions joined by an open edge share one density, a pool.

    y is each pool's mean density. Within one, animals are spread as any preference for habitat is.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, discrete, space = recorder, recorder.discrete, recorder.space
        order, shares = recorder.stored_order, discrete.nodes.shares
        crossings, corners = discrete.entries.crossings, recorder.dofs[:, space.cells]
        self._joined = recorder.is_open(crossings) & crossings.rates.all(axis=1)
        links = [corners[..., k : k + 2].reshape(-1, 2) for k in (0, 1)]
        links = np.argsort(order)[np.vstack([*links, crossings.unknowns[self._joined]])].T
        self._pool = pool = np.empty(discrete.size, dtype=np.int64)
        pool[order] = components(discrete.size, *links)
        self._members = csr_array((np.ones(discrete.size), (np.arange(discrete.size), pool)))
        self._areas = shares @ self._members

        # The rates are evaluated once for each region and distinct set of coefficients in it.
        kinds = [
            space.at_nodes(space.mesh.parts),
            recorder.coefficients,
            discrete.preference[recorder.dofs],
        ]
        kinds += [np.arange(len(space.points))] if discrete.changer else []
        _, node, kind = np.unique(np.vstack(kinds), axis=1, return_index=True, return_inverse=True)
        self._node, self._dofs = recorder.node[node], recorder.dofs[:, node]
        self._weights, self._compartment = np.bincount(kind, space.weights), space.compartment[node]
        self._pools, self._longest = pool[self._dofs], np.inf
        self._follow_transport()
        self._coefficients = discrete.nodes.coefficients[:, self._node]

        self.y = self._pooled(
            recorder.lumped_initial() if recorder.carried is None else recorder.carried
        )
        self.time, self.flows = 0.0, no_flows(recorder.problem.model, recorder.compartments)

    def _pooled(self, w: Array) -> Array:
        """A constant is kept to the last bit."""
        near, shares = (
            w[np.unique(self._pool, return_index=True)[1]],
            self._recorder.discrete.nodes.shares,
        )
        return np.asarray(near + (shares * (w - near[self._pool])) @ self._members / self._areas)

    def _follow_transport(self) -> None:
        recorder, discrete, members = self._recorder, self._recorder.discrete, self._members
        crossings = discrete.entries.crossings
        self._crossings = crossings._replace(rates=crossings.rates * ~self._joined[:, None])
        self._preference = discrete.preference / self._pooled(discrete.preference)[self._pool]
        self._local_preference = self._preference[self._dofs]
        losses = fence_matrix(self._crossings, discrete.size) + diags_array(
            recorder.scattered(recorder.outflow)
        )
        self._fence = csr_array(members.T @ losses @ diags_array(self._preference) @ members)

    def _set_time(self, time: float) -> None:
        discrete = self._recorder.discrete
        if discrete.set_time(time):
            self._follow_transport()
        if discrete.changer:
            self._coefficients = discrete.nodes.coefficients[:, self._node]

    def meet(self, mark: Mark) -> None:
        changer = self._recorder.discrete.changer
        assert changer is not None
        changer.enter(mark)
        self._set_time(self.time)
        self._longest = mark.piece.longest
        if mark.pulses:
            self.y = self._pooled(changer.pulsed(mark, before := self._spread(self.y)))
            self.flows = self.flows + self._recorder.event_flows(self._spread(self.y) - before)

    def _spread(self, y: Array) -> Array:
        """The pools' densities, as the unknowns of the mesh."""
        return y[self._pool] * self._preference

    def _gains(self, y: Array, coefficients: Array) -> Array:
        """As (species, states, kinds of place), for states in the rows of `y`."""
        densities = (
            (y[:, self._pools] * self._local_preference)
            .swapaxes(0, 1)
            .reshape(len(self._pools), -1)
        )
        rates = self._recorder.discrete.reaction.rates(densities, np.tile(coefficients, len(y)))
        return rates.at(densities).reshape(len(densities), len(y), -1) * self._weights

    def _slope(self, y: Array) -> Array:
        gains = self._gains(y[None], self._coefficients).ravel()
        return (np.bincount(self._pools.ravel(), gains, len(y)) - self._fence @ y) / self._areas

    def _flows(self, samples: Array, weights: Array) -> Array:
        """The weighted sum over states. The mass balance is linear in the gains and the densities,
        so these are summed first, and the mesh is visited only once."""
        recorder, reaction, gains = self._recorder, self._recorder.discrete.reaction, []
        count = max(1, _AT_ONCE // len(self._weights))
        batches = [slice(k, k + count) for k in range(0, len(samples), count)]
        for term in range(len(reaction.terms)):
            own = reaction.only(term, self._coefficients)
            rows = sum(weights[k] @ self._gains(samples[k], own) for k in batches)
            gains.append(np.array([np.bincount(self._compartment, row) for row in np.array(rows)]))
        summed = self._spread(weights @ samples)
        return recorder.flows(gains, self._crossings, recorder.outflow, summed)

    @np.errstate(all="ignore")
    def _integrated(self, limit: float) -> Any:
        """SciPy's solution up to a time, or up to a blow-up."""
        ceiling, recorder = self._recorder.discrete.ceiling, self._recorder

        def bounded(_: float, y: Array) -> float:
            return min(ceiling, 1e100) - y.max()

        def slope(time: float, y: Array) -> Array:
            self._set_time(time)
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
            max_step=self._longest,
            rtol=1e-10,
            atol=1e-60 + 1e-16 * np.where(self.y > 0, self.y, self.y.max() or 1.0),
        )
        last = recorder.snapshot(float(run.t[-1]), self._spread(run.y[:, -1]))
        if not run.success:
            failed = Stopped(f"The ODE solver failed at t = {last.time:.4g}: {run.message}")
            raise last.not_finite() or failed
        return run

    def settle(self) -> float:
        """Go on to the steady state, doubling the time. Returns the slowest rate of approach."""
        discrete, peaks, evaluations = self._recorder.discrete, self.y, 0
        while evaluations < _EVALUATIONS:
            run, before = (
                self._integrated(2 * self.time or 10 / discrete.pace(discrete.initial)),
                self.y,
            )
            self.time, self.y, evaluations = run.t[-1], run.y[:, -1], evaluations + run.nfev + 100
            if run.status == 1 or self.y.max() > discrete.highest:
                raise self._recorder.snapshot(self.time, self._spread(self.y)).blow_up()
            peaks = np.maximum(peaks, run.y.max(axis=1))
            gone = (self.y < NO_POPULATION * peaks) & (self.y <= abs(before))
            if (gone | (abs(self.y - before) <= _AT_REST * self.y)).all():
                self.y = self.y * ~gone
                nudges = 1e-7 * np.where(self.y > 0, self.y, peaks.max() or 1.0)
                slopes = scipy.optimize.approx_fprime(self.y, self._slope, nudges)
                return float(abs(np.linalg.eigvals(np.atleast_2d(slopes)).real).min())
        raise no_steady_past("does not settle in the well-mixed ODE, and may be a cycle")

    @np.errstate(all="ignore")
    def advance(self, limit: float) -> None:
        run = self._integrated(limit)
        last = self._recorder.snapshot(float(run.t[-1]), self._spread(run.y[:, -1]))
        # The flows, by three-point Gauss quadrature over each step
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(run.t)[:, None] / 2
        times, weights = (run.t[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
        samples, flows = run.sol(times).T, 0 * self.flows
        for own in np.split(
            np.arange(len(times)), len(times) if self._recorder.discrete.changer else 1
        ):
            self._set_time(times[own[0]])
            flows += self._flows(samples[own], weights[own])
        self._set_time(last.time)
        self.time, self.y, self.flows = last.time, run.y[:, -1], self.flows + flows
        if run.status == 1:
            raise last.blow_up()

    def frame(self) -> Frame:
        return self._recorder.frame(
            self.time, self._spread(self.y)[self._recorder.dofs], self.flows
        )

    def statistics(self) -> Statistics:
        return {"unknowns": len(self._areas)}

    def output_cells(self) -> OutputCells:
        return self._recorder.output_cells()

    def saved(self) -> Saved:
        return {"time": self.time, "y": self.y, "flows": self.flows}

    def restore(self, saved: Saved) -> None:
        vars(self).update(saved)
