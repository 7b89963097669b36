"""A march from the initial data, with the record of its totals."""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.executor import stop_if_abandoned
from fem_reserves.solvers.fem.control import CHASE_SHARE, FIELD_SHARE, TOTALS_SHARE
from fem_reserves.solvers.longrun import stepping
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.solution import Stopped, blow_up

WINDOW = 8
"""The steps between two looks at a march."""
_LOOSEST_FIELD = 0.1
_TOLERANCES = (1e-5, 0.02)
"""A tighter march would only run out of steps, and a looser one could miss the basin."""


class March:
    """`record` has a row for each step: the time, the four totals and the recovered area.
    `tolerance` means what `time.tolerance` does, and `ceiling` is the density of a blow-up."""

    def __init__(self, model: Discrete, tolerance: float, ceiling: float = np.inf) -> None:
        self.model = model
        self.tolerance = tolerance = float(np.clip(tolerance, *_TOLERANCES))
        self.longest = np.inf
        share = CHASE_SHARE if len(model.system.tangent) else FIELD_SHARE
        self.control = stepping.Control(
            totals=TOTALS_SHARE * tolerance,
            field=min(share * tolerance, _LOOSEST_FIELD),
            longest=np.inf,
            end=np.inf,
            ceiling=float(ceiling),
            level=model.level,
        )
        w = model.initial
        self.pace = model.pace(w)
        self.record = np.append(0.0, model.measure(w))[None]
        self._room = self.record
        totals = self.totals[0, : model.count]
        self.progress = stepping.Progress(
            levels=np.array([w, w, w]),
            directions=model.no_directions(),
            times=np.array([0.0, np.nan, np.nan]),
            proposal=np.array([tolerance / self.pace]),
            totals=np.array([totals, totals]),
            peak=totals.copy(),
            owed=np.zeros(model.count),
            trial=model.no_directions(),
            growth=np.zeros((model.count, 3)),
            lagrange=np.zeros(3),
        )

    @property
    def time(self) -> float:
        return float(self.progress.times[0])

    @property
    def state(self) -> Array:
        return self.progress.levels[0]

    @property
    def totals(self) -> Array:
        """Of the prey and of the predator, at each step."""
        return self.record[:, 1:5:2] + self.record[:, 2:5:2]

    def advance(self, end: float = np.inf) -> None:
        """Take a window of steps, or reach `end`. May raise `Stopped`."""
        stop_if_abandoned()
        model, rows = self.model, np.empty((WINDOW, 6))
        control = self.control._replace(longest=float(self.longest), end=float(end))
        done = stepping.advance(model.system, model.terrain.areas, self.progress, control, rows)
        if done == stepping.BLOWN:
            raise blow_up(self.time)
        if done == stepping.STALLED:
            raise Stopped(
                f"The march stalled at t = {self.time:.4g}. Check that the rates are in the "
                "scenario's units, and that no population grows without bound."
            )
        count = len(self.record)
        if len(self._room) < count + done:
            self._room = np.concatenate([self.record, np.empty((count + WINDOW, 6))])
        self._room[count : count + done] = rows[:done]
        self.record = self._room[: count + done]

    def reach(self, end: float) -> Array:
        """The state at a time."""
        while self.time < end:
            self.advance(end)
        return self.state.copy()
