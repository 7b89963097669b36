"""Means over time, as accurate as the steps that they are taken along."""

from math import ceil

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper

_GAUSS = (3 - np.sqrt(3) * np.array([1, -1])) / 6
_MOST_SAMPLES = 32


class RunningMean:
    """Of the `Names.measures`, over the steps that are added. If it is `linearised`, it also has
    the mean state, and the mean Jacobian of the reactions at the nodes."""

    def __init__(self, linearised: bool = False) -> None:
        self._linearised, self._span = linearised, 0.0
        self._sums: list[Array | float] = [0.0] * 3

    def add(self, stepper: AdaptiveStepper) -> None:
        """Its last step. An IMEX step knows its own mean state, which with its two ends gives a
        parabola. The recovered area is no polynomial, so it gets more samples where it changes."""
        now, discrete, measure = stepper.history, stepper.discrete, stepper.operator.measure
        scale = np.exp(-now.log_scale)[discrete.nodes.species]
        (last, first), (end, begin) = (scale * w for w in now.levels[:2]), now.times[:2]
        bulge, parts = 0.0, np.array([0.5])
        if stepper.scheme is stepper.imex and not now.log_scale.any():
            bulge, parts = 6 * (stepper.imex.mean - (first + last) / 2), _GAUSS
        if not np.isnan(discrete.level):
            areas = [measure(w)[-1] for w in (first, (first + last) / 2 + bulge / 4, last)]
            count = max(ceil(_MOST_SAMPLES * np.ptp(areas) / (max(areas) + 1e-300)), 1)
            parts = (np.arange(count)[:, None] + parts).ravel() / count
        for part in parts.tolist():
            w = first + part * (last - first) + part * (1 - part) * bulge
            if discrete.changer:
                discrete.changer.set_time(begin + part * (end - begin))
            values = [measure(w)]
            if self._linearised:
                values += [w := np.maximum(w, 0), discrete.rates(discrete.off_zero(w)).jacobian]
            for k, value in enumerate(values):
                self._sums[k] = self._sums[k] + (end - begin) / len(parts) * value
        if discrete.changer:
            discrete.changer.set_time(end)
        self._span += end - begin

    @property
    def measures(self) -> Array:
        return np.asarray(self._sums[0]) / self._span

    @property
    def state(self) -> Array:
        return np.asarray(self._sums[1]) / self._span

    @property
    def jacobian(self) -> Array:
        return np.asarray(self._sums[2]) / self._span
