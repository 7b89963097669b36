"""What the adaptive stepper knows of its own global error, and of the troughs that it has passed.

Local errors, carried on by the linearised equations, add up to the `drift`. That misses the waves
of the chase, which BDF2 damps and then no longer sees. So the `recent` local errors are also
summed, with a fading memory.
"""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.bdf2 import History, Step, Work
from fem_reserves.solvers.fem.control import Control
from fem_reserves.solvers.fem.elements import Elements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fields import area_above
from fem_reserves.solvers.solution import RETURNED

_MEMORY, _RECENT_SHARE, _DRIFT_SHARE = 0.96, 1.0, 3.0
"""From runs beside ones fifty times tighter; studies/verification/recovered_area.py checks them on
others."""
_LARGEST_WAVES = 0.05


class GlobalError:
    """`time_error` is the largest drift of a species' total, relative to that total or, in a
    trough, to the logarithm of its depth. `recoveries` has each species' deepest trough from which
    one of its populations came back."""

    SAVED = ("drift", "time_error", "troughs", "recoveries")

    def __init__(self, recorder: Recorder, control: Control) -> None:
        self._recorder, self._control, self._model = recorder, control, recorder.model
        nodes = recorder.model.nodes
        outside = nodes.mass * ~nodes.inside
        self._outside, self._focal = outside / max(outside.sum(), 1e-300), nodes.dofs[0].astype(int)
        self.drift, self.recent, self.time_error = np.zeros((2, self._model.size)), 0.0, 0.0
        self.troughs, self.recoveries = np.ones(len(control.fertile)), np.ones(self._model.count)

    def _typical(self, error: Array) -> float:
        """Its root mean square in the focal species outside."""
        return float(np.sqrt(self._outside @ error[self._focal] ** 2))

    def _totals(self, w: Array) -> Array:
        """By population."""
        return np.bincount(self._control.of, self._model.nodes.shares * w, len(self.troughs))

    def _saturated(self, drift: Array, work: Work) -> Array:
        """Taxis has a top speed, so its waves stay small where linearised ones would grow. This
        limits them, and keeps each population's total."""
        sizes = work.first
        level = work.w * (self._totals(drift) / (abs(sizes.populations) + 1e-300))[self._control.of]
        waves = self._model.norms(drift - level) / (sizes.species[:, 0] + 1e-300)
        return level + (drift - level) / max(waves.max() / _LARGEST_WAVES, 1)

    def record(
        self, elements: Elements, now: History, work: Work, step: Step, scale: Array
    ) -> None:
        """After a step, which multiplied each species by its `scale` as it ended."""
        (latest, before), (onward, last, _) = self.drift, work.growth[self._control.of].T
        # The old error takes the same BDF2 step, linearised, and this step's own error is added.
        history = onward * (latest + step.carried * (latest - last * before))
        drift = elements.response(history / step.span) + step.span / step.horizon * work.surprise
        drift = self._saturated(drift, work) if self._model.chases else drift
        self.drift = np.array([drift, latest]) * scale[self._model.nodes.species]
        local = step.span / (step.span + step.horizon) * self._typical(work.surprise)
        self.recent = _MEMORY * self.recent + local

        count, totals = self._model.count, abs(work.first.populations)
        whole = totals.reshape(count, -1).sum(axis=1) + work.floors[:, 1]
        # In a deep trough, an error of a fixed factor only shifts the recovery a little in time.
        depth = np.maximum(np.log((now.peak[:, 1] + 1e-150) / whole) + now.log_scale, 1)
        drifted = abs(self._totals(drift).reshape(count, -1).sum(axis=1)) / (whole * depth)
        self.time_error = max(self.time_error, float(drifted.max()))

        level = np.where(now.peaks > 0, totals / (now.peaks + 1e-300), 1.0)
        self.troughs = np.minimum(self.troughs, level)
        back = np.where(self._control.fertile & (level > RETURNED), self.troughs, 1.0)
        self.recoveries = np.minimum(self.recoveries, back.reshape(count, -1).min(axis=1))

    def area_error(self, w: Array) -> float:
        """How far the recovered area moves if every density is off by its likely error."""
        recorder, drift, level = self._recorder, self.drift[0], self._model.level
        mesh, focal = recorder.space.mesh, recorder.dofs[0]
        doubt = _DRIFT_SHARE * np.maximum(abs(drift[focal]), self._typical(drift))
        doubt = np.maximum(doubt, _RECENT_SHARE * self.recent * self._model.chases)
        cells, areas = recorder.space.cells[~mesh.inside], mesh.areas[~mesh.inside]
        least, own, most = (
            area_above((w[focal] + k * doubt)[cells], areas, level) for k in (-1, 0, 1)
        )
        return max(most - own, own - least) + 0 * level
