"""What a search maximises: the goal, with its constraints, as a function of a design's measures."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.fencing import Fencing
from fem_reserves.design.goals import Goal, shortfall
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.runtime.arrays import Array

TIE_BREAK = 1e-6
"""The weight of the focal species' total in the merit of a recovered area."""
_WORTHLESS, _INFEASIBLE = -1e50, -1e100
"""The merit of a goal of −∞, as log 0, and that of a shortfall of 1. Any value is far above."""


class Toll(NamedTuple):
    """What a design's shape and cost take from its merit: a `price` by the `free` options. If the
    least cost is sought, the goal's `weight` beside it is 0, and otherwise 1."""

    price: Fencing
    free: Array
    weight: float


@dataclass(frozen=True)
class Objective:
    """`level` is the density at which ground counts as recovered. `least` has the amounts that
    `design.at_least` comes to on the search's mesh. Until they are set, nothing is constrained."""

    goal: Goal
    names: Names
    level: float
    least: tuple[float, ...] = ()
    toll: Toll | None = None

    def scores(self, measures: Array) -> Array:
        """The goal's value, and then each outcome of `design.at_least`."""
        outcomes = self.names.named(measures)
        return np.array([self.goal.value(outcomes), *(outcomes[k] for k, _ in self.goal.at_least)])

    def value(self, measures: Array) -> float:
        return float(self.scores(measures)[0])

    def shortfall(self, measures: Array) -> float:
        """0 if the design keeps its constraints, or if its run failed."""
        if not (self.least and measures.size):
            return 0.0
        return shortfall(self.scores(measures)[1:], self.least)

    def aim(self, value: float, chosen: Array) -> float:
        """A design's value less its toll. A goal with no weight still breaks ties."""
        if self.toll is None:
            return value
        toll = self.toll.price.cost(chosen[self.toll.free])
        if self.toll.weight:
            return value - toll
        return 1e-12 * abs(toll) * float(np.arcsinh(np.clip(value, -1e99, 1e99))) - toll

    def merit(self, measures: Array, chosen: Array) -> float:
        """The aim, with ties broken. It is far lower for a design that falls short of a
        constraint, and −inf after a failure."""
        merit = self.value(measures)
        if self.goal.name == AREA:
            merit += TIE_BREAK * float(measures[0] + measures[1]) / self.level
        if np.isnan(merit):
            return -np.inf
        if short := self.shortfall(measures):
            return _INFEASIBLE * short
        return min(max(self.aim(merit, chosen), _WORTHLESS), -_WORTHLESS)

    def relative_to(self, baseline: Array, toll: Toll | None) -> Self:
        """With the amounts that the constraints come to, given the baseline's measures."""
        least = self.goal.least(self.scores(baseline)[1:]) if baseline.size else ()
        return replace(self, least=tuple(least), toll=toll)
