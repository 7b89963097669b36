"""The adjoint through time: what one more animal, at each place and time, adds to some outcomes.

With M w′ = f(t, w), and an outcome that gathers g(w) as time passes, that worth μ obeys
−M μ′ = f′(w)ᵀ μ + g′(w). It is solved backwards from the end, along the steps of the march.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.adjoint import Transposed
from fem_reserves.solvers.longrun.trail import Moment, Trail

Slopes = Callable[[DiscreteProblem, Array], Array]
"""The derivatives of the outcomes by a state, as (outcomes, unknowns)."""
_GAMMA = 0.43586652150846
_MIXTURE = np.linalg.solve([[1, 1, 1], [1, 2, 3], [1, 3, 6]], [1, 1 / _GAMMA, 0.5 / _GAMMA**2])
"""Three backward Euler steps of γ times a step, mixed so, are L-stable and of third order."""
_GROWTH, _MOST_PARTS = 0.5, 32
"""A step of the march is cut up, until a few animals grow by no more than this in its logarithm."""


class Worth(NamedTuple):
    """`values` are (outcomes, unknowns) of the `discrete` problem, which is that of the moment."""

    moment: Moment
    discrete: DiscreteProblem
    values: Array


def worths(trail: Trail, slopes: Slopes, since: float | None) -> Iterator[Worth]:
    """At each moment from the last. The outcomes are those at the end, or else their means `since`
    one of the trail's stops. May raise `Stopped`."""
    moments = trail.backwards()
    later = next(moments)
    discrete = trail.discrete(later.era)
    trail.set_time(discrete, later.time, later.time)
    values = slopes(discrete, later.state) / discrete.nodes.shares * (since is None)
    steps = _Steps(trail, discrete, slopes, since)
    yield Worth(later, discrete, values)
    for moment in moments:
        stop_if_abandoned()
        if moment.era != later.era:
            # Unknowns that a new fence parts or joins keep their animals, and so their worth.
            corners = list(map(discrete.at_corners, values))
            discrete = trail.discrete(moment.era)
            values = np.array(list(map(discrete.from_corners, corners)))
            steps = _Steps(trail, discrete, slopes, since)
        elif moment.time < later.time:
            values = steps.back(moment, later, values)
        elif later.mark:
            values = _before_pulses(discrete, later.mark, moment.state, values)
        yield Worth(later := moment, discrete, values)


def _before_pulses(discrete: DiscreteProblem, mark: Mark, w: Array, values: Array) -> Array:
    nodes, changer, found = discrete.nodes, discrete.changer, values.copy()
    assert changer is not None
    for pulse in (one for one in mark.pulses if one.becomes):
        slopes = np.nan_to_num(changer.slopes_of(pulse, mark, w)[pulse.species], posinf=0, neginf=0)
        for row, own in zip(found, values[:, nodes.dofs[pulse.species]], strict=True):
            row += (
                np.bincount(nodes.dofs.ravel(), (slopes * nodes.mass * own).ravel()) / nodes.shares
            )
    return found


class _Steps:
    """Those of one era. Each has the Jacobian of its middle."""

    def __init__(
        self, trail: Trail, discrete: DiscreteProblem, slopes: Slopes, since: float | None
    ) -> None:
        self._trail, self._discrete, self._slopes, self._since = trail, discrete, slopes, since
        self._transposed = Transposed(discrete)

    def back(self, first: Moment, last: Moment, values: Array) -> Array:
        trail, discrete, length = self._trail, self._discrete, last.time - first.time
        trail.set_time(discrete, first.time + length / 2, first.time)
        own, loops = discrete.local_rates((first.state + last.state) / 2)
        mark, rate = trail.mark_at(first.time), max(own.max(), loops) / _GROWTH
        count = ceil(length * max(rate, 1 / mark.piece.longest if mark else 0.0))
        for high, low in pairwise(np.linspace(1, 0, min(max(count, 1), _MOST_PARTS) + 1)):
            middle, shift = (high + low) / 2, 1 / (_GAMMA * length * (high - low))
            trail.set_time(discrete, first.time + middle * length, first.time)
            w = first.state + middle * (last.state - first.state)
            source: Array | float = 0.0
            if self._since is not None and first.time >= on_calendar(self._since):
                source = self._slopes(discrete, w) / (trail.end - self._since)
            discrete.linearise(w, shift)
            self._transposed.factorise()
            stage, values = values, 0 * values
            for weight in _MIXTURE:
                right = shift * discrete.nodes.shares * stage + source
                values += weight * (stage := self._transposed.solve(right, discrete.chases))
        return values
