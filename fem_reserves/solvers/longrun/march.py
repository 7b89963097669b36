"""A march from the initial data, with the record of its totals."""

from collections.abc import Callable

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper
from fem_reserves.solvers.stepping.control import Control
from fem_reserves.solvers.stepping.integrator import Integrator, Saved

_LOOSEST_FIELD = 0.1
_FAINT = 1e-3
"""A march keeps no mass budget, so it need not follow the fall of faint densities exactly."""
_TOLERANCES = (1e-5, 0.02)
"""A tighter march would only run out of steps, and a looser one could miss the basin."""


class March(AdaptiveStepper):
    """`record` has a row for each step: the time, and then the `Names.measures`. `tolerance` means
    what `time.tolerance` does. It may have another `start`, and another `operator` than linear
    elements. `awaits` is that of `Control`."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        tolerance: float,
        points: Array | None = None,
        start: Array | None = None,
        awaits: bool = False,
        operator: Operator | None = None,
    ) -> None:
        w, operator = (
            discrete.initial if start is None else start,
            operator or LinearElements(discrete),
        )
        self.tolerance = tolerance = min(max(tolerance, _TOLERANCES[0]), _TOLERANCES[1])
        self.start, self.pace = w, discrete.pace(w)
        control = Control(operator, tolerance, w, awaits)
        control.rules = control.rules._replace(field=min(control.rules.field, _LOOSEST_FIELD))
        super().__init__(operator, w, control, tolerance / self.pace, points, _FAINT)
        self.observers: list[Callable[[Array], None]] = []
        self._rows = self.record = np.append(0.0, operator.measure(w))[None]

    @property
    def totals(self) -> Array:
        """Of each species, at each step."""
        return self.discrete.names.totals_of(self.record[:, 1:])

    def advance(self, limit: float, prescribed: bool | None = None) -> bool:
        if accepted := super().advance(limit, prescribed):
            if (count := len(self.record)) == len(self._rows):
                self._rows = np.concatenate([self._rows, self._rows])
            self._rows[count, 0], self._rows[count, 1:] = (
                self.time,
                self.operator.measure(self.state),
            )
            self.record = self._rows[: count + 1]
            for observe in self.observers:
                observe(self.state)
        return accepted

    def reach(self, end: float) -> Array:
        """The state at a time."""
        return Integrator(self).reach(end).state.copy()

    def saved(self) -> Saved:
        return super().saved() | {"record": self.record}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._rows = self.record = saved["record"]
