"""A march from the initial data, with the record of its totals."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper
from fem_reserves.solvers.stepping.control import Control
from fem_reserves.solvers.stepping.integrator import Integrator, Saved

Steps = Sequence[tuple[float, bool]]
"""The time that each reaches, counted from the start of the first, and whether it is by IMEX."""
_LOOSEST_FIELD = 0.1
_FAINT = 1e-3
"""A march keeps no mass budget, so it need not follow the fall of faint densities exactly."""
_TOLERANCES = (1e-5, 0.02)
"""A tighter march would only run out of steps, and a looser one could miss the basin."""
Follower = Callable[["March", Mark, Array], None]


class March(AdaptiveStepper):
    """`record` has a row for each step: the time, and then the `Names.measures`. `tolerance` means
    what `time.tolerance` does. It may have another `start`, and another `operator` than linear
    elements. `awaits` is that of `Control`.

    Its time 0 is the `origin` on a changing model's calendar. The `followers` are told of each mark
    that it has met, and of its state before that."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        tolerance: float,
        points: Array | None = None,
        start: Array | None = None,
        awaits: bool = False,
        operator: Operator | None = None,
    ) -> None:
        w, operator = (
            discrete.initial if start is None else start,
            operator or LinearElements(discrete),
        )
        self.tolerance = tolerance = min(max(tolerance, _TOLERANCES[0]), _TOLERANCES[1])
        self.start, self.pace = w, discrete.pace(w)
        control = Control(operator, tolerance, w, awaits)
        control.rules = control.rules._replace(field=min(control.rules.field, _LOOSEST_FIELD))
        super().__init__(operator, w, control, tolerance / self.pace, points, _FAINT)
        self.observers: list[Callable[[Array], None]] = []
        self._rows = self.record = np.append(0.0, operator.measure(w))[None]
        self.followers: list[Follower] = []
        self.origin = discrete.changer.timeline.course.start if discrete.changer else 0.0
        self._watchers: list[Callable[[March], None]] = []
        self._steps: deque[tuple[float, bool]] = deque()
        self.met: Mark | None = None

    @property
    def densities(self) -> Array:
        """The state, with no species scaled up."""
        return np.asarray(self.state * np.exp(-self.history.log_scale)[self.discrete.nodes.species])

    @cached_property
    def _clock(self) -> Integrator["March"]:
        changer = self.discrete.changer
        return Integrator(
            self, self.origin, marks=changer.timeline.marks(self.origin) if changer else ()
        )

    def skip_lead_up(self) -> None:
        """Its start is to be that of a period, after all events that happen only once."""
        assert self.discrete.changer is not None
        timeline = self.discrete.changer.timeline
        self.origin = timeline.course.last_change
        self._clock = Integrator(self, self.origin, marks=timeline.marks(self.origin, resumed=True))

    def meet(self, mark: Mark) -> None:
        before, self.met = self.densities, mark
        super().meet(mark)
        if mark.pulses or mark.abrupt:
            self._add_row()
        for follow in self.followers:
            follow(self, mark, before)

    @contextmanager
    def watched(
        self, watch: Callable[["March"], None], follow: Follower, steps: Steps
    ) -> Iterator[Steps]:
        """Inside the block it takes any given `steps`, and `watch` sees each. It yields the list of
        those that it takes."""
        begin, taken = self.time, list[tuple[float, bool]]()
        self._steps = deque((begin + time, imex) for time, imex in steps)
        self._watchers = [
            watch,
            lambda _: taken.append((self.time - begin, self.scheme is self.imex)),
        ]
        self.followers.append(follow)
        try:
            yield taken
        finally:
            self._steps, self._watchers = deque(), []
            self.followers.remove(follow)

    @property
    def totals(self) -> Array:
        """Of each species, at each step."""
        return self.discrete.names.totals_of(self.record[:, 1:])

    def advance(self, limit: float, prescribed: bool | None = None) -> bool:
        near = 1e-10 * abs(self.origin + self.time) + 1e-12 * abs(limit) if self._steps else 0.0
        while self._steps and self._steps[0][0] <= self.time + near:
            self._steps.popleft()
        if self._steps:
            time, prescribed = self._steps[0]
            limit = time if time < limit - near else limit
        if accepted := super().advance(limit, prescribed):
            self._add_row()
            for observe in self.observers:
                observe(self.state)
            for watch in self._watchers:
                watch(self)
        return accepted

    def _add_row(self) -> None:
        if (count := len(self.record)) == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._rows[count, 0], self._rows[count, 1:] = self.time, self.operator.measure(self.state)
        self.record = self._rows[: count + 1]

    def reach(self, end: float) -> Array:
        """The state at a time, after any events then."""
        if self.met:  # Another march may have used the same equations.
            self.operator.enter(self.met, self.time)
            end = on_calendar(self.origin + end) - self.origin
        return self._clock.reach(self.origin + end).state.copy()

    def saved(self) -> Saved:
        return super().saved() | {"record": self.record}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._rows = self.record = saved["record"]
