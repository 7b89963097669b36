"""The times at which the steps of a changing model must land."""

import heapq
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count, groupby, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_reserves.model.course import Course, Pulse, on_calendar
from fem_reserves.model.description import Model
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.series import Clock, Series
from fem_reserves.solvers.changing.pieces import Piece, before, pieces_between
from fem_reserves.solvers.changing.signals import Signals

_MOMENTS, _ALIKE = 8, 0.05
"""The most moments that stand for a model, and the relative difference that is worth another."""
_REPEATS = 1e-5


class Mark(NamedTuple):
    """A time on the calendar at which the `piece` begins or goes on, and any `pulses` happen. It is
    `abrupt` if a coefficient jumps. The `offset` takes the calendar to the piece's times."""

    time: float
    piece: Piece
    offset: float
    abrupt: bool = False
    pulses: tuple[Pulse, ...] = ()
    moment: float = 0.0
    """Its time among the piece's."""


class Schedule:
    """The pieces of a model's course, up to its end or through one period. Those between two
    knots of its series are found when they are first needed."""

    def __init__(self, model: Model, course: Course) -> None:
        self._signals, self._start, self._period = Signals(model), course.start, course.period
        end = course.start + course.period if course.period else course.end
        sources = {one for field in course.fields.values() for one in field.sources()}
        series = [one for one in sources if isinstance(one, Series)]
        knots = {on_calendar(t): t for x in series for t in x.knots(course.start, end).tolist()}
        knots |= {on_calendar(t): t for t in (course.start, end)}
        self._knots = sorted(knots.values())
        self._jumps = {
            on_calendar(t) for x in series if x.jumps for t in x.knots(course.start, end)
        }
        self._pieces: dict[int, list[Piece]] = {}
        if course.period and any(isinstance(one, Clock) for one in sources):
            self._require_repeats(course.period)

    def _between(self, k: int) -> list[Piece]:
        if k not in self._pieces:
            begin, end = self._knots[k : k + 2]
            self._pieces[k] = pieces_between(
                self._signals, begin, end, on_calendar(end) in self._jumps
            )
        return self._pieces[k]

    def _require_repeats(self, period: float) -> None:
        """A slow trend shows only after many periods."""
        for k in range(len(self._knots) - 1):
            times = np.concatenate([_inside(piece) for piece in self._between(k)])
            for signal in (x for x in self._signals.all if x.is_whole):
                own = self._signals.at(signal, times)
                for later in (1, 100):
                    change = abs(self._signals.at(signal, times + later * period) - own).max()
                    if change > _REPEATS * later * abs(own).max() + 1e-12:
                        raise InputError(
                            f"time.period = {period:.10g}, but {signal.key} does not repeat with "
                            "that period. Correct one of them, or remove time.period. A season "
                            f"of that length is written as in sin(2 * pi * t / {period:.10g})."
                        )

    def _pieces_from(self, time: float) -> Iterator[tuple[Piece, float]]:
        """From the one that holds a time, each with what takes its times to the calendar."""
        period, knots = self._period, self._knots
        first = (time - self._start) // period - 1 if period else 0
        for shift in (period * k for k in count(first)) if period else [0.0]:
            for k, (_, end) in enumerate(pairwise(knots)):
                for piece in self._between(k) if on_calendar(end + shift) > time else ():
                    if on_calendar(piece.end + shift) > time:
                        yield piece, shift
        yield Piece(knots[-1], np.inf, (knots[-1],), np.inf), 0.0

    def marks(self, start: float, pulses: Sequence[Pulse]) -> Iterator[Mark]:
        """From a time on, perhaps without end. The first is at that time."""
        start = on_calendar(start)
        changes = (
            (max(on_calendar(piece.begin + shift), start), -1, piece, shift)
            for piece, shift in self._pieces_from(start)
        )
        events = [_occurrences(one, k, start) for k, one in enumerate(pulses)]
        mark = None
        for time, group in groupby(heapq.merge(changes, *events, key=_order), lambda x: x[0]):
            mark = mark and mark._replace(time=time, abrupt=False, pulses=())
            for _, k, piece, shift in group:
                if piece is not None:
                    abrupt = mark is None or on_calendar(piece.begin) in self._jumps
                    mark = Mark(time, piece, -shift, abrupt)
                else:
                    assert mark is not None
                    mark = mark._replace(pulses=(*mark.pulses, pulses[k]))
            assert mark is not None
            yield mark._replace(moment=mark.piece.within(on_calendar(time + mark.offset)))

    @cached_property
    def moments(self) -> list[float]:
        """A few times at which the model differs most, with its start first. What needs a fixed
        model, as the choice of a mesh does, looks at these."""
        times, rows = [], []
        for k in range(len(self._knots) - 1):
            own = np.concatenate([_inside(piece) for piece in self._between(k)])
            own = np.concatenate([self._knots[k : k + 1], own, [before(self._knots[k + 1])]])
            times.append(own)
            rows.append([self._signals.at(one, own)[:, ::3] for one in self._signals.all])
        if not (rows and rows[0]):
            return [self._start]
        columns = [np.vstack(one) for one in zip(*rows, strict=True)]
        columns = [x / (abs(x).max() + 1e-300) for x in columns]
        every, chosen = np.concatenate(times), [0]
        gaps = np.full(len(every), np.inf)
        while len(chosen) < _MOMENTS:
            apart = [np.sqrt(((x - x[chosen[-1]]) ** 2).mean(axis=1)) for x in columns]
            gaps = np.minimum(gaps, np.max(apart, axis=0))
            if gaps.max() < _ALIKE:
                break
            chosen.append(int(gaps.round(6).argmax()))
        return [
            min(self._knots, key=lambda x: abs(x - t)) if self._is_knot(t) else t
            for t in every[chosen].tolist()
        ]

    def _is_knot(self, time: float) -> bool:
        """Whether a time just before a knot is as good as the knot, whose maps need no blending."""
        return any(before(x) == time and on_calendar(x) not in self._jumps for x in self._knots)


def _inside(piece: Piece) -> Array:
    """Times that show what it has between its ends."""
    count = 0 if piece.longest == np.inf else round((piece.end - piece.begin) / piece.longest)
    return np.linspace(piece.begin, piece.end, 2 * count + 1, endpoint=False)[bool(count) :]


def _occurrences(pulse: Pulse, k: int, start: float) -> Iterator[tuple[float, int, None, float]]:
    return ((time, k, None, 0.0) for time in pulse.times(start))


def _order(item: tuple[float, int, Piece | None, float]) -> tuple[float, int]:
    return item[:2]


_KNOWN = WeakKeyDictionary[Course, Schedule]()


def schedule_of(model: Model) -> Schedule:
    assert model.course is not None
    if (found := _KNOWN.get(model.course)) is None:
        found = _KNOWN[model.course] = Schedule(model, model.course)
    return found


def marks_of(model: Model, start: float, pulses: Sequence[Pulse] | None = None) -> Iterator[Mark]:
    """There are none if it does not change. `pulses` stand in for its own."""
    if model.course is None:
        return iter(())
    return schedule_of(model).marks(start, model.course.pulses if pulses is None else pulses)


def moments_of(model: Model, most: int = _MOMENTS) -> list[Model]:
    """The model at a few times that stand for all."""
    if model.course is None:
        return [model]
    return [model, *map(model.at, schedule_of(model).moments[1:most])]
