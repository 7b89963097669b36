"""One run of the whole model under disturbances.

Noise is a per-capita rate of the focal species. Between two stops it is held at its mean, so that
its integral over time is exact. Those changes, the catastrophes and the openings of reserves are
all events of the integrator. Time counts from `time.start`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.layout import lattice_in
from fem_reserves.geometry.raster import sampled_means
from fem_reserves.model.course import Course, Pulse
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.series import Series
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.longrun.history import Equations, HistoryMarch, MeshEra
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.risk.noise import Weather
from fem_reserves.solvers.stepping.integrator import Event

_KNOT, _MOST_DEGRADED = 2.0, 200.0
"""In the logarithm of the capacity."""
_GUARD = 0.01
"""The local error in a total at which a step is cut up. Most steps stay far below it."""


class Path(NamedTuple):
    """At each save: the focal species' total, and the least that it has been. In a run that
    begins with none, that counts from the first release, and has the number released till then."""

    total: Array
    least: Array


def degraded(problem: Problem, rate: float) -> Problem:
    """With a capacity that falls at this rate. The model then no longer repeats."""
    model, time, name = problem.model, problem.time, "degradation by then"
    decline = min(rate * time.duration, _MOST_DEGRADED)
    logs = np.linspace(0, decline, 2 + int(decline / _KNOT))
    fall = Series(time.start + logs / rate, logs.tolist(), held=False, period=None)
    model = model.times(model.capacity or "", ("exp", ("neg", ("name", name))))
    probes = lattice_in(problem.layout.habitat, 256)
    course = model.course or Course(time.start, time.end, None, {}, (), probes, time.end)
    fields = course.fields | {"parameters.degradation": fall}
    outside, inside = ({**own, name: 0.0} for own in model.parameters)
    first, second = ({**own, name: fall} for own in model.changes)
    course = replace(course, end=time.end, period=None, fields=fields)
    model = replace(model, parameters=(outside, inside), changes=(first, second), course=course)
    return replace(problem, model=model)


@dataclass(frozen=True, eq=False)
class Runner:
    """One design on one mesh. It holds no machine code, so it can be sent to a cluster. Each of its
    `eras` has its own nodes, and so its own `bumps`. `past` has the densities of
    time.from_steady, and `calendar` the times of the saves."""

    equations: Equations
    eras: list[MeshEra]
    past: Array | None
    corners: Array
    bumps: list[csr_array]
    weather: Weather
    calendar: Array
    step: float

    @classmethod
    def of(cls, problem: Problem, weather: Weather, step: float) -> Self:
        time, past = problem.time, None
        rate, eras, bumps = weather.rules.degradation, [], []
        for era in (degraded(problem, rate) if rate else problem).eras():
            posed = Recorder(era.problem)
            eras.append(MeshEra(era.begin - time.start, posed.discrete.region, posed.points))
            bumps.append(weather.bumps(posed.points))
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

    def releasing(self, pulses: Sequence[Pulse]) -> Self:
        """With further events."""
        mesh_data, kinetics, laws = self.equations
        return replace(self, equations=(mesh_data, kinetics.adding(pulses), laws))

    def path(self, run: int) -> Path:
        """May raise `Stopped`."""
        return self._marched(run)[0]

    def last_densities(self, run: int) -> Array:
        """At the triangles' corners. May raise `Stopped`."""
        march = self._marched(run)[1]
        return march.discrete.at_corners(march.densities)

    def _marched(self, run: int) -> tuple[Path, March]:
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
            self.equations,
            self.eras,
            1.0,
            self.past,
            np.inf,
            [weather.observe],
            events,
            self.calendar[0],
        )
        found = [(weather.noted(history.reach(stop)), weather.trough) for stop in stops.tolist()]
        totals, troughs = np.transpose(found)[:, np.searchsorted(stops, self.saves)]
        return Path(totals, np.minimum(troughs, weather.founders)), history.march


class _Disturbances:
    """What happens to the marches of one run, which come era by era. `trough` is the least total
    since there were the `founders`. With seasons or events, it may fall between two stops."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._era, self.founders, self.trough = runner, -1, 0.0, np.inf

    def noted(self, w: Array, founding: bool = False) -> float:
        """The focal species' total."""
        total = float(w[self._focal] @ self._shares)
        self.founders = self.founders or total * founding
        if self.founders:
            self.trough = min(self.trough, total)
        return total

    def _follow(self, march: March, mark: Mark, _: Array) -> None:
        self.noted(march.state, bool(mark.pulses))

    def observe(self, march: March) -> None:
        if march.time > 0:
            if march.discrete.changer:
                self.noted(march.state)
            return
        march.followers.append(self._follow)
        runner, nodes, self._era = self._runner, march.discrete.nodes, self._era + 1
        self._focal, first = np.unique(nodes.dofs[0], return_index=True)
        self._bumps, self._shares = runner.bumps[self._era][first], nodes.shares[self._focal]
        march.control.rules = march.control.rules._replace(totals=_GUARD)
        self.noted(march.state, not self._era or bool(march.met and march.met.pulses))

    def set_noise(self, heights: Array, march: March) -> None:
        march.operator.growth = np.zeros(march.discrete.size)
        march.operator.growth[self._focal] = self._bumps @ heights

    def strike(self, centre: Array, march: March) -> None:
        w = march.state.copy()
        w[self._focal] *= self._runner.survivors(march.discrete, centre)[self._focal]
        march.restart(w, self._runner.step / 4)
