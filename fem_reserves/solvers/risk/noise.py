"""The random disturbances of one run, as functions of place and time.

They depend on the seed, the run's number and the habitat alone, so any mesh and any steps meet the
same ones.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy.signal import lfilter
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.prepared import prepared
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.chance import DisturbanceSection

_SPACING, _REACH = 0.75, 3.0
"""Of the bumps that make up the field, in units of ℓ. The covariance is then right to 0.001."""
_TICKS = 4
"""The noise is drawn exactly this many times in each τ, and is smooth in between."""


class Catastrophes(NamedTuple):
    times: Array
    centres: Array


@dataclass(frozen=True, eq=False)
class Weather:
    """The noise is a sum of Gaussian bumps of width ℓ/√2 on a lattice of `sites`, whose heights
    are independent Ornstein–Uhlenbeck processes. That has the covariance exp(−|Δx|²/(2ℓ²))."""

    rules: DisturbanceSection
    habitat: Shape
    period: float | None
    sites: Array

    @classmethod
    def of(
        cls, rules: DisturbanceSection, habitat: Shape, period: float | None, end: float
    ) -> Self:
        length, (low, high) = rules.noise_length, np.reshape(habitat.bounds, (2, 2))
        limits.require(
            rules.catastrophe_rate * end, 10**6, "catastrophes in a run", "Lower their rate."
        )
        if not rules.noise:
            return cls(rules, habitat, period, np.zeros((1, 2)))
        margin = 0.0 if period or not length else _REACH * length
        counts = np.ceil((high - low + 2 * margin) / (_SPACING * (length or np.inf))).clip(1)
        draws = counts.prod() * _TICKS * end / rules.noise_time
        remedy = "Raise disturbance.noise_length or noise_time, or lower time.end."
        limits.require(draws, limits.NOISE_DRAWS, "random numbers for the noise of a run", remedy)
        sites = np.indices(counts.astype(int)).reshape(2, -1).T + 0.5
        return cls(
            rules, habitat, period, low - margin + sites * (high - low + 2 * margin) / counts
        )

    def _random(self, run: int, stream: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64([self.rules.seed, run, stream]))

    def images(self, points: Array) -> Array:
        """Points with their copies across a periodic boundary, as (copies, n, 2)."""
        shifts = (
            (np.indices((3, 3)).reshape(2, -1).T - 1) * self.period if self.period else [(0, 0)]
        )
        return points + np.reshape(shifts, (-1, 1, 2))

    def bumps(self, points: Array) -> csr_array:
        """What turns the heights into the noise at these points."""
        length = self.rules.noise_length
        if not (length and self.rules.noise):
            return csr_array(np.full((len(points), 1), self.rules.noise))
        sites = KDTree(self.images(self.sites).reshape(-1, 2))
        near = KDTree(points).sparse_distance_matrix(sites, _REACH * length, output_type="ndarray")
        places = near["i"], near["j"] % len(self.sites)
        bumps = csr_array(
            (np.exp(-((near["v"] / length) ** 2)), places), (len(points), len(self.sites))
        )
        return csr_array(
            bumps.multiply(self.rules.noise / np.sqrt((bumps**2).sum(axis=1))[:, None])
        )

    def integrals(self, run: int, times: Array) -> Array:
        """Each height's integral from 0, as (times, sites). A height and its integral over a tick
        are drawn from their joint law, and a cubic through both fills the tick."""
        tau, h = self.rules.noise_time, 1 / _TICKS
        if not self.rules.noise:
            return np.zeros((len(times), 1))
        ticks, decay = int(times[-1] / (tau * h)) + 2, np.exp(-h)
        draws = self._random(run, 0).standard_normal((ticks, 2, len(self.sites)))
        draws[1:, 0] *= np.sqrt(1 - decay**2)
        heights = lfilter([1.0], [1.0, -decay], draws[:, 0], axis=0)
        pull = np.tanh(h / 2)
        pieces = pull * (heights[:-1] + heights[1:]) + np.sqrt(2 * h - 4 * pull) * draws[1:, 1]
        sums = np.vstack([np.zeros(len(self.sites)), np.cumsum(pieces, axis=0)])
        k = (times / (tau * h)).astype(int)
        s = (times / (tau * h) - k)[:, None]
        slopes = h * s * (1 - s) * ((1 - s) * heights[k] - s * heights[k + 1])
        return np.asarray(tau * (sums[k] + s**2 * (3 - 2 * s) * pieces[k] + slopes))

    def catastrophes(self, run: int, end: float) -> Catastrophes:
        clock, dice, times = self._random(run, 1), self._random(run, 2), [0.0]
        while self.rules.catastrophe_rate and times[-1] < end:
            times.append(times[-1] + clock.exponential(1 / self.rules.catastrophe_rate))
        centres, (low, high) = np.empty((0, 2)), np.reshape(self.habitat.bounds, (2, 2))
        while len(centres) < len(times[1:-1]):
            points = dice.uniform(low, high, (64, 2))
            centres = np.vstack(
                [centres, points[shapely.contains_xy(prepared(self.habitat), *points.T)]]
            )
        return Catastrophes(np.array(times[1:-1]), centres[: len(times[1:-1])])
