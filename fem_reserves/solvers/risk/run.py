"""One run of the whole model under disturbances.

Noise is a per-capita rate of the focal species. Between two stops it is held at its mean, so that
its integral over time is exact. Those changes, the catastrophes and the openings of reserves are
all events of the integrator. Time counts from `time.start`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.raster import sampled_means
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.coefficients import Averaged
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.setup import number
from fem_reserves.solvers.longrun.history import Equations, HistoryMarch, MeshEra
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.risk.noise import Weather
from fem_reserves.solvers.stepping.integrator import Event

_KNOTS, _MOST_DEGRADED = 65, 200.0
_GUARD = 0.01
"""The local error in a total at which a step is cut up. Most steps stay far below it."""


class Path(NamedTuple):
    """At each save: the focal species' total, and the least that it has been."""

    total: Array
    least: Array


class Degradation(NamedTuple):
    """The coefficients of the reactions at the nodes, as the capacity falls by each of some
    factors. Between two they are linear in the factor, which is exact for a term such as u²/K."""

    factors: Array
    coefficients: Array

    @classmethod
    def of(cls, posed: MeshedProblem, decline: float) -> Self:
        """`decline` is the logarithm of the last factor."""
        problem, discrete, found = posed.problem, posed.discrete, []
        averaged = Averaged(problem.mesh, problem)
        factors = np.exp(np.linspace(0, min(decline, _MOST_DEGRADED), _KNOTS))
        for factor in factors:
            poorer = problem.model.scaled(problem.model.capacity or "", 1 / factor)
            mesh_data = averaged.with_terms(discrete.mesh_data, poorer)
            found.append(number(mesh_data, discrete.laws, discrete.region).coefficients)
        return cls(factors, np.array(found))

    def at(self, factor: float) -> Array:
        k, part = divmod(float(np.interp(factor, self.factors, np.arange(_KNOTS))), 1)
        low, high = self.coefficients[[int(k), min(int(k) + 1, _KNOTS - 1)]]
        return np.ascontiguousarray(low + part * (high - low))


@dataclass(frozen=True, eq=False)
class Runner:
    """One design on one mesh. It holds no machine code, so it can be sent to a cluster. Each of its
    `eras` has its own nodes, and so its own `bumps` and `degradation`. `past` has the densities of
    time.from_steady, and `calendar` the times of the saves."""

    equations: Equations
    eras: list[MeshEra]
    past: Array | None
    corners: Array
    bumps: list[csr_array]
    weather: Weather
    degradation: list[Degradation]
    calendar: Array
    step: float

    @classmethod
    def of(cls, problem: Problem, weather: Weather, step: float) -> Self:
        time, past = problem.time, None
        decline = weather.rules.degradation * time.duration
        eras, bumps, degradation = [], [], []
        for era in problem.eras():
            posed = MeshedProblem(era.problem)
            eras.append(MeshEra(era.begin - time.start, posed.discrete.region, posed.points))
            bumps.append(weather.bumps(posed.points))
            degradation += [Degradation.of(posed, decline)] if decline else []
        if time.from_steady:
            found = steady_past(problem, Checkpoints())
            past = found.posed.discrete.at_corners(found.settled.state)
        return cls(
            equations=(posed.discrete.mesh_data, posed.discrete.kinetics, posed.discrete.laws),
            eras=eras,
            past=past,
            corners=posed.problem.mesh.corners,
            bumps=bumps,
            weather=weather,
            degradation=degradation,
            calendar=problem.save_times(),
            step=step,
        )

    @property
    def saves(self) -> Array:
        return np.asarray(self.calendar - self.calendar[0])

    def _stops(self, catastrophes: Array) -> Array:
        marks = np.union1d(self.saves, [era.begin for era in self.eras])
        counts = np.ceil(np.diff(marks) / self.step * (1 - 1e-9)).astype(int)
        spans = zip(marks, marks[1:], counts, strict=False)
        even = np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in spans])
        return np.union1d(np.append(even, self.saves[-1]), catastrophes)

    def survivors(self, discrete: DiscreteProblem, centre: Array) -> Array:
        """The part of each node's animals that a catastrophe leaves."""
        rules, struck = self.weather.rules, np.ones(len(self.corners))
        if radius := rules.catastrophe_radius:
            centres = self.weather.images(centre[None])

            def distance(points: Array) -> Array:
                return np.linalg.norm(points - centres, axis=2).min(axis=0)

            beyond = distance(self.corners.mean(axis=1)) - radius
            rim = abs(beyond) < discrete.mesh_data.lengths.reshape(-1, 3).max(axis=1)
            struck = (beyond < 0).astype(float)
            struck[rim] = sampled_means(
                lambda at: 1.0 * (distance(at) < radius), self.corners[rim], 5
            )
        left = 1 - (1 - rules.catastrophe_survival) * struck
        return discrete.from_corners(np.broadcast_to(left[:, None], (discrete.count, len(left), 3)))

    def path(self, run: int) -> Path:
        """May raise `Stopped`."""
        times, centres = self.weather.catastrophes(run, self.saves[-1])
        stops, weather = self._stops(times), _Disturbances(self)
        events = [Event(t, partial(weather.strike, x)) for t, x in zip(times, centres, strict=True)]
        if self.weather.rules.noise:
            heights = np.diff(self.weather.integrals(run, stops), axis=0) / np.diff(stops)[:, None]
            events += [
                Event(t, partial(weather.set_noise, x))
                for t, x in zip(stops, heights, strict=False)
            ]
        history = HistoryMarch(
            self.equations, self.eras, 1.0, self.past, observers=[weather.observe], events=events
        )
        totals = np.array([weather.total(history.reach(stop)) for stop in stops.tolist()])
        saved = np.searchsorted(stops, self.saves)
        return Path(totals[saved], np.minimum.accumulate(totals)[saved])


class _Disturbances:
    """What happens to the marches of one run, which come era by era."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._era = runner, -1

    def observe(self, march: March) -> None:
        if march.time > 0:
            return
        runner, nodes, self._era = self._runner, march.discrete.nodes, self._era + 1
        self._focal, first = np.unique(nodes.dofs[0], return_index=True)
        self._bumps, self._shares = runner.bumps[self._era][first], nodes.shares[self._focal]
        march.control.rules = march.control.rules._replace(totals=_GUARD)
        if runner.degradation:
            march.operator.varying = self._degraded

    def _degraded(self, time: float) -> Array:
        runner = self._runner
        decline = runner.weather.rules.degradation * (runner.eras[self._era].begin + time)
        return runner.degradation[self._era].at(np.exp(min(decline, _MOST_DEGRADED)))

    def set_noise(self, heights: Array, march: March) -> None:
        march.operator.growth = np.zeros(march.discrete.size)
        march.operator.growth[self._focal] = self._bumps @ heights

    def strike(self, centre: Array, march: March) -> None:
        w = march.state.copy()
        w[self._focal] *= self._runner.survivors(march.discrete, centre)[self._focal]
        march.restart(w, self._runner.step / 4)

    def total(self, w: Array) -> float:
        """Of the focal species."""
        return float(w[self._focal] @ self._shares)
