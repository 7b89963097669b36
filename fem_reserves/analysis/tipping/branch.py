"""One branch of steady states, step by step, and the special points on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from fem_reserves.analysis.tipping.arclength import Curve, Station, Vector, fixed_key
from fem_reserves.analysis.tipping.family import ModelFamily
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.solvers.fem.spectrum import eigenvalues_of

Kind = Literal["fold", "hopf", "extinction", "crossing"]
_LONGEST, _SHORTEST, _MOST_STEPS = 0.12, 1e-5, 200
_STRAIGHT = 0.85
"""The least cosine of the angle by which the tangent may turn in a step."""
_RARE = 1e-3
"""Below this part of its largest total, a population is extrapolated linearly to its extinction."""
_BENT = 1.2
"""If the total is seen to fall with a higher power than this, that power is used instead."""
_MINOR = 1e-3
"""A population with less than this part of its species' total gets no point when it dies out."""
_KINK = 0.05
"""Taxis turns sharply wherever flat ground appears, so the curve has kinks of about this size."""
_SEARCHES, _SLACK = 12, 1e-5
_MODES = 3
"""Only so many eigenvalues from the right are watched. The rest are not found reliably."""


class Stop(NamedTuple):
    """A station with the rightmost `eigenvalues` of its state, of which pairs are listed twice."""

    station: Station
    eigenvalues: Array
    measures: Array

    @property
    def at(self) -> Vector:
        return self.station.at

    @property
    def unstable(self) -> int:
        return int((self.eigenvalues.real > 0).sum())


class Point(NamedTuple):
    """`row` is its place among the branch's stops. `species` dies out there, or can invade, on the
    unknowns that are marked in `where`.
    `last` is the state from which it is found again on another mesh. `eigenvalue` crosses the
    imaginary axis, with this `slope` of its real part by the progress. `error` is the search's."""

    kind: Kind
    row: int
    last: Station
    error: float
    species: int | None = None
    eigenvalue: complex = 0j
    slope: float = np.nan
    where: Array | None = None


@dataclass
class Branch:
    """`stable` is for the stretch that leads to each stop. `lost` says why it ends too soon."""

    stops: list[Stop] = field(default_factory=list)
    stable: list[bool] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    lost: str | None = None

    def add(self, stop: Stop, stable: bool) -> None:
        self.stops.append(stop)
        self.stable.append(stable)

    def forget_beside(self, progress: float) -> None:
        """Drops any last points that cannot be told from an extinction there. If the curve comes
        down upright, as in θ-logistic growth with θ > 1, it seems to fold just before the end."""
        while self.points and self.points[-1].kind in ("fold", "crossing"):
            row = self.points[-1].row
            if any(abs(stop.at.progress - progress) > 3 * _SLACK for stop in self.stops[row:]):
                break
            del self.points[-1], self.stops[row:], self.stable[row:]

    def stable_spans(self) -> list[tuple[float, float]]:
        """The least and the greatest progress of each stable part."""
        progress = np.array([stop.at.progress for stop in self.stops])
        edges = np.flatnonzero(np.diff([False, *self.stable, False])).reshape(-1, 2)
        parts = (progress[max(first - 1, 0) : last] for first, last in edges)
        return [(float(part.min()), float(part.max())) for part in parts]


