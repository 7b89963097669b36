"""One run of the whole model under disturbances.

Noise enters as an integrating factor: before each step, the focal species of every past level is
multiplied by exp ∫η dt over that step. That is exact for the noise alone, and keeps densities
positive. Steps land on each catastrophe, and start afresh after it. They do the same at the
opening of a reserve. Time counts from `time.start`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.raster import sampled_means
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import own_means
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.history import Equations, HistoryMarch, MeshEra
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.risk.noise import Weather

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
        problem, model, found = posed.problem, posed.model, []
        mesh, cells = problem.mesh, model.nodes.cells.ravel()
        factors = np.exp(np.linspace(0, min(decline, _MOST_DEGRADED), _KNOTS))
        shares = csr_array(
            (
                np.repeat(mesh.areas / 3, 3) / model.nodes.mass[cells],
                (np.arange(len(cells)) // 3, cells),
            )
        )
        for factor in factors:
            poorer = problem.model.scaled(problem.model.capacity or "", 1 / factor)
            means = own_means(poorer, Reaction.of(poorer), mesh.corners, mesh.inside, problem.rough)
            found.append(means.reaction @ shares)
        return cls(factors, np.array(found))

    def at(self, factor: float) -> Array:
        k, part = divmod(float(np.interp(factor, self.factors, np.arange(_KNOTS))), 1)
        low, high = self.coefficients[[int(k), min(int(k) + 1, _KNOTS - 1)]]
        return np.asarray(low + part * (high - low))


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
            eras.append(MeshEra(era.begin - time.start, posed.model.region, posed.points))
            bumps.append(weather.bumps(posed.points))
            degradation += [Degradation.of(posed, decline)] if decline else []
        if time.from_steady:
            found = steady_past(problem, Checkpoints())
            past = found.posed.model.at_corners(found.settled.state)
        return cls(
            equations=(posed.model.mesh_data, posed.model.kinetics, posed.model.laws),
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

    def _survivors(self, model: DiscreteProblem, centre: Array) -> Array:
        """The part of each node's animals that a catastrophe leaves."""
        rules, struck = self.weather.rules, np.ones(len(self.corners))
        if radius := rules.catastrophe_radius:
            centres = self.weather.images(centre[None])

            def distance(points: Array) -> Array:
                return np.linalg.norm(points - centres, axis=2).min(axis=0)

            beyond = distance(self.corners.mean(axis=1)) - radius
            rim = abs(beyond) < model.mesh_data.lengths.reshape(-1, 3).max(axis=1)
            struck = (beyond < 0).astype(float)
            struck[rim] = sampled_means(
                lambda at: 1.0 * (distance(at) < radius), self.corners[rim], 5
            )
        left = 1 - (1 - rules.catastrophe_survival) * struck
        return model.from_corners(np.broadcast_to(left[:, None], (model.count, len(left), 3)))

    def _focal(self, history: HistoryMarch) -> tuple[Array, csr_array, Array]:
        """The focal species' unknowns in the present era, with their bumps and their masses."""
        nodes, march = history.model.nodes, history.march
        march.control = march.control._replace(totals=_GUARD)
        focal, first = np.unique(nodes.dofs[0], return_index=True)
        return focal, self.bumps[history.era][first], nodes.shares[focal]

    def path(self, run: int) -> Path:
        """May raise `Stopped`."""
        history, rules = HistoryMarch(self.equations, self.eras, 1.0, self.past), self.weather.rules
        focal, bumps, shares = self._focal(history)
        times, centres = self.weather.catastrophes(run, self.saves[-1])
        stops, strikes = self._stops(times), dict(zip(times.tolist(), centres, strict=True))
        rises = np.diff(self.weather.integrals(run, stops), axis=0)
        totals = [history.march.state[focal] @ shares]
        for end, rise in zip(stops[1:].tolist(), rises, strict=True):
            era = history.era
            if rules.noise:
                history.march.history.levels[:, focal] *= np.exp(bumps @ rise)
            if self.degradation:
                factor = np.exp(min(rules.degradation * end, _MOST_DEGRADED))
                history.model.nodes.coefficients[:] = self.degradation[era].at(factor)
            history.reach(end)
            if history.era != era:
                focal, bumps, shares = self._focal(history)
            if end in strikes:
                now = history.march.history
                now.levels[:, focal] *= self._survivors(history.model, strikes[end])[focal]
                now.times[1:], now.proposal[0] = np.nan, self.step / 4
            totals.append(history.march.state[focal] @ shares)
        saved = np.searchsorted(stops, self.saves)
        return Path(np.array(totals)[saved], np.minimum.accumulate(totals)[saved])
