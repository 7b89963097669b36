"""How a model changes in time: its changing coefficients, and its events."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any, NamedTuple, Self

from fem_reserves.runtime.arrays import Array

EVENTS = "events"
"""The column of the mass balance for what events add and take away."""


def on_calendar(time: float) -> float:
    """Without its last digits, so that 3 × 0.1 and 0.3 are one time."""
    return float(f"{time:.12g}")


class Changing(ABC):
    """A coefficient that depends on time."""

    @abstractmethod
    def at(self, time: float) -> Any:
        """Its value at a time on the calendar: a number, or a field."""

    @property
    def parts(self) -> Sequence["Changing"]:
        """The others from which it is computed."""
        return ()

    def sources(self) -> Iterator["Changing"]:
        """The series, and the time itself, that it comes down to."""
        for part in self.parts:
            yield from part.sources()
        if not self.parts:
            yield self


def value_at(value: Any, time: float) -> Any:
    """Of anything that may be `Changing`."""
    return value.at(time) if isinstance(value, Changing) else value


class Pulse(NamedTuple):
    """One of the scenario's events, under its `key`. It happens at `time`, and then perhaps `every`
    so often `until` some time.

    It spreads so many `added` animals of one `species`. Or else that species' density `becomes` a
    formula, which is given for the ground outside the reserves and for that inside. It acts on the
    habitat within the shape `place`, or `in_reserves`, or else everywhere."""

    key: str
    species: int
    time: float
    every: float | None = None
    until: float = math.inf
    added: float = 0.0
    becomes: tuple[tuple[Any, ...], ...] = ()
    place: Any = None
    in_reserves: bool = False

    @property
    def is_endless(self) -> bool:
        return self.every is not None and self.until == math.inf

    @property
    def last(self) -> float:
        """No time of it is later."""
        return self.time if self.every is None else self.until

    def times(self, start: float) -> Iterator[float]:
        """From a time on."""
        if self.every is None:
            times: Iterator[float] = iter([self.time])
        else:
            first = max(math.floor((start - self.time) / self.every), 0)
            times = (self.time + k * self.every for k in count(first))
        last, start = on_calendar(self.last), on_calendar(start)
        return (t for t in takewhile(last.__ge__, map(on_calendar, times)) if t >= start)


@dataclass(frozen=True, eq=False)
class Course:
    """A changing model is followed from `start`, and no run of it goes past `end` unless it repeats
    with a `period`. `fields` has everything that changes, by its key. `probes` are points spread
    over the habitat, at which the changes are looked at. No series changes after the `last_knot`.
    If a formula reads the time and there is no period, `endless` has its key."""

    start: float
    end: float
    period: float | None
    fields: dict[str, Changing]
    pulses: tuple[Pulse, ...]
    probes: Array
    last_knot: float
    endless: str | None = None

    @property
    def last_change(self) -> float:
        """From then on it stays as it is or, with a period, repeats. If it does neither, this is
        infinite."""
        if self.period is None:
            ends = [self.start, self.last_knot, *(one.last for one in self.pulses)]
            return math.inf if self.endless else max(ends)
        last = max((x.time if x.is_endless else x.last for x in self.pulses), default=self.start)
        return self.start + self.period * max(math.ceil((last - self.start) / self.period), 0)

    @property
    def without_end(self) -> str | None:
        """The key that keeps it from ever staying as it is or repeating, if there is one."""
        repeating = (one.key for one in self.pulses if one.is_endless)
        return None if self.period else self.endless or next(repeating, None)

    def past(self) -> Self | None:
        """What goes on before the start: a periodic model, with the repeating events that have
        begun. Any other is taken to have been as it is then, and has none."""
        begun = [one for one in self.pulses if one.is_endless and one.time < self.start]
        return self.keeping(begun) if self.period and (begun or self.fields) else None

    def keeping(self, pulses: Sequence[Pulse]) -> Self:
        return replace(self, pulses=tuple(pulses))
