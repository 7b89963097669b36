"""The map from the start of a period to its end, and what is known of its derivative.

That derivative is about e^A, where A is the period times the mean Jacobian. A is exact for the slow
modes, which are those that repeating the map would take long to settle. So it preconditions both
the search for a fixed point and that for the Floquet multipliers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.longrun.march import March, Steps
from fem_reserves.solvers.stepping.means import RunningMean

_NUDGE, _TRACE = 1e-7, 1e-30
"""Perturbations, as parts of a species' largest density: if it is present, and if it is not."""
_FEWEST, _MOST = 2, 30
_RESIDUAL, _NEUTRAL = 0.02, 1e-5
"""The first is a part of the exponent, or of 0.02 if that is larger. Both are for one period."""


class Lap(NamedTuple):
    """One period from `start` to `end`. `slopes` are the reactions' part of A, at the nodes."""

    start: Array
    end: Array
    steps: Steps
    mean: RunningMean
    slopes: Array | None


class Orbit:
    """Laps of a march that has been through all that leads up to the period. `count` is of laps."""

    def __init__(self, march: March) -> None:
        self.march, self.discrete = march, march.discrete
        assert self.discrete.changer is not None
        self._changer, course = self.discrete.changer, self.discrete.changer.timeline.course
        assert course.period is not None
        self.period, self.count, self._frozen = course.period, 0, self.discrete.mean()
        march.reach(max(course.last_change - march.origin, march.time))

    def lap(self, start: Array, steps: Steps = (), linearised: bool = False) -> Lap:
        """With given `steps`, its end is a smooth function of its start."""
        march, mean, pulses = self.march, RunningMean(linearised), list[Array]()

        def of_pulses(_: March, mark: Mark, before: Array) -> None:
            pulses.extend(self._logarithms(mark, before) if linearised else ())

        march.history.log_scale = np.zeros(self.discrete.count)
        march.jump_to(start)
        with march.watched(mean.add, of_pulses, steps) as taken:
            march.reach(march.time + self.period)
        self.count += 1
        slopes = sum(pulses, self.period * mean.jacobian) if linearised else None
        return Lap(start, march.densities, taken, mean, slopes)

    @np.errstate(all="ignore")
    def _logarithms(self, mark: Mark, w: Array) -> list[Array]:
        """Roughly, of the Jacobian of each pulse."""
        found = []
        for pulse in (one for one in mark.pulses if one.becomes):
            slopes = self._changer.slopes_of(pulse, mark, w)
            own = slopes[pulse.species, pulse.species]
            own[:] = np.log(np.maximum(abs(1 + own), 1e-3))
            found.append(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
        return found

    @np.errstate(all="ignore")
    def still_to_come(self, about: Lap, change: Array, shift: Array | float) -> Array:
        """The sum of the changes in all later laps, after one with this `change`. Each counts less
        than the last by e^−shift. That is (e^(shift − A) − 1)⁻¹ times it, in Padé's form."""
        frozen, found = self._frozen, 0.0 * change
        nodes, system, count = frozen.nodes, frozen.system, frozen.count
        assert about.slopes is not None
        for sign, own in ((1, shift), (-1, shift + 2)):
            frozen.linearise(frozen.off_zero(about.mean.state), own / self.period)
            blocks = system.values[: count**2 * len(nodes.mass)].reshape(-1, count, count)
            blocks += (nodes.mass * (system.rates[2:] - about.slopes / self.period)).transpose(
                2, 0, 1
            )
            frozen.factorise()
            newton.solve(system, nodes.shares * change / self.period, x := np.empty(len(change)), 0)
            found += sign * x
        return found if np.isfinite(found).all() else 0.0 * change

    def exponents(self, w: Array, groups: Sequence[Array]) -> tuple[list[complex], Array]:
        """The leading Floquet exponent of a periodic state, within each group of its unknowns; and
        a disturbance that has those. No group may act on another. An exponent is NaN if a species
        that is absent arises from nothing.

        It is Davidson's method, with differences of the map. All groups share each lap."""
        discrete, species = self.discrete, self.discrete.nodes.species
        largest = discrete.largest(w)
        sizes = np.where(largest > 0, _NUDGE * largest, _TRACE * (largest.max() or 1.0))[species]
        among = np.isin(np.arange(len(w)), np.concatenate(groups))
        base = self.lap(w + sizes * among * (w < sizes), linearised=True)
        if (base.end > 1e20 * sizes)[among].any():
            return [complex(np.nan)] * len(groups), 0 * w
        spaces = [_Subspace(discrete.nodes.shares[own]) for own in groups]
        shifts, mode = np.full(len(w), 1e3), np.zeros(len(w))
        residual = among * np.random.default_rng(0).uniform(0.9, 1.1, len(w))
        for count in range(1, _MOST + 1):
            later = self.still_to_come(base, sizes * residual, shifts) / sizes if count > 1 else 0.0
            trial = np.zeros(len(w))
            for own, space in zip(groups, spaces, strict=True):
                trial[own] = space.direction((residual + later)[own])
            image = (self.lap(base.start + sizes * trial, base.steps).end - base.end) / sizes
            for own, space in zip(groups, spaces, strict=True):
                mode[own], residual[own], shifts[own] = space.extend(trial[own], image[own])
            if count >= _FEWEST and all(space.is_settled for space in spaces):
                break
        return [space.exponent / self.period for space in spaces], sizes * mode


class _Subspace:
    """Directions that are orthogonal under some weights, and their images. `exponent` is that of
    their largest Ritz value, for one period."""

    def __init__(self, weights: Array) -> None:
        self._weights, self.exponent, self.is_settled = weights, 0j, False
        self._directions, self._images = list[Array](), list[Array]()

    def direction(self, vector: Array) -> Array:
        """A new one, with no entry over 1/2. It is 0 if there is none to be had."""
        size = abs(vector).max()
        for own in self._directions * 2:
            vector = vector - own * ((self._weights * own) @ vector / (self._weights @ own**2))
        return vector / (2 * most) if (most := abs(vector).max()) > 1e-9 * size else 0 * vector

    def extend(self, direction: Array, image: Array) -> tuple[Array, Array, float]:
        """Returns the Ritz vector, its residual, and a shift that is past the exponent sought."""
        if direction.any():
            self._directions.append(direction)
            self._images.append(image)
        own, images = np.array(self._directions), np.array(self._images)
        values, vectors = np.linalg.eig(
            (own * self._weights) @ images.T / (own**2 @ self._weights)[:, None]
        )
        value, parts = values[k := abs(values).argmax()], vectors[:, k]
        vector, size = parts @ own, abs(value) + 1e-300
        residual = parts @ images - value * vector
        doubt = float(abs(residual).max() / abs(vector).max() / size)
        rate = float(np.log(size))
        self.exponent = complex(rate * (abs(rate) > _NEUTRAL), abs(np.angle(value)))
        # Of a disturbance that all but vanishes in one period, the exact rate is of no use.
        self.is_settled = (
            doubt < _RESIDUAL * np.clip(abs(rate), 0.02, 1) or size * (1 + doubt) < 1e-6
        )
        turn = np.exp(-1j * np.angle(vector[abs(vector).argmax()]))
        larger = max(residual.real, residual.imag, key=np.linalg.norm)
        return (turn * vector).real, larger, rate + min(doubt, 1.0) + 1e-3
