"""Picking and comparing rows of a list of designs."""

import numpy as np
import scipy

from fem_reserves.runtime.arrays import Array


def spread_rows(count: int, size: int) -> Array:
    """Up to `size` rows, evenly spread."""
    return np.unique(np.linspace(0, count - 1, size).round().astype(int))


def sample_of(designs: Array, size: int = 24) -> Array:
    """The designs on which a fast method is checked before it is used for all."""
    return designs[spread_rows(len(designs), size)]


def top(merit: Array, count: int) -> Array:
    """The rows with the largest merit, best first, and the earliest first among equals."""
    merit = np.nan_to_num(merit, nan=-np.inf)
    place = max(len(merit) - count, 0)
    rows = np.flatnonzero(merit >= np.partition(merit, place)[place])
    return rows[np.argsort(-merit[rows], kind="stable")[:count]]


def spread_of(values: Array) -> float:
    """The range of the values that are known."""
    known = values[np.isfinite(values)]
    return float(np.ptp(known)) if len(known) else 0.0


def rank_correlation(score: Array, outcome: Array, noise: float = 0.0) -> float:
    """Spearman's, or NaN if the score is constant or the outcome varies by no more than noise."""
    known = np.isfinite(score) & np.isfinite(outcome)
    if known.sum() < 3 or np.ptp(score[known]) == 0 or np.ptp(outcome[known]) <= noise:
        return np.nan
    return float(scipy.stats.spearmanr(score[known], outcome[known]).statistic)
