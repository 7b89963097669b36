"""A march that can be gone through backwards, in bounded memory.

If its states do not all fit, only some are kept as checkpoints, and each stretch between two is
marched again when it is needed.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.history import Equations, HistoryMarch, MeshEra
from fem_reserves.solvers.longrun.march import March

BYTES = 100e6
"""Of the states that one pass keeps."""
_FEWEST = 32
"""States that it keeps however large they are."""


class Moment(NamedTuple):
    """A state of a march, in the unknowns of one of its eras. At a jump there are several for one
    time. One that pulses have led to has their `mark`."""

    time: float
    era: int
    state: Array
    mark: Mark | None = None


@dataclass(frozen=True, eq=False)
class Trail:
    """The march that `HistoryMarch` makes with the same arguments, up to the `end`. Its steps also
    land on the `stops`."""

    equations: Equations
    eras: Sequence[MeshEra]
    tolerance: float
    end: float
    densities: Array | None = None
    longest: float = np.inf
    stops: Sequence[float] = ()
    resumed: bool = False

    @cached_property
    def marks(self) -> list[Mark]:
        timeline = self.equations[1].timeline
        marks = timeline.marks(self.eras[0].begin, self.resumed) if timeline else ()
        return list(takewhile(lambda one: one.time <= self.end, marks))

    def mark_at(self, time: float) -> Mark | None:
        """The last that is not later."""
        place = bisect_right(self.marks, time, key=lambda one: one.time)
        return self.marks[max(place - 1, 0)] if self.marks else None

    def discrete(self, era: int) -> DiscreteProblem:
        return DiscreteProblem(*self.equations, self.eras[era].region)

    def set_time(self, discrete: DiscreteProblem, time: float, since: float) -> None:
        """Give it the coefficients of a time on the calendar, as they have gone on `since`
        another."""
        if (mark := self.mark_at(since)) and discrete.changer:
            discrete.changer.enter(mark)
            discrete.set_time(time)

    def backwards(self) -> Iterator[Moment]:
        """May raise `Stopped`."""
        return self._backwards(None, self.end)

    def _backwards(self, first: Moment | None, end: float) -> Iterator[Moment]:
        kept = self._marched(first, end)
        if kept.every is not None:
            yield from reversed(kept.every)
            return
        for checkpoint in reversed([first, *kept.checkpoints]):
            yield from self._backwards(checkpoint, end)
            end = checkpoint.time if checkpoint else end

    def _marched(self, first: Moment | None, end: float) -> "_Kept":
        eras, densities = self.eras, self.densities
        if first:
            eras = [eras[first.era]._replace(begin=first.time), *eras[first.era + 1 :]]
            densities = self.discrete(first.era).at_corners(first.state)
        kept, resumed = _Kept(eras, len(self.eras) - len(eras)), self.resumed or bool(first)
        march = HistoryMarch(
            self.equations, eras, self.tolerance, densities, self.longest, [kept], resumed=resumed
        )
        for time in [*(x for x in self.stops if eras[0].begin < x < end), end]:
            march.reach(time)
        return kept


class _Kept:
    """An observer of a march through the `eras`, of which so many `earlier` ones are left out. It
    has `every` moment while they fit. Its `checkpoints` are each the last at their time."""

    def __init__(self, eras: Sequence[MeshEra], earlier: int) -> None:
        self._eras, self._earlier, self._era = eras, earlier, -1
        self.every: list[Moment] | None = []
        self.checkpoints, self._stride, self._steps = list[Moment](), 1, 0
        self._last: Moment | None = None

    def __call__(self, march: March) -> None:
        if not march.time:
            self._era += 1
            march.followers.append(self._follow)
        self._add(march, None)

    def _follow(self, march: March, mark: Mark, _: Array) -> None:
        if mark.pulses:
            self._add(march, mark)

    def _add(self, march: March, mark: Mark | None) -> None:
        time = on_calendar(self._eras[self._era].begin + march.time)
        moment, last = Moment(time, self._earlier + self._era, march.densities, mark), self._last
        most = max(BYTES / moment.state.nbytes, _FEWEST)
        if last and on_calendar(self._eras[0].begin) < last.time < time:
            self._steps += 1
            self.checkpoints += [last] * (self._steps % self._stride == 0)
            if len(self.checkpoints) > most:
                self.checkpoints, self._stride = self.checkpoints[1::2], 2 * self._stride
        self._last = moment
        if self._steps > most:
            self.every = None
        elif self.every is not None:
            self.every.append(moment)
