"""The result of choosing a design."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from fem_reserves.design.goals import Goal, shortfall
from fem_reserves.design.space import DesignSpace
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array


class Measured(NamedTuple):
    value: float
    error: float

    def ties(self, other: "Measured") -> bool:
        return abs(self.value - other.value) <= self.error + other.error


@dataclass(frozen=True, eq=False)
class Finalist:
    """A design that was solved on its own mesh, from the initial data.

    `outcomes` has the goal and the other outcomes with their errors, and `finals` the amounts that
    the results list. `state` and `persists` describe its long run, where that was sought. `nodes`
    and `mesh_error` are those of its mesh, if that was refined to a tolerance. `details` has the
    numbers that a further analysis adds to its row of leaders.csv.
    """

    cells: tuple[int, ...]
    outcomes: dict[str, Measured]
    state: Literal["steady", "cycle", "unsettled"] | None = None
    persists: bool | None = None
    finals: dict[str, float] = field(default_factory=dict)
    nodes: int | None = None
    mesh_error: float | None = None
    details: dict[str, float] = field(default_factory=dict)

    def ties(self, other: "Finalist", goal: Goal) -> bool:
        """Recovered areas that are equal leave the choice to the focal species' total."""
        own, theirs = self.outcomes[goal.name], other.outcomes[goal.name]
        if goal.name == AREA and np.isclose(own.value, theirs.value, 1e-8, 0):
            return self.outcomes[goal.total].ties(other.outcomes[goal.total])
        return own.ties(theirs)


@dataclass(frozen=True, eq=False)
class Explored:
    """The `count` designs that were solved on shared meshes. `designs` has all of them or the best,
    from the best down, as rows of units that may repeat. They are `exhaustive` if no feasible
    design is missing, and the best is `proven` if all that could beat it were also refined."""

    designs: Sequence[Array] | Array
    values: Array
    count: int
    exhaustive: bool = False
    proven: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """The `leaders` run from the best down, and the `baseline` is what exists. `compared` has
    designs from elsewhere that the results list beside them, by their role. A plan that was
    interrupted may not be `confirmed`, and then has only the search's value of its best design."""

    space: DesignSpace
    goal: Goal
    leaders: list[Finalist]
    baseline: Finalist
    explored: Explored
    compared: dict[str, Finalist] = field(default_factory=dict)
    confirmed: bool = True

    @property
    def best(self) -> Finalist:
        return self.leaders[0]

    def value(self, finalist: Finalist) -> Measured:
        return finalist.outcomes[self.goal.name]

    def shortfall(self, finalist: Finalist) -> float:
        """How far a design falls short of `design.at_least`, on the designs' own meshes."""
        if not self.confirmed:
            return 0.0
        return shortfall(self.constrained(finalist), self.least)

    def constrained(self, finalist: Finalist) -> list[float]:
        """Its outcomes of `design.at_least`."""
        return [finalist.outcomes[name].value for name, _ in self.goal.at_least]

    @property
    def least(self) -> list[float]:
        """What those must come to."""
        return self.goal.least(self.constrained(self.baseline))

    @property
    def is_feasible(self) -> bool:
        return not (self.shortfall(self.best) or self.space.unmet(self.best.cells))

    @property
    def tied(self) -> list[Finalist]:
        """The other leaders that keep the constraints, and cannot be told from the best."""
        return [
            one
            for one in self.leaders[1:]
            if not self.shortfall(one)
            and np.isfinite(self.value(one).value)
            and self.best.ties(one, self.goal)
            and np.isclose(self.space.toll(one.cells), self.space.toll(self.best.cells), 1e-9, 0)
        ]

    @property
    def dies_out(self) -> bool:
        """Whether there is nothing to choose, since the species that the goal counts is lost."""
        lost = self.best.persists is False and self.goal.counts_focal
        return lost and not self.space.rules.has_features
