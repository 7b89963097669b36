"""The one loop that drives time, for every method and command."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.solution import Stopped

Saved = dict[str, Any]
"""A stepper's numbers and arrays, as a checkpoint holds them."""


class Stepper(Protocol):
    """Its clock starts at 0, so that short first steps keep their digits in the year 2030."""

    @property
    def time(self) -> float: ...

    def advance(self, limit: float) -> object:
        """Try one step towards `limit`, and never past it. May raise `Stopped`."""

    def meet(self, mark: Mark) -> None:
        """Follow a changing model on from now. The mark's offset is from the stepper's clock."""


S = TypeVar("S", bound=Stepper)


class Event(NamedTuple, Generic[S]):
    """Something that happens at one time on the calendar, such as the opening of a reserve or a
    catastrophe. `apply` changes the stepper, or returns a new one whose clock starts then."""

    time: float
    apply: Callable[[S], S | None]


class Integrator(Generic[S]):
    """Advances a stepper from the time `origin`, and lands on each event, and on each of a changing
    model's `marks`. Events at one time happen in the order given, and before any mark. Each
    observer is shown a stepper as it begins, and after each of its steps."""

    def __init__(
        self,
        stepper: S,
        origin: float = 0.0,
        events: Iterable[Event[S]] = (),
        observers: Sequence[Callable[[S], None]] = (),
        marks: Iterable[Mark] = (),
    ) -> None:
        self.stepper, self.origin, self._observers = stepper, origin, observers
        self._events = deque(sorted(events, key=lambda event: event.time))
        self._marks, self._met = iter(marks), list[Mark]()
        self._mark = next(self._marks, None)
        self._show()

    def reach(self, time: float) -> S:
        """The stepper at a time on the calendar, after any events then. May raise `Stopped`."""
        while True:
            event = self._events[0] if self._events and self._events[0].time <= time else None
            end = event.time if event else time
            while (mark := self._mark) and mark.time < on_calendar(end):
                # The first is at the origin, but for the rounding of its time.
                self._meet(mark, mark.time if self._met else self.origin)
            self._step_to(end)
            if event is None:
                break
            self._events.popleft()
            if (fresh := event.apply(self.stepper)) is not None:
                self.stepper, self.origin = fresh, event.time
                for last in self._met:
                    self._tell(last._replace(pulses=(), abrupt=not fresh.time))
                self._show()
        if mark and mark.time == on_calendar(time):
            self._meet(mark, time)
        return self.stepper

    def _meet(self, mark: Mark, time: float) -> None:
        """A stepper that was resumed has been through the marks before its time."""
        self._step_to(time)
        self._mark, self._met = next(self._marks, None), [mark]
        if self.stepper.time <= time - self.origin:
            self._tell(mark)
        elif not (self._mark and self._mark.time - self.origin < self.stepper.time):
            self._tell(mark._replace(pulses=(), abrupt=False))

    def _tell(self, mark: Mark) -> None:
        self.stepper.meet(mark._replace(offset=mark.offset + self.origin))

    def _step_to(self, time: float) -> None:
        stepper, limit = self.stepper, float(time - self.origin)
        try:
            while (before := stepper.time) < limit:
                stop_if_abandoned()
                stepper.advance(limit)
                if stepper.time > before:
                    self._show()
        except Stopped as stopped:
            raise stopped.later(self.origin) from None

    def _show(self) -> None:
        for observer in self._observers:
            observer(self.stepper)
