"""What simulating the designs found."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.design.ranking import Ranking
from fem_reserves.runtime.arrays import Array, Table


class Measured(NamedTuple):
    value: float
    error: float

    def ties(self, other: "Measured") -> bool:
        return abs(self.value - other.value) <= self.error + other.error


class Spillover(NamedTuple):
    """One design at `design.horizon`, each as (prey_outside, recovered_area): by `simulate`, with
    a tenth of its tolerance, with half the mesh size as well, and with predators."""

    plain: Array
    tight: Array
    fine: Array
    both: Array

    @property
    def errors(self) -> Array:
        """The sum of the two changes, which bounds the error at any order from 1 up."""
        return abs(self.tight - self.plain) + abs(self.fine - self.tight)


@dataclass(frozen=True, eq=False)
class Finalist:
    """A design that was solved by itself. `row` is its place among the designs, if it has one.
    `state` and `persists` are those of its long run, where that was sought. `outcomes` has the
    goals with their errors, and `finals` each species' amounts under the whole model. `nodes`
    and `mesh_error` are those of its mesh, if that was refined to a tolerance."""

    cells: tuple[int, ...]
    row: int | None
    outcomes: dict[str, Measured]
    spillover: Spillover | None = None
    state: Literal["steady", "cycle", "unsettled"] | None = None
    persists: bool | None = None
    finals: dict[str, float] = field(default_factory=dict)
    nodes: int | None = None
    mesh_error: float | None = None

    @classmethod
    def of(cls, ranking: Ranking, row: int) -> "Finalist":
        return cls(tuple(ranking.designs["cells"][row].tolist()), int(row), {})

    def ties(self, other: "Finalist", goal: Goal) -> bool:
        """Recovered areas that are equal leave the choice to the focal species' total."""
        own, theirs = self.outcomes[goal.name], other.outcomes[goal.name]
        if goal.name == "recovered_area" and np.isclose(own.value, theirs.value, 1e-8, 0):
            return self.outcomes[goal.total].ties(other.outcomes[goal.total])
        return own.ties(theirs)


class Champion(NamedTuple):
    """The best design for a goal. `proven` if every design that could beat it was refined.
    `ties` counts the other designs that are known to tie with it."""

    goal: Goal
    finalist: Finalist
    proven: bool
    ties: int


class Screening(NamedTuple):
    """For each mesh, from the coarsest: its size, how many designs it solved, and the largest
    difference in the goal between it and the scenario's mesh."""

    direct: bool
    mesh_sizes: list[float]
    designs: list[int]
    errors: list[float]


@dataclass(frozen=True, eq=False)
class Crossover:
    """Connected against dispersed designs over γ. `best` and `mean` are where the connected
    overtake the others, and `leads` is the sign of their best's lead at each γ, or 0 for a tie."""

    table: Table
    best: float | None
    mean: float | None
    designs: int
    leads: Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """The ranking's designs have their outcomes. `comparable` is their value without the bias of
    the mesh that each came from, and `all_tie` says that it varies by no more than its error."""

    goal: Goal
    ranking: Ranking
    leaders: list[Finalist]
    pick: Finalist
    baseline: Finalist
    comparable: Array
    all_tie: bool
    champions: list[Champion] = field(default_factory=list)
    front: Array | None = None
    screening: Screening | None = None
    crossover: Crossover | None = None
    spillover_crossover: Crossover | None = None

    @property
    def best(self) -> Finalist:
        return self.leaders[0]

    @property
    def tied(self) -> list[Finalist]:
        """The other leaders that cannot be told from the best."""
        return [other for other in self.leaders[1:] if self.best.ties(other, self.goal)]

    def value(self, finalist: Finalist) -> Measured:
        return finalist.outcomes[self.goal.name]

    def ranks(self, rows: Array) -> Array:
        """One more than the number of designs that beat each by more than the error."""
        ordered, margin = np.sort(-self.comparable), 2 * self.value(self.best).error
        return 1 + np.searchsorted(ordered, -self.comparable[rows] - margin)
