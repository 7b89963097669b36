"""What the adaptive stepper knows of its own global error, and of the troughs that it has passed.

Local errors, carried on by the linearised equations, add up to the `drift`. That misses the waves
of the chase, which BDF2 damps and then no longer sees. So their local errors are also summed, with
a fading memory, as the `blur`.
"""

from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.solvers.fem.control import Control, Scales
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fields import area_above

_MEMORY, _BLUR_SHARE, _DRIFT_SHARE = 0.96, 1.0, 3.0
"""From runs beside ones fifty times tighter; studies/verification/recovered_area.py checks them on
others."""
_LARGEST_WAVES = 0.05
_RETURNED = 0.01
"""A population is back once it has regained this part of its peak."""


class Accuracy:
    """Keeps its numbers in the stepper's state, so that they are saved with it."""

    def __init__(self, operators: Operators, control: Control, w: Array) -> None:
        self._operators, self._parts = operators, control.populations
        space, totals = operators.space, control.populations.totals(w)
        outside = space.shares * ~space.inside
        self._outside = outside / max(outside.sum(), 1e-300)
        self.start: dict[str, Any] = {
            "drift": np.zeros((2, len(w))),
            "blur": 0.0,
            "time_error": 0.0,
            "peaks": totals,
            "troughs": np.ones(len(totals)),
            "recoveries": np.ones(len(operators.dofs)),
        }

    def _typical(self, error: Array) -> float:
        """Its root mean square in the prey outside."""
        return float(np.sqrt(self._outside @ error[self._operators.dofs[0]] ** 2))

    def _saturated(self, drift: Array, w: Array, totals: Array) -> Array:
        """Taxis has a top speed, so its waves stay small where linearised ones would grow. This
        limits them, and keeps each population's total."""
        ops, parts = self._operators, self._parts
        level = w * (parts.totals(drift) / (totals + 1e-300))[parts.of]
        waves = ops.norms(drift - level) / (ops.norms(w) + 1e-300)
        return level + (drift - level) / max(waves.max() / _LARGEST_WAVES, 1)

    def record(self, state: dict[str, Any], drift: Array, local: Array, scales: Scales) -> None:
        """After a step. `time_error` is the largest drift of a species' total, relative to that
        total or, in a trough, to the logarithm of its depth. `recoveries` has each species' deepest
        trough from which one of its populations came back."""
        parts, totals = self._parts, abs(self._parts.totals(state["w"][0]))
        if self._operators.problem.chases:
            drift = self._saturated(drift, state["w"][0], totals)
        state["drift"] = np.array([drift, state["drift"][0]])
        state["blur"] = _MEMORY * state["blur"] + self._typical(local)
        whole = parts.by_species(totals) + scales.total
        depth = np.maximum(np.log((state["peak"][:, 1] + 1e-150) / whole) + state["owed"], 1)
        drifted = abs(parts.by_species(parts.totals(drift))) / (whole * depth)
        state["time_error"] = max(state["time_error"], float(drifted.max()))
        peaks = state["peaks"]
        level = np.where(peaks > 0, totals / (peaks + 1e-300), 1.0)
        state["troughs"] = np.minimum(state["troughs"], level)
        back = np.where(parts.fertile & (level > _RETURNED), state["troughs"], 1.0)
        deepest = back.reshape(len(whole), -1).min(axis=1)
        state["recoveries"] = np.minimum(state["recoveries"], deepest)

    def area_error(self, state: dict[str, Any]) -> float:
        """How far the recovered area moves if every density is off by its likely error."""
        ops, drift = self._operators, state["drift"][0]
        mesh, prey = ops.space.mesh, state["w"][0][ops.dofs[0]]
        doubt = _DRIFT_SHARE * np.maximum(abs(drift[ops.dofs[0]]), self._typical(drift))
        doubt = np.maximum(doubt, _BLUR_SHARE * state["blur"] * ops.problem.chases)
        cells, areas = ops.space.cells[~mesh.inside], mesh.areas[~mesh.inside]
        least, own, most = (
            area_above((prey + k * doubt)[cells], areas, ops.problem.recovery_level)
            for k in (-1, 0, 1)
        )
        return max(most - own, own - least)
