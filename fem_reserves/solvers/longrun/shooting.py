"""The periodic state to which a periodic model's initial data lead.

After each period the state leaps ahead by the changes of many more, as far as they can be foreseen.
Once it is near a fixed point, the steps are frozen, and Anderson's acceleration finds that point.
It is accepted if it is stable. Otherwise the march goes on, and may repeat after several periods.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import progress
from fem_reserves.solvers.fem.eigenvalues import principal
from fem_reserves.solvers.longrun.march import March, Steps
from fem_reserves.solvers.longrun.orbits import Lap, Orbit
from fem_reserves.solvers.longrun.states import ARRIVED, Settled, distance
from fem_reserves.solvers.solution import NO_POPULATION

_LEAP, _CAREFUL_LEAP = 0.5, 0.1
"""The most by which a leap changes the logarithm of a density; and that if it could change the
fate of a population, as with an Allee effect."""
_FURTHEST = 1e5
"""In periods. It is finite, so that a total which the equations conserve is kept."""
_LEAPS = 300
_LEAST_PART = 0.1
_DEPTH, _ITERATIONS = 8, 25
_CONVERGED, _STEPS_SHARE, _HALVINGS = 0.03, 2.0, 4
"""The first two are multiples of the tolerance: the last change of Anderson's iteration, and the
error that the steps may cause."""
_MULTIPLES = 8
_RESEEDED = 1e-4


def periodic_state(march: March, steps: int) -> Settled:
    """With so many `steps`, as `March.effort` counts them. May raise `Stopped`."""
    search = _Search(Orbit(march))
    with progress("Marching, at most", steps, march.effort) as bar:
        while not (found := search.advance()):
            if march.effort >= steps and len(search.laps) > 3:
                found = search.unsettled()
                break
            bar.update(min(march.effort, steps) - bar.n)
    march.jump_to(found.state)
    return replace(found, time=march.time, periods=search.orbit.count)


class _Search:
    """`laps` has the mean measures of each period so far. No leap is over so many periods as the
    `caution` says. The `spared` species have shown that they would come back from being rare."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.discrete, self.w = orbit, orbit.discrete, orbit.march.densities
        self.leap = _CAREFUL_LEAP if self.discrete.viability.is_bistable.any() else _LEAP
        self.peaks = self.discrete.largest(np.maximum(self.w, self.discrete.initial))
        self.spared, self.caution = np.zeros(self.discrete.count, dtype=bool), _FURTHEST
        self.laps, self.ends = list[Array](), deque[Array](maxlen=2 * _MULTIPLES)
        self.last, self.next_try = 0.0 * self.w, 0.0
        self.unstable: Array | None = None

    def _apart(self, w: Array, target: Array) -> float:
        return distance(self.discrete, w, target, self.peaks)

    def advance(self) -> Settled | None:
        lap = self.orbit.lap(self.w, linearised=True)
        self.peaks = np.maximum(self.peaks, self.discrete.largest(lap.end))
        self.laps.append(lap.mean.measures)
        self.ends.append(lap.end)
        self.w = self._ahead(lap)
        near = ARRIVED * self.leap / _CAREFUL_LEAP
        tried = self.unstable is not None and self._apart(self.w, self.unstable) < 3 * near
        if self._apart(lap.start, self.w) < near and not tried and len(self.laps) >= self.next_try:
            found = _Shooting(self.orbit, lap, self.peaks).fixed_point()
            if found and self._apart(self.w, found.state) < 3 * near:
                return self._if_stable(found)
            self.next_try = 1 + 1.3 * len(self.laps)
        return self._multiple()

    @np.errstate(all="ignore")
    def _ahead(self, lap: Lap) -> Array:
        """Where the next lap starts. Growth counts wherever there are animals, and a decline only
        where there are still many."""
        discrete, species, (start, end) = self.discrete, self.discrete.nodes.species, lap[:2]
        rates = np.log(end / start)
        growing = (rates > 0) & (end > 1e-6 * discrete.largest(end)[species])
        fading = (rates < 0) & (start > 0.01 * self.peaks[species])
        fastest = max(rates[growing].max(initial=1e-300), -rates[fading].min(initial=0.0) / 2)
        reach, leap = min(self.leap / fastest, self.caution), 0.0 * end
        if self.leap == _CAREFUL_LEAP:  # A longer one could carry it back over a threshold.
            assert lap.slopes is not None
            reach = min(reach, 0.5 / principal(lap.slopes.T).max(initial=1e-300))
        if reach > 1 and len(self.laps) < _LEAPS:
            leap = self.orbit.still_to_come(lap, end - start, 1 / reach)
            own, last = (
                x * discrete.nodes.shares**0.5 / (self.peaks[species] + 1e-300)
                for x in (leap, self.last)
            )
            overshot = own @ last < -0.5 * last @ last
            self.caution = reach / 4 if overshot else min(2 * self.caution, _FURTHEST)
            self.ends.clear()
        self.last = leap
        before, now, then = (
            np.bincount(species, discrete.nodes.shares * x) for x in (start, end, end + leap)
        )
        part = discrete.largest(end) / self.peaks
        gone = (now < before) & ((part < NO_POPULATION) | ((part < 0.01) & (then < 0.3 * now)))
        return np.asarray(
            np.maximum(end + leap, _LEAST_PART * end) * ~(gone & ~self.spared)[species]
        )

    def _if_stable(self, found: Settled) -> Settled | None:
        discrete, species = self.discrete, self.discrete.nodes.species
        among = np.flatnonzero(discrete.reachable)
        (exponent,), _ = self.orbit.exponents(found.state, [among]) if len(among) else ([0j], 0)
        if not exponent.real > 0:
            return replace(found, eigenvalue=exponent)
        absent = (discrete.largest(found.state) == 0) & (discrete.largest(discrete.reachable) > 0)
        if (lost := absent & ~self.spared).any():
            self.spared |= lost
            self.w = self.w + (lost * _RESEEDED * np.where(self.peaks > 0, self.peaks, 1))[species]
            return None
        # Long leaps would damp the disturbance, so they must not outrun it.
        self.unstable, size = found.state, abs(exponent) * self.orbit.period
        self.leap = min(self.leap, _CAREFUL_LEAP)
        self.caution = 0.0 if exponent.imag else min(self.caution, self.leap / size)
        return None

    def _multiple(self) -> Settled | None:
        """A cycle of several periods, if two of it agree far better than two periods do."""
        ends, allowed = self.ends, 5 * self.orbit.march.tolerance
        for count in range(2, len(ends) // 2 + 1):
            gaps = [self._apart(ends[-k - count], ends[-k]) for k in range(1, count + 1)]
            if max(gaps) < min(allowed, self._apart(ends[-2], ends[-1]) / 300):
                before, means = np.reshape(self.laps[-2 * count :], (2, count, -1)).mean(axis=1)
                errors = 10 * abs(means - before) + allowed / 5 * abs(means)
                return Settled(
                    "cycle", ends[-1], means, errors, 0.0, period=count * self.orbit.period
                )
        return None

    def unsettled(self) -> Settled:
        """Means over the later half of the periods, uncertain by their range over its parts."""
        late = np.array(self.laps[len(self.laps) // 2 :])
        parts = [own.mean(axis=0) for own in np.array_split(late, min(4, len(late)))]
        return Settled("unsettled", self.w, late.mean(axis=0), np.ptp(parts, axis=0), 0.0)


class _Shooting:
    """From a linearised lap that is near a fixed point."""

    def __init__(self, orbit: Orbit, lap: Lap, peaks: Array) -> None:
        self._orbit, self._about, self._discrete, self._peaks = orbit, lap, orbit.discrete, peaks

    def _correction(self, change: Array) -> Array:
        """How far the fixed point is, from the start of a lap with this change."""
        return change + self._orbit.still_to_come(self._about, change, 1 / _FURTHEST)

    def fixed_point(self) -> Settled | None:
        """A slow species sums the steps' errors over many periods, so those are halved until they
        hardly move it."""
        lap, orbit, names = self._about, self._orbit, self._discrete.names
        for _ in range(_HALVINGS):
            if (found := self._accelerated(lap)) is None:
                return None
            lap, measure = (
                orbit.lap(found.start, _halved(found.steps), True),
                orbit.march.operator.measure,
            )
            moved = self._correction(lap.end - found.start) / (found.start + 1e-300)
            means, state = found.mean.measures, lap.mean.state
            errors = abs(measure(state * (1 + moved.clip(-1, 1))) - measure(state))
            errors = 1.5 * (errors + abs(lap.mean.measures - means))
            if (
                names.totals_of(errors)
                <= _STEPS_SHARE * orbit.march.tolerance * names.totals_of(means)
            ).all():
                break
        return Settled("cycle", lap.start, means, errors, 0.0, period=orbit.period, mean=state)

    def _accelerated(self, lap: Lap) -> Lap | None:
        discrete, steps = self._discrete, lap.steps
        scales = discrete.largest(np.maximum(lap.start, lap.end))[discrete.nodes.species]
        weights = np.sqrt(discrete.nodes.shares) / (scales + 1e-300)
        states, changes = deque[Array](maxlen=_DEPTH), deque[Array](maxlen=_DEPTH)
        for _ in range(_ITERATIONS):
            states.append(lap.start)
            changes.append(change := self._correction(lap.end - lap.start) * (scales > 0))
            w = lap.start + change
            if len(states) > 1:
                moves, differences = np.diff(states, axis=0), np.diff(changes, axis=0)
                parts = np.linalg.lstsq((differences * weights).T, change * weights, 1e-8)[0]
                w = w - parts @ (moves + differences)
            w = np.maximum(w, _LEAST_PART * lap.end)
            gap = max(distance(discrete, x, lap.start, self._peaks) for x in (w, lap.end))
            if len(states) > 1 and gap < _CONVERGED * self._orbit.march.tolerance:
                return lap._replace(steps=steps)
            if not gap < 0.5:  # It was not near after all.
                break
            lap = self._orbit.lap(w, steps)
        return None


def _halved(steps: Steps) -> Steps:
    times = [0.0, *(time for time, _ in steps)]
    return [
        (x, imex)
        for before, (time, imex) in zip(times, steps, strict=False)
        for x in ((before + time) / 2, time)
    ]
