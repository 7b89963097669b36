"""The longest BDF2 step at which every disturbance that should grow does, and at its own rate.

BDF2 damps what it does not resolve, and no error estimate sees a disturbance that is still small.
So the unstable eigenvalues of the Jacobian are sought: real ones, as of an invasion or of Turing's
patterns, and complex ones, as past a Hopf point.
"""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import SHIFT_RATIO, ritz_values
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper
from fem_reserves.solvers.stepping.control import NORM
from fem_reserves.solvers.stepping.scheme import History

_MOVED = 0.1
"""A state that has changed by this part of its peak needs its eigenvalues again."""
_NARROWEST = 0.2
_NEUTRAL = 1e-3
"""|λ| Δt under which an eigenvalue cannot matter before the next search. A rare population has one
near 0 once its trend is taken off, and a shift so near it would give only rounding errors."""
_STEPS = 16
_PLAUSIBLE = 0.05
"""The largest relative residual of a Ritz value that is heeded."""


class StepLimit:
    """`unstable` has the eigenvalues at the state that was last `examined`. `examined_at` has the
    number of steps by then, and the length of the next."""

    SAVED = ("unstable", "examined", "examined_at")

    def __init__(self, discrete: DiscreteProblem, tolerance: float) -> None:
        self._discrete, self._tolerance = discrete, tolerance
        self.unstable, self.examined = np.zeros(0, complex), np.zeros(discrete.size)
        self.examined_at = np.zeros(2)

    def longest(self, stepper: AdaptiveStepper, steps: int, step: float) -> tuple[float, int]:
        """That step, and the factorisations that it took. Eigenvalues are sought only if the
        reactions are fast enough to matter at this `step`, and the state has moved or the step has
        grown since they last were."""
        discrete, now, control = self._discrete, stepper.history, stepper.control
        w, (before, then), shifts = stepper.state, self.examined_at, np.zeros(0)
        trend = stepper.bdf2.trends[control.of]
        moved = (discrete.norms(w - self.examined) / (control.peak.species[:, NORM] + 1e-150)).max()
        if moved * max(1, (steps - before) / 8) > _MOVED or step > 4 * then:
            (diagonal, loop), dofs = discrete.local_rates(w), discrete.nodes.dofs
            fastest = max((diagonal - trend[dofs])[w[dofs] > 0].max(initial=0.0), loop)
            if step * fastest > _NARROWEST * _widest_angle(self._tolerance):
                slow = abs(self.unstable).min(initial=0.3 / step)
                count = max(np.log(fastest / slow) / np.log(SHIFT_RATIO) + 1 / 3, 1)
                shifts = min(slow, fastest) * SHIFT_RATIO ** np.arange(count)
                found = self._unstable(now, trend, shifts, fastest) + 0j
                self.unstable = found[abs(found) * step > _NEUTRAL]
                self.examined, self.examined_at = w.copy(), np.array([steps, step])
            else:
                self.unstable = self.unstable[abs(self.unstable) < 2 * fastest]
        return _resolving_step(self.unstable, self._tolerance), len(shifts)

    def _unstable(self, now: History, trend: Array, shifts: Array, fastest: float) -> Array:
        """Estimates of those near the shifts, up to twice the reactions' `fastest` rate. Any
        faster are ripples of the chase, which saturate at once."""
        w, found = now.levels[0], [np.zeros(0)]
        for shift in shifts:
            about = trend, now.directions
            values, residuals = ritz_values(
                self._discrete, w, shift, _STEPS, w > 0, about, corrections=0
            )
            found.append(values[residuals < _PLAUSIBLE])
        values = np.concatenate(found)
        return values[(values.real > 1e-6 * abs(values)) & (abs(values) < 2 * fastest)]


def _widest_angle(tolerance: float) -> float:
    """|λ| Δt at which BDF2's rates are off by about 1% at the default tolerance."""
    return tolerance ** (1 / 3)


def _resolving_step(eigenvalues: Array, tolerance: float) -> float:
    """BDF2 also damps an oscillation at the rate |λ| (|λ| Δt)³/4, which must be a small part of a
    slow growth."""
    sizes, widest = abs(eigenvalues), _widest_angle(tolerance)
    angles = widest * np.clip((20 * eigenvalues.real / sizes) ** (1 / 3), _NARROWEST, 1)
    return float((angles / sizes).min(initial=np.inf))
