"""Marching until it is plain where the march leads.

The direct solve only proposes a steady state. It is accepted when it is stable and the march has
arrived at it.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.runtime.feedback import log, progress
from fem_reserves.solvers.fem.spectrum import stability
from fem_reserves.solvers.longrun.cycles import between, find_cycle, means_of
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.partners import with_traces
from fem_reserves.solvers.longrun.shooting import periodic_state
from fem_reserves.solvers.longrun.states import ARRIVED, Settled, distance
from fem_reserves.solvers.solution import NO_POPULATION, Stopped

Ripples = Literal["ignored", "reported", "followed"]
STEPS = 12_000
"""After this many at the default tolerance, nothing has settled. A tiny mesh may take more."""
WINDOW = 8
"""The steps between two looks at a march."""
REPEAT_SHARE = 5.0
"""Periods agree to this multiple of the march's tolerance."""


class _Watch:
    """The steady state that a march seems to be heading for. `target` is NaN if there is none."""

    def __init__(self, march: March, ripples: Ripples) -> None:
        self.march, self.discrete, self._ripples = march, march.discrete, ripples
        self.target, self.eigenvalue = np.full(self.discrete.size, np.nan), complex(np.inf)
        self.tried, self.gap, self.ripple, self.failed = 0.0, np.inf, 0j, False
        self.peaks = self.discrete.largest(march.state)

    @property
    def stable(self) -> bool:
        return self.eigenvalue.real <= 0

    def distance(self, w: Array) -> float:
        """A species that dies out must fall far below its peak, and below any Allee threshold."""
        revival = self.discrete.viability.revival
        scales = np.minimum(0.1 * self.peaks, np.where(revival > 0, revival, np.inf).min(axis=0))
        return distance(self.discrete, w, self.target, scales)

    def propose(self) -> bool:
        """Solve directly from the march's state. Whether that gives the same target again."""
        march = self.march
        found = march.operator.relaxed(march.state, min(march.time / 10, 30 / march.pace))
        self.failed = found is None
        if found is None:
            return False
        # At a threshold of invasion Newton only creeps towards 0. A wrong 0 will be unstable.
        found[
            (self.discrete.largest(abs(found)) < NO_POPULATION * self.peaks)[
                self.discrete.nodes.species
            ]
        ] = 0
        moved, self.target = self.distance(found), found
        if not moved < 1e-4:
            slow = min(march.pace / 10, 2 / march.time)
            about = with_traces(self.discrete, found)
            leading, ripple = stability(self.discrete, about, slow, self._ripples != "ignored")
            leading = march.operator.eigenvalue(found, leading)
            self.eigenvalue = ripple if ripple and self._ripples == "followed" else leading
            self.ripple = ripple or 0j
        return moved < ARRIVED / 10

    def _unmoved(self) -> bool:
        """Whether the march is still where it began, before many of its fastest times."""
        march, discrete = self.march, self.discrete
        moved = distance(discrete, march.state, march.start, self.peaks)
        return moved < ARRIVED / 10 and march.time * march.pace < 100

    def _at_rest(self) -> bool:
        """Nothing draws a march to a neutral state, so its totals must also have stopped."""
        if self.eigenvalue.real < 0:
            return True
        record = self.march.record
        late = between(record, self.march.time / 2, self.march.time)[
            :, 1 : 1 + len(self.discrete.names.sides)
        ]
        scales = late[-1] + ARRIVED * np.repeat(self.march.totals.max(axis=0), 2)
        return bool((np.ptp(late, axis=0) <= ARRIVED * scales).all())

    def steady(self) -> Settled | None:
        march = self.march
        self.peaks = np.maximum(self.peaks, self.discrete.largest(march.state))
        # A direct solve that fails, as one does while a front travels, costs as much as many steps.
        if march.time >= max((4 if self.failed else 2) * self.tried, 5 / march.pace):
            if not (self.stable and self.distance(march.state) < 0.9 * self.gap):
                self.propose()
            self.tried, self.gap = march.time, self.distance(march.state)
        gap = self.distance(march.state)
        march.longest_bdf2 = self._resolving() if gap < 0.5 and not self.stable else np.inf
        if not self.tried or (self._unmoved() and not (self.stable and gap < ARRIVED)):
            # It may have started beside an unstable state that no proposal has found yet.
            march.longest_bdf2 = min(march.longest_bdf2, 0.5 / march.pace)
        if not (
            self.stable and gap < ARRIVED and self._at_rest() and self.propose() and self.stable
        ):
            return None
        means = march.operator.measure(self.target)
        settled = Settled("steady", self.target, means, 0 * means, march.time)
        ripple = complex(self.ripple) or None
        return replace(settled, eigenvalue=complex(self.eigenvalue), ripple=ripple)

    def cycle(self) -> Settled | None:
        march, repeat = self.march, REPEAT_SHARE * max(self.march.tolerance, 2e-4)
        looks = len(march.record) // WINDOW
        due = looks > 2 and looks % (1 + looks // 40) == 0
        if not due or (cycle := find_cycle(march.record, repeat, self.discrete.names)) is None:
            return None
        # A slow spiral must have had the time to show that it is one.
        if abs(self.eigenvalue.real) * march.time < 10 * repeat and march.time < 50 * cycle.period:
            return None
        last = march.state.copy()
        return Settled("cycle", last, cycle.means, cycle.errors, march.time, period=cycle.period)

    def _resolving(self) -> float:
        """The longest BDF2 step at which the disturbance of an unstable target grows at its own
        rate. It damps an oscillation at the rate |λ| (|λ| Δt)³/4, which no error estimate sees."""
        size = abs(self.eigenvalue)
        part = 10 * self.march.tolerance * self.eigenvalue.real / size
        return float(np.clip((4 * part) ** (1 / 3), 0.02, 0.3) / size) if size < np.inf else np.inf

    def save(self, store: Checkpoints) -> None:
        march = self.march
        own = {key: getattr(self, key) for key in _SAVED}
        store.save("march", march.saved() | own)

    def resume(self, store: Checkpoints) -> None:
        if saved := store.load("march"):
            self.march.restore(saved)
            vars(self).update({key: saved[key][()] for key in _SAVED})
            log.info("Resuming from t = %g.", self.march.time)


_SAVED = ("target", "eigenvalue", "tried", "gap", "peaks", "ripple", "failed")


def settle(
    march: March,
    store: Checkpoints | None = None,
    steps: int | None = None,
    ripples: Ripples = "reported",
) -> Settled:
    """March until the state is established, or for as long as so many `steps` of BDF2 take it."""
    watch, store = _Watch(march, ripples), store or Checkpoints()
    watch.resume(store)
    more = max(1e-3 / march.tolerance, 1) ** (1 / 3) * np.clip(1000 / march.discrete.size, 1, 8)
    steps = steps or int(more * STEPS)
    try:
        if march.discrete.changer:
            return periodic_state(march, steps)
        with progress("Marching, at most", steps, march.effort) as bar:
            while not (found := watch.steady() or watch.cycle()):
                if march.effort >= steps or march.time * march.pace > 1e15:
                    return _unsettled(march)
                stop_if_abandoned()
                rows = len(march.record) + WINDOW
                while len(march.record) < rows:
                    march.advance(np.inf)
                bar.update(min(march.effort, steps) - bar.n)
                if store.due():
                    watch.save(store)
    except Stopped as stopped:
        unknown = march.record[0, 1:] * np.nan
        return Settled("unsettled", march.state, unknown, unknown, march.time, failure=str(stopped))
    return found


def _unsettled(march: March) -> Settled:
    """Means over the later half of the march, uncertain by the range of those over its parts."""
    marks = march.time * np.linspace(0.5, 1, 5)
    parts = np.array([means_of(between(march.record, *marks[k : k + 2])) for k in range(4)])
    last = march.state.copy()
    return Settled("unsettled", last, parts.mean(axis=0), np.ptp(parts, axis=0), march.time)
