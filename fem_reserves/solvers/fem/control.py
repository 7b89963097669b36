"""The errors that a step is allowed.

They are relative for as long as a species could come back, since regrowth multiplies them.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fem.rarity import Populations

TOTALS_SHARE = 0.05
"""The local error allowed in each total, as a multiple of `time.tolerance`. A single fertile
population is allowed the tolerance itself."""
FIELD_SHARE, CHASE_SHARE = 2.0, 20.0
"""The same for each field in L2, without and with taxis. The species chase each other in fast,
small waves, which cost much to resolve and barely move the totals."""
NEWTON_SHARE = 0.1
"""Newton's last change, as a part of the error allowed in the field."""
FLOOR = 1e-4
"""Errors are absolute below this part of a species' present size or, if it is lost, of its peak."""


class Scales(NamedTuple):
    """For each species: whether it is past coming back, and the L2 norm and the total below which
    its errors are absolute."""

    lost: Array
    norm: Array
    total: Array


class Control:
    """`peak` is the largest of `sizes` so far."""

    def __init__(self, operators: Operators) -> None:
        self._operators, problem = operators, operators.problem
        self._tolerance, self._threshold = problem.time.tolerance, problem.threshold
        self._field = self._tolerance * (CHASE_SHARE if problem.chases else FIELD_SHARE)
        self.populations = parts = Populations(operators)
        self._barren = parts.by_species(parts.fertile) == 0
        self._positive = problem.degree == 1 and problem.forcing is None

    def sizes(self, w: Array) -> Array:
        """Each species' L2 norm and total."""
        ops = self._operators
        return np.column_stack([ops.norms(w), ops.totals(w).sum(axis=1)])

    def scales(self, w: Array, peak: Array) -> Scales:
        """The prey is lost if it cannot grow when rare, and is nowhere above A. The predator is if
        it cannot grow at all, or its prey is lost and gone. A species that was never there is
        allowed the other's rounding."""
        sizes, lost = abs(self.sizes(w)), self._barren.copy()
        lost[0] = lost[0] and w[self._operators.dofs[0]].max() < self._threshold
        lost[1:] |= lost[0] and sizes[0, 1] <= FLOOR * peak[0, 1]
        lost |= (peak[:, 1] == 0) | (not self._positive)
        floors = np.where(lost[:, None], FLOOR * peak + 1e-13 * peak.max(axis=0), FLOOR * sizes)
        return Scales(lost, *floors.T + 1e-150)

    def newton(self, w: Array, scales: Scales) -> Array:
        """The last change allowed in each species' field."""
        return NEWTON_SHARE * self._field * (self._operators.norms(w) + scales.norm)

    def error(self, estimate: Array, w: Array, scales: Scales) -> float:
        """A local error, as a multiple of what is allowed."""
        ops, parts = self._operators, self.populations
        fields = ops.norms(estimate) / (self._field * (ops.norms(w) + scales.norm))
        sides = abs(ops.totals(estimate)) / (abs(ops.totals(w)) + scales.total[:, None])
        own = abs(parts.totals(estimate)) / (abs(parts.totals(w)) + 1e-150)
        own = own[parts.fertile & ~scales.lost[parts.species]].max(initial=0.0)
        return float(max(fields.max(), max(sides.max() / TOTALS_SHARE, own) / self._tolerance))
