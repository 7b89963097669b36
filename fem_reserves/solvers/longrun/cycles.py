"""Whether the record of a march repeats itself, and its means."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.solution import NO_POPULATION

_PERIODS = 3
"""The fewest that must agree."""
_MOST_PEAKS = 4
"""In one period."""


class Cycle(NamedTuple):
    """`means` and their `errors` follow the record's columns, without the time."""

    period: float
    means: Array
    errors: Array


def between(record: Array, start: float, end: float) -> Array:
    """The rows in a span of time, with one interpolated at each end."""
    times = record[:, 0]
    first, last = ([np.interp(time, times, column) for column in record.T] for time in (start, end))
    return np.vstack([first, record[(times > start) & (times < end)], last])


def means_of(rows: Array) -> Array:
    return np.trapezoid(rows[:, 1:], rows[:, 0], axis=0) / (rows[-1, 0] - rows[0, 0])


def _resampled(record: Array) -> Array:
    """Its later half, with points of a cubic spline within each step. A step of fourth order may
    be an eighth of a period, which is too long for straight lines."""
    late = record[max(np.searchsorted(record[:, 0], record[-1, 0] / 2) - 3, 0) :]
    times = np.interp(np.arange(4 * len(late) - 3) / 4, np.arange(len(late)), late[:, 0])
    known = np.isfinite(late).all(axis=0)
    found = np.full((len(times), late.shape[1]), np.nan)
    found[:, known] = scipy.interpolate.CubicSpline(late[:, 0], late[:, known])(times)
    return found


def find_cycle(record: Array, tolerance: float, names: Names) -> Cycle | None:
    """A cycle, if all periods in the later half of the record agree to within `tolerance` in
    their length, in their means, and in the size of their swings. They are timed by the focal
    species, unless another swings far more."""
    late = names.totals_of(record[record[:, 0] >= record[-1, 0] / 2, 1:])
    if (np.diff(np.diff(late, axis=0) > 0, axis=0).sum(axis=0) < 2 * _PERIODS).all():
        return None  # No total has turned often enough.
    recent = between(_resampled(record), record[-1, 0] / 2, record[-1, 0])
    times, totals = recent[:, 0], names.totals_of(recent[:, 1:])
    centres = names.totals_of(means_of(recent))
    swings = (
        np.ptp(totals, axis=0)
        / (centres + 1e-300)
        * (centres > NO_POPULATION * names.totals_of(record[:, 1:]).max(axis=0))
    )
    clock = int(np.argmax(swings >= 0.1 * swings.max()))
    total, centre = totals[:, clock], centres[clock]
    rising = np.flatnonzero((total[:-1] < centre) & (total[1:] >= centre))
    if len(rising) <= _PERIODS or np.ptp(total) < 1e-6 * centre:
        return None
    part = (centre - total[rising]) / np.diff(total)[rising]
    crossings = times[rising] + part * np.diff(times)[rising]
    beats = np.column_stack([np.diff(crossings), np.maximum.reduceat(total - centre, rising)[:-1]])
    marks = crossings[:: -_peaks(beats, tolerance)][::-1]
    periods = np.diff(marks)
    if len(periods) < _PERIODS or np.ptp(periods) > tolerance * periods[-1]:
        return None
    if times[-1] - marks[-1] > 1.5 * periods[-1]:  # It has stopped.
        return None
    recent = np.column_stack([recent, (total - centre) ** 2])
    means = np.array([means_of(between(recent, *span)) for span in pairwise(marks)])
    swings, totals = np.sqrt(means[:, -1]), names.totals_of(means[:, :-1])
    sizes = np.column_stack([swings, totals])
    if (np.ptp(sizes, axis=0) > tolerance * sizes[-1]).any():
        return None
    return Cycle(float(periods[-1]), means[-1, :-1], np.ptp(means[:, :-1], axis=0))


def _peaks(beats: Array, tolerance: float) -> int:
    """How many peaks make one period: the fewest after which their lengths and heights repeat
    about as well as after any number."""
    beats = beats / beats.max(axis=0)
    lags = range(1, min(_MOST_PEAKS, len(beats) - 1) + 1)
    misfits = np.array([abs(beats[lag:] - beats[:-lag]).max() for lag in lags])
    return 1 + int(np.argmax(misfits <= max(3 * misfits.min(), 4 * tolerance)))
