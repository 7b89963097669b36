"""Choosing among designs whose values are known in each sample, and what more knowledge is worth.

Errors are the half-widths of 95% intervals, by the jackknife over independent sets of samples.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from fem_reserves.design.plan import Measured
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.sampling import REPLICATES

_STUDENT = 2.365
"""For REPLICATES − 1 degrees of freedom."""
_TIE = 1e-4
_DEGREE = 3
_EXPLAINED = 0.1


def sampled(statistic: Callable[[Array], float], count: int) -> Measured:
    """`statistic` takes a mask of the samples."""
    sets = np.arange(count) % REPLICATES
    others = np.array([statistic(sets != k) for k in range(REPLICATES)])
    error = _STUDENT * np.sqrt((REPLICATES - 1) * others.var())
    return Measured(float(statistic(sets >= 0)), float(error))


def regrets(values: Array) -> Array:
    """What each design forgoes against each sample's best. `values` is (designs, samples)."""
    return np.asarray(values.max(axis=0) - values)


def is_best(values: Array) -> Array:
    """Mirror images differ by the mesh alone, so several designs may be best at once."""
    return np.asarray(regrets(values) <= _TIE * abs(values.max(axis=0)))


def losses(values: Array, criterion: Literal["mean", "regret"]) -> Array:
    return regrets(values).mean(axis=1) if criterion == "mean" else regrets(values).max(axis=1)


def _predicted(rows: Array, part: Array) -> Array:
    """Each row as a cubic in one key. Each set of samples is predicted by the fit to the other
    sets, so that chance does not flatter it."""
    sets, powers = np.arange(len(part)) % REPLICATES, np.vander(part, _DEGREE + 1)
    found = np.empty(rows.shape)
    for own in (sets == k for k in range(REPLICATES)):
        found[:, own] = (powers[own] @ np.linalg.lstsq(powers[~own], rows[:, ~own].T)[0]).T
    return found


def worth_of_knowing(values: Array, parts: Array, key: int) -> Measured:
    """What choosing after one key is known adds to the best mean value. With several keys, the
    choice goes by each design's regret as predicted from this one."""
    regret, count = regrets(values), values.shape[1]
    left = np.zeros(count)
    if parts.shape[1] > 1:
        left = regret[_predicted(regret, parts[:, key]).argmin(axis=0), np.arange(count)]
    found = sampled(lambda kept: regret[:, kept].mean(axis=1).min() - left[kept].mean(), count)
    return found._replace(value=max(found.value, 0.0))


def most_decisive(values: Array, parts: Array) -> int | None:
    """The key that best predicts which designs are best, however little they differ. None if no
    key explains much of that."""
    best = is_best(values).astype(float)
    misfits = [((best - _predicted(best, part)) ** 2).mean() for part in parts.T]
    explains = min(misfits) < (1 - _EXPLAINED) * best.var(axis=1).mean()
    return int(np.argmin(misfits)) if explains else None
