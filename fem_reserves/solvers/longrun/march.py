"""A march from the initial data, with the record of its totals."""

from collections.abc import Callable

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.solvers.fem import bdf2
from fem_reserves.solvers.fem.control import control_of, size_up
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.marching import Saved
from fem_reserves.solvers.solution import Stopped

WINDOW = 8
"""The steps between two looks at a march."""
_LOOSEST_FIELD = 0.1
_FAINT = 1e-3
"""A march keeps no mass budget, so it need not follow the fall of faint densities exactly."""
_TOLERANCES = (1e-5, 0.02)
"""A tighter march would only run out of steps, and a looser one could miss the basin."""


class March:
    """`record` has a row for each step: the time, and then the `Names.measures`. `tolerance` means
    what `time.tolerance` does. The `points` of the nodes serve only to say where a run fails.
    It may have another `start`, and `awaits` is that of `control_of`. A `watcher` is shown the
    march at its start and after every step."""

    def __init__(
        self,
        model: DiscreteProblem,
        tolerance: float,
        points: Array | None = None,
        start: Array | None = None,
        awaits: bool = False,
        watcher: Callable[["March"], None] | None = None,
    ) -> None:
        self.model, self._points, w = model, points, model.initial if start is None else start
        self.tolerance = tolerance = float(np.clip(tolerance, *_TOLERANCES))
        self.longest, self.pace = np.inf, model.pace(w)
        control = control_of(model, tolerance, w, awaits=awaits)
        self.control = control._replace(field=min(control.field, _LOOSEST_FIELD), faint=_FAINT)
        z, first = model.no_directions(), tolerance / self.pace
        self.history, self._work = bdf2.start(model.nodes, self.control, w, z, first)
        self._room = self.record = np.append(0.0, model.measure(w))[None]
        self._watcher = watcher
        if watcher:
            watcher(self)

    @property
    def time(self) -> float:
        return float(self.history.times[0])

    @property
    def state(self) -> Array:
        return self.history.levels[0]

    @property
    def totals(self) -> Array:
        """Of each species, at each step."""
        return self.model.names.totals_of(self.record[:, 1:])

    def last_stage(self) -> tuple[Array, Array, Array]:
        """The last step solved shift × w − known = f(w). For each unknown: the shift, and the
        weights in `known` of the state before that step and of the one before that."""
        times, of, shift = self.history.times, self.control.of, self.model.system.stage.shift
        span, growth = 1 / (shift - self._work.trends[of]), self._work.growth[of]
        carried = np.nan_to_num((times[0] - times[1] - span) / (times[1] - times[2]))
        ahead = growth[:, 0] / span
        return shift.copy(), ahead * (1 + carried), -ahead * carried * growth[:, 1]

    def advance(self, end: float = np.inf) -> None:
        """Take a window of steps, or reach `end`. May raise `Stopped`."""
        stop_if_abandoned()
        model, rows = self.model, np.empty((1 if self._watcher else WINDOW, self.record.shape[1]))
        bounds = bdf2.Bounds(float(self.longest), float(end), model.highest, model.level)
        system, areas = model.system, model.mesh_data.areas
        done = bdf2.advance(system, areas, self.control, self.history, self._work, bounds, rows)
        if done < 0:
            now = model.snapshot(self.time, self.state, self._points)
            if done == bdf2.BLOWN:
                raise now.blow_up()
            raise now.not_finite() or Stopped(
                f"The march stalled at t = {self.time:.4g}. Check that the rates are in the "
                "scenario's units, and that no population grows without bound."
            )
        count = len(self.record)
        if len(self._room) < count + done:
            self._room = np.concatenate([self.record, np.empty((count + WINDOW, rows.shape[1]))])
        self._room[count : count + done] = rows[:done]
        self.record = self._room[: count + done]
        if self._watcher and done:
            self._watcher(self)

    def reach(self, end: float) -> Array:
        """The state at a time."""
        while self.time < end:
            self.advance(end)
        return self.state.copy()

    def saved(self) -> Saved:
        """`peaks` is taken, in the same checkpoint, by the watch for a steady state."""
        return self.history._asdict() | {
            "population_peaks": self.history.peaks,
            "record": self.record,
        }

    def restore(self, saved: Saved) -> None:
        self._room = self.record = saved["record"]
        if "population_peaks" not in saved:  # Release 0.2.0 kept only the peaks of the totals.
            size_up(self.model.nodes, self.control, saved["levels"][0], sizes := self._work.first)
            peak = np.column_stack(
                [np.maximum(self.history.peak, sizes.species)[:, 0], saved["peak"]]
            )
            peaks = np.maximum(self.history.peaks, sizes.populations)
            saved = saved | {"peak": peak, "population_peaks": peaks, "log_scale": saved["owed"]}
        saved = saved | {"peaks": saved["population_peaks"]}
        self.history = bdf2.History(*(saved[key] for key in bdf2.History._fields))
