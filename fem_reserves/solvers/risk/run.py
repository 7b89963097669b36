"""One run of the whole model under disturbances.

Noise enters as an integrating factor: before each step, the focal species of every past level is
multiplied by exp ∫η dt over that step. That is exact for the noise alone, and keeps densities
positive. Steps land on each catastrophe, and start afresh after it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.arrays import Array
from fem_reserves.geometry.raster import sampled_means
from fem_reserves.model.reaction import Reaction
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import own_means
from fem_reserves.solvers.fem.coefficients import Kinetics, Laws, MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.march import March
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
    def of(cls, posed: MeshedProblem, rate: float) -> Self:
        problem, model, found = posed.problem, posed.model, []
        mesh, cells = problem.mesh, model.nodes.cells.ravel()
        factors = np.exp(np.linspace(0, min(rate * problem.time.end, _MOST_DEGRADED), _KNOTS))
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
    """One design on one mesh. It holds no machine code, so it can be sent to a cluster."""

    equations: tuple[MeshCoefficients, Kinetics, Laws, Array]
    points: Array
    corners: Array
    bumps: csr_array
    weather: Weather
    degradation: Degradation | None
    saves: Array
    step: float

    @classmethod
    def of(cls, problem: Problem, weather: Weather, step: float) -> Self:
        posed, rate = MeshedProblem(problem), weather.rules.degradation
        model = posed.model
        return cls(
            equations=(model.mesh_data, model.kinetics, model.laws, model.region),
            points=posed.points,
            corners=posed.problem.mesh.corners,
            bumps=weather.bumps(posed.points),
            weather=weather,
            degradation=Degradation.of(posed, rate) if rate else None,
            saves=problem.save_times(),
            step=step,
        )

    def _stops(self, catastrophes: Array) -> Array:
        counts = np.ceil(np.diff(self.saves) / self.step * (1 - 1e-9)).astype(int)
        spans = zip(self.saves, self.saves[1:], counts, strict=False)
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

    def path(self, run: int) -> Path:
        """May raise `Stopped`."""
        model, rules = DiscreteProblem(*self.equations), self.weather.rules
        march, nodes = March(model, 1.0, self.points), model.nodes
        march.control = march.control._replace(totals=_GUARD)
        focal, first = np.unique(nodes.dofs[0], return_index=True)
        bumps, shares, now = self.bumps[first], nodes.shares[focal], march.history
        times, centres = self.weather.catastrophes(run, self.saves[-1])
        stops, strikes = self._stops(times), dict(zip(times.tolist(), centres, strict=True))
        rises = np.diff(self.weather.integrals(run, stops), axis=0)
        totals = [march.state[focal] @ shares]
        for end, rise in zip(stops[1:].tolist(), rises, strict=True):
            if rules.noise:
                now.levels[:, focal] *= np.exp(bumps @ rise)
            if self.degradation:
                factor = np.exp(min(rules.degradation * end, _MOST_DEGRADED))
                nodes.coefficients[:] = self.degradation.at(factor)
            march.reach(end)
            if end in strikes:
                now.levels[:, focal] *= self._survivors(model, strikes[end])[focal]
                now.times[1:], now.proposal[0] = np.nan, self.step / 4
            totals.append(march.state[focal] @ shares)
        saved = np.searchsorted(stops, self.saves)
        return Path(np.array(totals)[saved], np.minimum.accumulate(totals)[saved])
