"""The posterior density of the keys, the scatter and the random factors, and its gradient.

A position has the probits of the keys' parts of their ranges, the logarithms of the scales, and the
whitened factors. The scales are the groups' spreads and then the laws' parameters. Each has a
half-normal prior of scale 1. The keys and the scales together are the `leading` coordinates.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import diags_array
from scipy.special import ndtr, ndtri

from fem_reserves.inference.factors import Levels, Whitening
from fem_reserves.inference.laws import Observations
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.surveys import Records

_FIRST_SCALE = 0.6


class Response(Protocol):
    def __call__(self, parts: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The log density at every record, and what turns a gradient by those into one by the
        parts."""


class Linear(NamedTuple):
    """`slopes` is (keys, records)."""

    offset: Array
    slopes: Array

    def __call__(self, parts: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self.offset + parts @ self.slopes, self.slopes.__matmul__


class LogPosterior(NamedTuple):
    """`factors` are the logarithms of the levels' factors."""

    log: float
    gradient: Array
    factors: Array


class Posterior:
    """Given the records at `rows`. A level that none of them has keeps its prior."""

    def __init__(self, records: Records, rows: Array, keys: int, response: Response) -> None:
        self.records, self.rows, self.keys, self.response = records, rows, keys, response
        self.levels, self.observations = Levels(records), Observations(records, rows)
        self.scales = [f"spread of {g.name}" for g in records.groups] + self.observations.names
        self.leading = keys + len(self.scales)
        self.size = self.leading + len(self.levels)
        self.laws = slice(keys + len(records.groups), self.leading)
        self._members = self.levels.of_records[rows]
        self._sums = self._members.T.tocsr()
        observed = (records.observed / records.exposure)[rows]
        start = np.log((observed + records.mean_density[records.species[rows]]) / 2)
        self._linearise(self.start(np.full(keys, 0.5)), start)

    def start(self, parts: Array) -> Array:
        scales = np.full(len(self.scales), np.log(_FIRST_SCALE))
        return np.concatenate([ndtri(parts), scales, np.zeros(len(self.levels))])

    def parts(self, positions: Array) -> Array:
        return np.asarray(ndtr(positions[..., : self.keys]))

    def _linearise(self, position: Array, log_density: Array) -> None:
        """Take the records for normal observations, as they are about these densities."""
        own = position[self.laws]
        self._about, self._weights = log_density, self.observations.information(own, log_density)
        self._targets = (
            self._weights * log_density + self.observations.terms(own, log_density).score
        )
        information = self._sums @ diags_array(self._weights) @ self._members
        self._whitening = Whitening(information.tocsr(), self.levels.largest)

    def centred(self, leading: Array) -> Self:
        """The same posterior, whitened about the likeliest factors for these coordinates."""
        other, position = copy(self), self.padded(leading)
        model = self.response(self.parts(position))[0][self.rows]
        for _ in range(25):
            change = model + self._members @ other.at(position).factors - other._about
            other._linearise(position, other._about + np.clip(change, -1, 1))
            if abs(change).max() < 0.01:
                break
        return other

    def padded(self, leading: Array) -> Array:
        return np.concatenate([leading[: self.leading], np.zeros(len(self.levels))])

    @np.errstate(all="ignore")  # A sampler's trial steps may go anywhere.
    def at(self, position: Array, log_density: Array | None = None) -> LogPosterior:
        """`log_density` takes the place of the response, and then the gradient is incomplete."""
        keys, group = self.keys, self.levels.group
        probits, log_scales = position[:keys], position[keys : self.leading]
        parts = ndtr(probits)
        model, back = self.response(parts) if log_density is None else (log_density, None)
        squares = np.exp(2 * log_scales)
        own, precision = model[self.rows], 1 / squares[group]
        pull = self._sums @ (self._targets - self._weights * own)
        b, log_jacobian, unwhiten = self._whitening(precision, pull, position[self.leading :])
        terms = self.observations.terms(position[self.laws], own + self._members @ b)
        pressure = precision * b
        prior = (log_scales - squares / 2).sum() - probits @ probits / 2
        log = terms.log.sum() + prior - b @ pressure / 2 - log_scales[group].sum() + log_jacobian

        by_precision, by_pull, by_z = unwhiten(self._sums @ terms.score - pressure)
        by_model = np.zeros(len(model))
        by_model[self.rows] = terms.score - self._weights * (self._members @ by_pull)
        by_parts = back(by_model) if back else 0
        by_keys = by_parts * np.exp(-(probits**2) / 2) / np.sqrt(2 * np.pi) - probits
        by_spreads = b * pressure - 1 - 2 * precision * by_precision
        by_scales = 1 - squares + np.bincount(group, by_spreads, len(squares))
        gradient = np.concatenate([by_keys, by_scales, by_z])
        gradient[self.laws] += terms.by_own
        if not np.isfinite(log + gradient.sum()):
            return LogPosterior(-np.inf, np.zeros(self.size), b)
        return LogPosterior(float(log), gradient, b)

    def marginal(self, leading: Array) -> tuple[float, Array]:
        """Minus the log density at z = 0, which is Laplace's approximation, and its gradient."""
        log, gradient, _ = self.at(self.padded(leading))
        return min(-log, 1e100), -gradient[: self.leading]

    def summit(self, start: Array) -> tuple[float, Array]:
        """The height and the leading coordinates of the nearest mode."""
        other, leading = self, start[: self.leading]
        for _ in range(3):
            other, bounds = other.centred(leading), [(-12, 12)] * self.leading
            found = minimize(other.marginal, leading, jac=True, bounds=bounds, tol=1e-7)
            leading = found.x
        return -found.fun, leading
