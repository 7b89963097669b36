"""How an observation scatters about its mean.

Each law takes the logarithms of its own parameters, all of which are scales with a size of about 1
or less, and the logarithms of the means.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, expit, gammaln

from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.surveys import Records


class LogLikelihood(NamedTuple):
    """By record: the log probability, and its derivative by the log mean. `by_own` is the
    derivative of the sum by the law's parameters."""

    log: Array
    score: Array
    by_own: Array


class Counts:
    """Negative binomial, with the variance μ + (c μ)²."""

    names = ("overdispersion",)

    def __init__(self, observed: Array) -> None:
        self._y = observed
        self._distinct, self._kind = np.unique(observed, return_inverse=True)
        self._times = np.bincount(self._kind)

    def terms(self, own: Array, log_mean: Array) -> LogLikelihood:
        y, distinct, k = self._y, self._distinct, np.exp(-2 * own[0])
        odds = log_mean + 2 * own[0]
        ratio = np.exp(odds)
        excess, ways = np.log1p(ratio), -np.log(distinct + k) - betaln(k, distinct + 1)
        score = y - (y + k) * (ratio / (1 + ratio))
        by_k = self._times @ (digamma(distinct + k) - digamma(k)) - excess.sum()
        by_own = np.array([2 * (score.sum() - k * by_k)])
        return LogLikelihood(ways[self._kind] + y * odds - (y + k) * excess, score, by_own)

    def information(self, own: Array, log_mean: Array) -> Array:
        """About the log mean, in each record."""
        part = expit(log_mean + 2 * own[0])
        return np.asarray((self._y + np.exp(-2 * own[0])) * part * (1 - part))

    def draw(self, own: Array, log_mean: Array, rng: np.random.Generator) -> Array:
        k = np.exp(-2 * own[0])
        mean = rng.gamma(k, np.exp(log_mean) / k)
        return rng.poisson(np.minimum(mean, 1e15)).astype(float)  # NumPy can draw no more.


class Densities:
    """0 with the probability exp(−μ/m), and otherwise gamma with the coefficient of variation c,
    so that the mean is μ. The density m, at which animals are often missed, is in units of the
    `typical` one."""

    names = ("variation", "detection")

    def __init__(self, observed: Array, typical: float) -> None:
        self._found, self._log_typical = observed > 0, np.log(typical)
        self._log_y = np.log(np.where(self._found, observed, 1.0))

    def _detection(self, own: Array, log_mean: Array) -> tuple[Array, Array, Array]:
        """μ/m, the probability of finding any, and its elasticity."""
        rate = np.exp(log_mean - own[1] - self._log_typical)
        chance = -np.expm1(-rate)
        return rate, chance, rate * np.exp(-rate) / chance

    def terms(self, own: Array, log_mean: Array) -> LogLikelihood:
        (rate, chance, q), k, found = (
            self._detection(own, log_mean),
            np.exp(-2 * own[0]),
            self._found,
        )
        log_ratio = self._log_y - log_mean + np.log(chance)
        excess = np.expm1(log_ratio)
        shape = log_ratio - excess + np.log(k)
        log = np.log(chance) + k * (shape - 1) - gammaln(k) - self._log_y
        by_rate = np.where(found, q * (1 - k * excess), -rate)
        by_own = np.array([-2 * k * (shape - digamma(k))[found].sum(), -by_rate.sum()])
        return LogLikelihood(
            np.where(found, log, -rate), by_rate + np.where(found, k * excess, 0), by_own
        )

    def information(self, own: Array, log_mean: Array) -> Array:
        rate, chance, q = self._detection(own, log_mean)
        return np.asarray(chance * (rate * q + q**2 + np.exp(-2 * own[0]) * (1 - q) ** 2))

    def draw(self, own: Array, log_mean: Array, rng: np.random.Generator) -> Array:
        chance, k = self._detection(own, log_mean)[1], np.exp(-2 * own[0])
        return (rng.random(len(chance)) < chance) * rng.gamma(k, np.exp(log_mean) / chance / k)


class Observations:
    """Some of the records, each under the law of its table. Every table has its own parameters.
    The methods take log densities, and give a value for each of the `rows`."""

    def __init__(self, records: Records, rows: Array) -> None:
        self.rows, self.names = rows, list[str]()
        self._log_exposure = np.log(records.exposure[rows])
        self._tables: list[tuple[Counts | Densities, slice, slice]] = []
        ends = np.searchsorted(records.table[rows], np.arange(len(records.counted) + 1))
        for k, counted in enumerate(records.counted):
            part, first = slice(ends[k], ends[k + 1]), len(self.names)
            observed = records.observed[rows[part]]
            typical = records.mean_density[records.species[records.table == k][0]]
            law = Counts(observed) if counted else Densities(observed, typical)
            self.names += [f"{name} of surveys[{k}]" for name in law.names]
            self._tables.append((law, slice(first, len(self.names)), part))

    def terms(self, own: Array, log_density: Array) -> LogLikelihood:
        log_mean = log_density + self._log_exposure
        each = [law.terms(own[at], log_mean[part]) for law, at, part in self._tables]
        return (
            each[0]
            if len(each) == 1
            else LogLikelihood(*map(np.concatenate, zip(*each, strict=True)))
        )

    def information(self, own: Array, log_density: Array) -> Array:
        log_mean = log_density + self._log_exposure
        return np.hstack([law.information(own[at], log_mean[k]) for law, at, k in self._tables])

    def draw(self, own: Array, log_density: Array, rng: np.random.Generator) -> Array:
        log_mean = log_density + self._log_exposure
        return np.hstack([law.draw(own[at], log_mean[k], rng) for law, at, k in self._tables])
