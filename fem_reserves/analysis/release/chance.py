"""Releases in samples of the uncertain keys, and in runs of the disturbances."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.extinction import Z, first_resolution, wilson
from fem_reserves.analysis.release.fate import Attempts
from fem_reserves.analysis.release.least import fewest
from fem_reserves.model.description import Model
from fem_reserves.model.release import Release
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.scenario.chance import DisturbanceSection
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.risk.noise import Weather

SURE = 0.9
_PRECISION, _STRIDE = 0.01, 0.15


class Sample(NamedTuple):
    """A model, and the run of any weather that goes with it."""

    model: Model
    run: int


@dataclass(frozen=True, eq=False)
class Sampled:
    """One site, on a `problem`'s mesh that all samples share. There the scenario's own values need
    so many animals as the `guess`, and the true number is that times the `factor`."""

    problem: Problem
    release: Release
    target: float | None
    weather: Weather | None
    step: float
    guess: float = inf
    factor: float = 1.0

    @classmethod
    def of(
        cls,
        problem: Problem,
        release: Release,
        target: float | None,
        weather: Weather | None,
        least: float,
    ) -> "Sampled":
        """`least` is the true number."""
        step = first_resolution([problem], weather)[1] / 2 if weather else 0.0
        found = cls(problem, release, target, weather, step, least)
        if not 0 < least < inf:
            return found
        calm = weather and replace(weather, rules=DisturbanceSection())
        own = replace(found, weather=calm)._fewest(Sample(problem.model, 0), _PRECISION / 5)
        return replace(found, guess=own, factor=least / own) if 0 < own < inf else found

    def _attempts(self, sample: Sample) -> Attempts:
        weather = (self.weather, sample.run, self.step) if self.weather else None
        posed = replace(self.problem, model=sample.model)
        return Attempts(posed, self.release.species, self.target, weather)

    def _fewest(self, sample: Sample, precision: float) -> float:
        attempts = self._attempts(sample)
        return self.factor * fewest(attempts, self.release, self.guess, precision, _STRIDE, True)

    def least(self, sample: Sample) -> float:
        return self._fewest(sample, _PRECISION)

    def succeeds(self, job: tuple[Sample, float]) -> bool:
        """With so many animals."""
        sample, animals = job
        return self._attempts(sample).confirms(self.release.pulses([0], animals / self.factor))


def curve(leasts: Array) -> Table:
    """The chance at each number that some sample needs, with its 95% interval."""
    animals = np.unique(np.append(0.0, leasts[leasts < inf]))
    chance = wilson(leasts[:, None] <= animals)
    return {"animals": animals} | dict(zip(("chance", "low", "high"), chance, strict=True))


def number_for(chance: float, leasts: Array) -> tuple[float, float, float]:
    """The number that so large a part of the samples need at most, and its 95% interval. Any of
    them may be infinite."""
    count, ordered = len(leasts), np.append(np.sort(leasts), inf)
    margin = Z * np.sqrt(count * chance * (1 - chance))
    places = np.ceil(count * chance + np.array([0, -margin, margin]) - 1e-9).astype(int) - 1
    value, low, high = ordered[places.clip(0, count)].tolist()
    return value, low, high