class Follower:
    """Goes from a steady state in a `direction` of the progress, until that reaches 0 or 1. Where
    a species dies out, it goes on without it towards 1. If only `stable` states are wanted, it ends
    at the first fold. Going backwards, it also ends at an extinction."""

    def __init__(self, family: ModelFamily, start: Vector, direction: float, stable: bool) -> None:
        discrete = family.first
        self._family, self._start, self._direction, self._only = family, start, direction, stable
        self._curve = Curve(family, start.w)
        self._species = np.empty(family.populations.max() + 1, int)
        self._species[family.populations] = discrete.nodes.species
        self._kink = _KINK * discrete.chases
        self._most, self._slow = self._curve.totals(start.w), discrete.pace(start.w) / 10
        self.branch = Branch()

    def follow(self, bar: Any) -> Branch:
        branch, length = self.branch, _LONGEST / 2
        try:
            first = self._curve.corrected(
                self._start, fixed_key(len(self._start.w), self._direction)
            )
            if first is None:
                raise ComputationError("Newton's method does not converge at its first state.")
            branch.add(here := self._stop(first), not here.unstable)
            while not self._is_over(here):
                if len(branch.stops) > _MOST_STEPS:
                    raise ComputationError(f"It has not reached either end in {_MOST_STEPS} steps.")
                if (gone := self._dying(here.station)) is not None:
                    here = self._without(here, gone)
                    if self._direction < 0:
                        break
                    continue
                station, length = self._next(here.station, length)
                there = self._stop(station, slack=_SLACK)
                turned = here.station.tangent.progress * station.tangent.progress < 0
                if turned and self._kink and here.unstable == there.unstable:  # So it is no fold.
                    there = there._replace(station=station.turned())
                try:
                    if not self._between(here, there):
                        break
                except ComputationError:
                    # No curve joins the two, so the step has jumped to another branch.
                    length = self._curve.length(there.at.plus(here.at, -1)) / 3
                    if length < 100 * _SHORTEST:
                        raise
                    continue
                here = there
                bar.update()
        except ComputationError as error:
            branch.lost = str(error)
        return branch

    def _is_over(self, here: Stop) -> bool:
        progress, heading = here.at.progress, here.station.tangent.progress
        return (progress >= 1 and heading > 0) or (progress <= 0 and heading < 0)

    def _stop(self, station: Station, singular: bool = False, slack: float = 0.0) -> Stop:
        discrete, w = self._family.at(station.at.progress, slack), np.maximum(station.at.w, 0)
        values = np.zeros(1) if singular else eigenvalues_of(discrete, w, self._slow)
        values = np.append(values, values[values.imag > 0].conj())
        return Stop(station, values[np.argsort(-values.real, kind="stable")], discrete.measure(w))

    def _distance_to_zero(self, here: Station) -> Array:
        """How far along the tangent each population's total would reach 0."""
        totals, slopes = map(self._curve.totals, (here.at.w, here.tangent.w))
        return np.where(slopes < 0, totals / -np.minimum(slopes, -1e-300), np.inf)

    @property
    def _major(self) -> Array:
        return self._most > _MINOR * np.bincount(self._species, self._most)[self._species]

    def _dying(self, here: Station) -> int | None:
        """A population whose total is small, and about to reach 0 within the range."""
        rare = self._major & (self._curve.totals(here.at.w) < _RARE * self._most)
        to_zero = np.where(rare, self._distance_to_zero(here), np.inf)
        if not to_zero.min() < 10 * _RARE:
            return None
        # One that is squeezed by a small capacity still recovers as fast as ever.
        rates = [abs(stop.eigenvalues).min() for stop in self.branch.stops]
        if rates[-1] > max(self._slow, max(rates) / 2):
            return None
        gone = int(to_zero.argmin())
        left = self._power(gone) * to_zero[gone] * here.tangent.progress
        return gone if 0 <= here.at.progress + left < 1 - 1e-7 else None

    def _power(self, population: int) -> float:
        """The m for which its total falls like (the progress that is left)^m, from the last two
        states. The tangent reaches 0 after 1/m of that. It is 1 unless crowding still tells at very
        low densities, as in θ-logistic growth with θ < 1; an exponential decline has no end."""
        stations = [stop.station for stop in self.branch.stops[-2:]]
        before, now = (
            self._distance_to_zero(x)[population] * x.tangent.progress for x in (stations * 2)[:2]
        )
        run = stations[-1].at.progress - stations[0].at.progress
        if not run or not np.isfinite(before) or before * now <= 0:
            return 1.0
        power = run / (before - now) if abs(before) > abs(now) else np.inf
        return float(power) if power > _BENT else 1.0

    def _next(self, here: Station, length: float) -> tuple[Station, float]:
        """The next station, and the length of the step after it."""
        curve, heading = self._curve, here.tangent.progress
        to_end = ((heading > 0) - here.at.progress) / heading
        watched = self._major & (curve.totals(here.at.w) > _RARE * self._most / 100)
        to_zero = 0.95 * np.where(watched, self._distance_to_zero(here), np.inf).min()
        while length > _SHORTEST:
            step = min(length, to_zero, to_end)
            guess, across = here.at.plus(here.tangent, step), here.across
            if step == to_end:
                guess = guess._replace(progress=float(heading > 0))
                across = fixed_key(len(guess.w), np.sign(heading))
            found = curve.corrected(guess, across, here.z)
            if found and (gone := (curve.totals(found.at.w) < 0) & ~watched).any():
                curve.living = curve.living & ~gone[curve.population]
                found = curve.corrected(found.at, across, found.z)
            if found and self._continues(here, guess, found, step):
                curve.peaks = np.maximum(self._family.first.largest(found.at.w), curve.peaks)
                self._most = np.maximum(self._most, curve.totals(found.at.w))
                straight = here.across.dot(found.tangent) > (1 + 2 * _STRAIGHT) / 3
                longer = straight or length < self._kink / 1.6
                return found, min(length * (1.6 if longer else 1.0), _LONGEST)
            length = step / 2
        raise ComputationError(
            "Newton's method fails even on the shortest step. The state may be getting too steep "
            "for the mesh, or a density may be about to turn negative."
        )

    def _continues(self, here: Station, guess: Vector, found: Station, step: float) -> bool:
        """Whether a step has stayed on the same branch, and has made no density negative."""
        curve, lowest = self._curve, -self._family.first.largest(-found.at.w)
        return (
            curve.length(found.at.plus(guess, -1)) < max(0.3 * step, self._kink, 10 * _SLACK)
            and (here.across.dot(found.tangent) > _STRAIGHT or step < 1.5 * self._kink)
            and bool((lowest > -1e-5 * curve.peaks).all())
        )

    def _without(self, here: Stop, gone: int) -> Stop:
        """Records the extinction. The populations that live on that one go with it."""
        curve, last, branch = self._curve, here.station, self.branch
        to_zero, own = self._distance_to_zero(last), curve.population == gone
        curve.living = curve.living & (to_zero > 1.1 * to_zero[gone])[curve.population]
        end = last.at.plus(last.tangent, to_zero[gone])
        power = self._power(gone)
        left = power * (end.progress - last.at.progress)
        end = Vector(end.w * curve.living, last.at.progress + left)
        branch.forget_beside(end.progress)
        branch.add(self._stop(last._replace(at=end), singular=True), branch.stable[-1])
        error, species = (10 * _RARE if power == 1 else 0.5) * abs(left), int(self._species[gone])
        branch.points.append(
            Point("extinction", len(branch.stops) - 1, last, error, species, where=own)
        )
        # The state is singular there, so the next one lies a little beyond.
        beyond = end._replace(progress=min(end.progress + 1e-4, 1.0))
        station = curve.corrected(beyond, fixed_key(len(end.w)), last.z)
        if station is None:
            raise ComputationError("No state was found beyond the extinction.")
        stop = self._stop(station)
        if self._direction > 0:
            branch.add(stop, not stop.unstable)
        return stop

    def _between(self, here: Stop, there: Stop) -> bool:
        """Adds the points of a step, and its end. Whether to go on."""
        span, branch = here.station.across.dot(there.at.plus(here.at, -1)), self.branch
        found, counts = list[tuple[float, Stop, Point, int]](), (here.unstable, there.unstable)
        if here.station.tangent.progress * there.station.tangent.progress < 0:
            found.append(self._fold(here, there, span))
        for k in range(min(counts), min(max(counts), _MODES)):
            one = self._crossing(here, there, k, folded=bool(found))
            if one and all(abs(one[0] - other[0]) > 1e-3 * span for other in found):
                found.append(one)
        count, rising = here.unstable, np.sign(counts[1] - counts[0])
        for _, stop, point, size in sorted(found, key=lambda one: one[0]):
            branch.add(stop, count == 0)
            branch.points.append(point._replace(row=len(branch.stops) - 1))
            if self._only and point.kind == "fold":
                return False
            count += size * int(rising)
        branch.add(there, not there.unstable and (bool(found) or not here.unstable))
        return True

    def _root(
        self, here: Stop, there: Stop, ends: list[float], of: Callable[[Station], float]
    ) -> tuple[float, Station, float]:
        """Where a function of the state changes sign within a step, by the Illinois method: the
        length to there, the state, and what is left of the function. Each guess lies between the
        two states that bracket the point, or it could fall to another branch that crosses there."""
        states, values, scale = [here.at, there.at], list(ends), abs(ends[1] - ends[0])
        station = start = here.station
        for _ in range(_SEARCHES):
            part = values[0] / (values[0] - values[1])
            guess = states[0].plus(states[1].plus(states[0], -1), part)
            if (found := self._curve.corrected(guess, start.across, start.z)) is None:
                raise ComputationError("Newton's method fails beside a change of stability.")
            if abs(value := of(station := found)) < 1e-5 * scale:
                break
            if value * values[1] < 0:
                states[0], values[0] = states[1], values[1]
            else:
                values[0] /= 2
            states[1], values[1] = station.at, value
        return start.across.dot(station.at.plus(start.at, -1)), station, abs(value) / scale

    def _fold(self, here: Stop, there: Stop, span: float) -> tuple[float, Stop, Point, int]:
        ends = [stop.station.tangent.progress for stop in (here, there)]
        place, station, left = self._root(here, there, ends, lambda x: x.tangent.progress)
        return (
            place,
            self._stop(station, singular=True),
            Point("fold", 0, station, left**2 * span),
            1,
        )

    def _crossing(
        self, here: Stop, there: Stop, k: int, folded: bool
    ) -> tuple[float, Stop, Point, int] | None:
        """Where the k-th eigenvalue from the right crosses the imaginary axis. None if it is the
        second of a pair, or the fold's, or if it was only overlooked at one end of the step."""
        ends, stops = [stop.eigenvalues[k : k + 1] for stop in (here, there)], [here]
        if not all(map(len, ends)):
            return None
        beyond = max(np.concatenate(ends), key=lambda value: value.real)
        fewest = k == min(here.unstable, there.unstable)
        if beyond.imag < 0 or (folded and fewest and not beyond.imag):
            return None

        def real_part(station: Station) -> float:
            stops.append(self._stop(station))
            return float(stops[-1].eigenvalues[: k + 1][-1].real)

        reals = [float(end[0].real) for end in ends]
        place, station, left = self._root(here, there, reals, real_part)
        long = self._curve.length(there.at.plus(here.at, -1)) > 400 * _SHORTEST
        if left > 1e-3 and k == 0 and long and not self._kink:
            raise ComputationError("The stability changes in a jump.")
        if left > 0.02:
            return None
        value, run = stops[-1].eigenvalues[: k + 1][-1], there.at.progress - here.at.progress
        kind: Kind = "hopf" if value.imag else "crossing"
        invader = None if value.imag else self._invader(stops[-1])
        slope = (reals[1] - reals[0]) / (run or 1e-300)
        point = Point(kind, 0, station, left * abs(run), invader, complex(value), slope)
        return place, stops[-1], point, 1 + (kind == "hopf")

    def _invader(self, stop: Stop) -> int | None:
        """The species to whose empty ground the eigenvalue nearest to 0 belongs, if any."""
        discrete, w = self._family.at(stop.at.progress), np.maximum(stop.at.w, 0)
        absent = discrete.reachable & ~self._curve.living
        least = abs(stop.eigenvalues).min() + 1e-6 * self._slow
        for s in np.unique(discrete.nodes.species[absent]):
            cycle = discrete.viability.life_cycle
            among = absent & (cycle == cycle[s])[discrete.nodes.species]
            own = eigenvalues_of(discrete, w, self._slow, [among])
            if abs(own).min(initial=np.inf) < 10 * least:
                return int(s)
        return None
