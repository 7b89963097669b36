"""Cutting time into pieces, on each of which every coefficient is nearly a polynomial.

Averaging a model over a mesh costs more than a step. So it is done only at a few Chebyshev points
of each piece, and interpolated between them. Interval arithmetic shows what could hide between
the samples, so a season is found however short it is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.series import slack
from fem_reserves.solvers.changing.signals import Signal, Signals

_DEGREES = (0, 1, 2, 4, 8)
_SAMPLES = 32
_TOLERANCE = 2e-4
"""The mean error of a coefficient, as a part of its mean size. Its signs mostly cancel."""
_LOOKS, _UNSEEN = 8, 0.05
"""Steps look at a moving pattern so often in a piece, and may miss this part of it."""


class Piece(NamedTuple):
    """From `begin` to `end`, coefficients are interpolated between their values at the `times`.
    A step of `longest` cannot pass over any change."""

    begin: float
    end: float
    times: tuple[float, ...]
    longest: float

    def weights(self, time: float) -> Array:
        """Of the values at its times."""
        if (degree := len(self.times) - 1) == 0:
            return np.ones(1)
        place = min(max(2 * (time - self.begin) / (self.end - self.begin) - 1, -1.0), 1.0)
        return np.asarray(np.cos(np.arange(degree + 1) * np.arccos(place)) @ _inverse(degree))

    def of_highest_degree(self) -> "Piece":
        """Unless nothing changes in it."""
        if len(self.times) == 1:
            return self
        inner = (self.begin + (self.end - self.begin) * _points(_DEGREES[-1]))[:-1].tolist()
        return self._replace(times=(*inner, self.times[-1]))

    def within(self, time: float) -> float:
        """A time at its end has the value from before any jump there."""
        return min(max(time, self.begin), before(self.end))


def before(time: float) -> float:
    return time - 100 * slack(time) if time < np.inf else time


def _points(degree: int) -> Array:
    """Chebyshev's, from 0 to 1."""
    return np.asarray((1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2)


@cache
def _inverse(degree: int) -> Array:
    return np.linalg.inv(chebvander(2 * _points(degree) - 1, degree))


_EDGES = np.linspace(0, 1, _SAMPLES + 1)
_MIDDLES = _EDGES[1:] - 0.5 / _SAMPLES


class _Look(NamedTuple):
    """At a stretch of time: the integral of each signal's size, and of its error at each degree."""

    begin: float
    end: float
    sizes: Array
    errors: Array


def _look(signals: Signals, begin: float, end: float) -> _Look:
    found = [_errors(signals, one, begin, max(before(end), begin)) for one in signals.all]
    found = (end - begin) * np.reshape(found, (-1, 1 + len(_DEGREES)))
    return _Look(begin, end, found[:, 0], found[:, 1:])


def _errors(signals: Signals, signal: Signal, begin: float, end: float) -> list[float]:
    """Its mean size, and then its mean errors."""

    def times(parts: Array) -> Array:
        return begin + (end - begin) * parts

    if signal.moving:
        edges = times(np.linspace(0, 1, _LOOKS + 1))
        seen, (least, most, *_) = (
            signals.at(signal, edges),
            signals.over(signal, edges[:-1], edges[1:]),
        )
        hidden = np.fmax(
            most - np.maximum(seen[:-1], seen[1:]), np.minimum(seen[:-1], seen[1:]) - least
        )
        hidden = np.where(np.isfinite(hidden), hidden, 0.0).mean() * _TOLERANCE / _UNSEEN
        return [abs(seen - np.median(seen)).mean(), *[hidden] * len(_DEGREES)]
    values = signals.at(signal, times(np.append(_MIDDLES, _points(_DEGREES[-1]))))
    values, known = values[:_SAMPLES], values[_SAMPLES:]
    doubt = signals.over(signal, times(_EDGES[:-1]), times(_EDGES[1:])).doubt
    doubt = np.where(np.isfinite(doubt), doubt, abs(values).max()).mean()
    errors = [abs(values - known[0]).mean()]
    for degree in _DEGREES[1:]:
        weights = chebvander(2 * _MIDDLES - 1, degree) @ _inverse(degree)
        errors.append(abs(values - weights @ known[:: _DEGREES[-1] // degree]).mean())
    return [abs(values).mean(), *(doubt + np.array(errors))]


def pieces_between(signals: Signals, begin: float, end: float, jumps: bool) -> list[Piece]:
    """For a stretch with no knot inside it. Something `jumps` at its end, or not."""
    looks = [_look(signals, begin, end)]
    while True:
        allowed = _TOLERANCE * np.sum([one.sizes for one in looks], axis=0) + 1e-300
        excess = np.array([one.errors[:, -1] / allowed for one in looks])
        short = [one.end - one.begin < 1e4 * slack(one.end) for one in looks]
        excess[short] = 0.0
        if not (failing := excess.sum(axis=0) > 1).any():
            break
        key = signals.all[failing.argmax()].key
        limits.require(
            len(looks),
            limits.PIECES,
            f"pieces of time are needed to follow {key}",
            "If it repeats, set time.period. Otherwise smooth it, or shorten the run.",
        )
        worst = excess[:, failing].max(axis=1)
        halved = []
        for one, own in zip(looks, worst, strict=True):
            middle = (one.begin + one.end) / 2
            spans = (one.begin, middle), (middle, one.end)
            halved += [_look(signals, *x) for x in spans] if own > worst.max() / 4 else [one]
        looks = halved
    moves, pieces = any(one.moving for one in signals.all), []
    for one in looks:
        length = one.end - one.begin
        # A lower degree errs with one sign, so it must err much less.
        enough = one.errors <= (one.errors[:, -1] + allowed * length / (end - begin) / 10)[:, None]
        degree = _DEGREES[enough.all(axis=0).argmax()]
        degree = degree and max(degree, signals.least_degree)
        times = (one.begin + length * _points(degree)).tolist()
        if degree:
            times[-1] = before(end) if jumps and one.end == end else one.end
        longest = length / max(_LOOKS * moves, degree) if degree > 1 or moves else np.inf
        pieces.append(Piece(one.begin, one.end, tuple(times), longest))
    return pieces


class Interpolant:
    """An array through a piece, from its values at the piece's times. Only the `rows` of it differ
    between them. An entry that has one sign at all those times keeps it."""

    def __init__(self, piece: Piece, values: list[Array]) -> None:
        self._piece, self.first = piece, values[0]
        differs = np.zeros(len(self.first), dtype=bool)
        for other in values[1:]:
            differs |= (other != self.first).any(axis=tuple(range(1, other.ndim)))
        self.rows = np.flatnonzero(differs)
        stack = np.array([one[self.rows] for one in values]).reshape(len(values), -1)
        least, most = stack.min(axis=0), stack.max(axis=0)
        self._floor = np.where(least >= 0, least / 1000, -np.inf)
        self._stack, self._ceiling = stack, np.where(most <= 0, most / 1000, np.inf)

    @property
    def nbytes(self) -> int:
        return int(self.first.nbytes + self._stack.nbytes + 2 * self._floor.nbytes)

    def update(self, out: Array, time: float) -> None:
        """Write the rows that change."""
        if len(self.rows):
            found = self._piece.weights(time) @ self._stack
            if len(self._stack) > 2:
                np.minimum(np.maximum(found, self._floor, out=found), self._ceiling, out=found)
            out[self.rows] = found.reshape(-1, *out.shape[1:])

    def at(self, time: float) -> Array:
        self.update(found := self.first.copy() if len(self.rows) else self.first, time)
        return found
