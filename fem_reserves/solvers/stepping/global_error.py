"""What the adaptive stepper knows of its own global error, and of the troughs that it has passed.

Local errors, carried on by the linearised equations, add up to the `drift`. That misses the waves
of the chase, which BDF2 damps and then no longer sees. So the `recent` local errors are also
summed, with a fading memory.
"""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fields import area_above
from fem_reserves.solvers.solution import RETURNED
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper
from fem_reserves.solvers.stepping.control import NORM, TOTAL, Sizes

_MEMORY, _RECENT_SHARE, _DRIFT_SHARE = 0.96, 1.0, 3.0
"""From runs beside ones fifty times tighter; studies/verification/recovered_area.py checks them on
others."""
_LARGEST_WAVES = 0.05


class GlobalError:
    """`time_error` is the largest drift of a species' total, relative to that total or, in a
    trough, to the logarithm of its depth. `recoveries` has each species' deepest trough from which
    one of its populations came back."""

    SAVED = ("recent", "time_error", "troughs", "recoveries")

    def __init__(self, recorder: Recorder, stepper: AdaptiveStepper) -> None:
        self._recorder, self._stepper, self._discrete = recorder, stepper, recorder.discrete
        self._control = control = stepper.control
        nodes = recorder.discrete.nodes
        outside = nodes.mass * ~nodes.inside
        self._outside, self._focal = outside / max(outside.sum(), 1e-300), nodes.dofs[0].astype(int)
        stepper.history.drift, self.recent, self.time_error = (
            np.zeros((2, self._discrete.size)),
            0.0,
            0.0,
        )
        self.troughs, self.recoveries = (
            np.ones(len(control.rules.fertile)),
            np.ones(self._discrete.count),
        )

    @property
    def _drift(self) -> Array:
        assert self._stepper.history.drift is not None
        return np.asarray(self._stepper.history.drift[0])

    def _typical(self, error: Array) -> float:
        """Its root mean square in the focal species outside."""
        return float(np.sqrt(self._outside @ error[self._focal] ** 2))

    def _saturated(self, drift: Array, w: Array, sizes: Sizes) -> Array:
        """Taxis has a top speed, so its waves stay small where linearised ones would grow. This
        limits them, and keeps each population's total."""
        totals = self._control.sizes(drift).populations
        level = w * (totals / (abs(sizes.populations) + 1e-300))[self._control.of]
        waves = self._discrete.norms(drift - level) / (sizes.species[:, NORM] + 1e-300)
        return level + (drift - level) / max(waves.max() / _LARGEST_WAVES, 1)

    def record(self) -> None:
        """After a step."""
        stepper, control, (_, w, _, sizes, error, _) = (
            self._stepper,
            self._control,
            self._stepper.last,
        )
        assert w is not None and sizes is not None and error is not None
        drift = stepper.scheme.carry()
        drift = self._saturated(drift, w, sizes) if self._discrete.chases else drift
        lift = stepper.lift[self._discrete.nodes.species]
        stepper.history.drift = np.array([drift, self._drift]) * lift
        self.recent = _MEMORY * self.recent + self._typical(error)

        count, totals, peak = self._discrete.count, abs(sizes.populations), control.peak
        whole = totals.reshape(count, -1).sum(axis=1) + control.floors[:, TOTAL]
        # In a deep trough, an error of a fixed factor only shifts the recovery a little in time.
        depth = np.log((peak.species[:, TOTAL] + 1e-150) / whole) + stepper.history.log_scale
        drifted = abs(control.sizes(drift).species[:, TOTAL]) / (whole * np.maximum(depth, 1))
        self.time_error = max(self.time_error, float(drifted.max()))

        level = np.where(peak.populations > 0, totals / (peak.populations + 1e-300), 1.0)
        self.troughs = np.minimum(self.troughs, level)
        back = np.where(self._control.rules.fertile & (level > RETURNED), self.troughs, 1.0)
        self.recoveries = np.minimum(self.recoveries, back.reshape(count, -1).min(axis=1))

    def area_error(self, w: Array) -> float:
        """How far the recovered area moves if every density is off by its likely error."""
        recorder, drift, level = self._recorder, self._drift, self._discrete.level
        mesh, focal = recorder.space.mesh, recorder.dofs[0]
        doubt = _DRIFT_SHARE * np.maximum(abs(drift[focal]), self._typical(drift))
        doubt = np.maximum(doubt, _RECENT_SHARE * self.recent * self._discrete.chases)
        cells, areas = recorder.space.cells[~mesh.inside], mesh.areas[~mesh.inside]
        least, own, most = (
            area_above((w[focal] + k * doubt)[cells], areas, level) for k in (-1, 0, 1)
        )
        return max(most - own, own - least) + 0 * level
