"""One run of the whole model under disturbances.

Noise enters as an integrating factor: before each step, the prey of every past level is multiplied
by exp ∫η dt over that step. That is exact for the noise alone, and keeps densities positive. Steps
land on each catastrophe, and start afresh after it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.arrays import Array
from fem_reserves.geometry.raster import sampled_means
from fem_reserves.model.growth import GrowthLaw, degraded
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.solve import Posed
from fem_reserves.solvers.longrun.terrain import Laws, Terrain, laws_of
from fem_reserves.solvers.risk.noise import Weather

_GUARD = 0.01
"""The local error in a total at which a step is cut up. Most steps stay far below it."""


class Path(NamedTuple):
    """At each save: the prey total, and the least that it has been."""

    total: Array
    least: Array


@dataclass(frozen=True, eq=False)
class Runner:
    """One design on one mesh. `laws` and `thresholds` are the prey's, outside and then inside."""

    terrain: Terrain
    fences: Laws
    region: Array
    corners: Array
    bumps: csr_array
    weather: Weather
    growth: tuple[tuple[GrowthLaw, float], ...]
    ceiling: float
    saves: Array
    step: float

    @classmethod
    def of(cls, problem: Problem, weather: Weather, step: float) -> Self:
        posed = Posed(problem)
        model, mesh = posed.model, posed.problem.mesh
        points = np.empty((len(model.nodes.mass), 2))
        points[model.nodes.cells] = mesh.corners
        return cls(
            terrain=model.terrain,
            fences=laws_of([kind.fences for kind in problem.species]),
            region=mesh.region,
            corners=mesh.corners,
            bumps=weather.bumps(points),
            weather=weather,
            growth=tuple((side.growth, side.threshold) for side in problem.prey_sides),
            ceiling=posed.ceiling,
            saves=problem.save_times(),
            step=step,
        )

    def _stops(self, catastrophes: Array) -> Array:
        counts = np.ceil(np.diff(self.saves) / self.step * (1 - 1e-9)).astype(int)
        spans = zip(self.saves, self.saves[1:], counts, strict=False)
        even = np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in spans])
        return np.union1d(np.append(even, self.saves[-1]), catastrophes)

    def _survivors(self, model: Discrete, centre: Array) -> Array:
        """The part of each node's prey that a catastrophe leaves."""
        rules, struck = self.weather.rules, np.ones(len(self.corners))
        if radius := rules.catastrophe_radius:
            centres = self.weather.images(centre[None])

            def distance(points: Array) -> Array:
                return np.linalg.norm(points - centres, axis=2).min(axis=0)

            beyond = distance(self.corners.mean(axis=1)) - radius
            rim = abs(beyond) < self.terrain.lengths.reshape(-1, 3).max(axis=1)
            struck = (beyond < 0).astype(float)
            struck[rim] = sampled_means(
                lambda at: 1.0 * (distance(at) < radius), self.corners[rim], 5
            )
        left = 1 - (1 - rules.catastrophe_survival) * struck
        return model.from_corners(np.broadcast_to(left[:, None], (model.count, len(left), 3)))

    def path(self, run: int) -> Path:
        """May raise `Stopped`."""
        model, rules = Discrete(self.terrain, self.fences, self.region, 0.0), self.weather.rules
        march, nodes = March(model, 1.0, self.ceiling), model.nodes
        march.control = march.control._replace(totals=_GUARD)
        prey, first = np.unique(nodes.dofs[0], return_index=True)
        bumps, shares, now = self.bumps[first], nodes.shares[prey], march.progress
        times, centres = self.weather.catastrophes(run, self.saves[-1])
        stops, strikes = self._stops(times), dict(zip(times.tolist(), centres, strict=True))
        rises = np.diff(self.weather.integrals(run, stops), axis=0)
        sound, totals = nodes.coefficients[:3, 0].copy(), [march.state[prey] @ shares]

        def multiply(factors: Array) -> None:
            before = march.state[prey] @ shares
            now.levels[:, prey] *= factors
            now.totals[:, 0] *= march.state[prey] @ shares / (before or 1.0)

        for end, rise in zip(stops[1:].tolist(), rises, strict=True):
            if rules.noise:
                multiply(np.exp(bumps @ rise))
            for inside, (law, threshold) in enumerate(self.growth if rules.degradation else ()):
                side, left = nodes.inside == inside, np.exp(-min(rules.degradation * end, 200))
                nodes.coefficients[:3, 0, side] = degraded(law, sound[:, side], threshold, left)
            march.reach(end)
            if end in strikes:
                multiply(self._survivors(model, strikes[end])[prey])
                now.times[1:], now.totals[1], now.proposal[0] = np.nan, 0.0, self.step / 4
            totals.append(march.state[prey] @ shares)
        saved = np.searchsorted(stops, self.saves)
        return Path(np.array(totals)[saved], np.minimum.accumulate(totals)[saved])
