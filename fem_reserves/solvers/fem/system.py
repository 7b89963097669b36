"""What a stepper needs of a discretisation in space."""

from typing import NamedTuple, Protocol

from fem_reserves.arrays import Array
from fem_reserves.solvers.fem.operators import Operators


class Stage(NamedTuple):
    """The equation (w − history)/span = f(time, w), to which each implicit step comes down.

    A `trend` adds trend × w on the left. A `companion` is a small change of the history, whose
    effect on w is wanted too.
    """

    time: float
    span: float
    history: Array
    trend: Array | float = 0.0
    companion: Array | float = 0.0


class Solved(NamedTuple):
    """A stage's densities, its taxis directions, and the budget's rates there."""

    w: Array
    directions: Array
    flows: Array
    companion: Array | float = 0.0


class System(Protocol):
    operators: Operators
    positive: bool
    """Whether a history that is not negative gives densities that are not."""
    factorisations: int

    def start(self) -> tuple[Array, Array]:
        """The initial densities and directions."""

    def solve(self, stage: Stage, guess: Array, directions: Array, allowed: Array) -> Solved | None:
        """Iterate until each species' change is within `allowed` in L2; None if it is not."""

    def solve_lagged(self, stage: Stage) -> Solved:
        """One linear solve, with mobilities and per-capita rates taken from the history."""
