"""The kinds of coefficient that change: the time itself, series, and what is computed from them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.raster import Raster
from fem_reserves.model.course import Changing, value_at
from fem_reserves.model.description import Field, Tree
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.kept import Kept
from fem_reserves.scenario.formula_maps import Computed, as_field

_FRAME_BYTES = 16e6
"""Of each series of maps, beside the three that were last used."""
_BLEND: Tree = ("+", ("name", "a"), ("*", ("name", "part"), ("-", ("name", "b"), ("name", "a"))))


def slack(time: float) -> float:
    """Times that differ by less than this differ only by rounding."""
    return 1e-13 * max(abs(time), 1.0)


class Clock(Changing):
    """t."""

    def at(self, time: float) -> float:
        return float(time)


def _bytes(frame: Raster) -> int:
    return int(frame.values.nbytes)


class Frames:
    """The maps of a series, each of which is `read` when it is needed. A copy for another process
    has them all, since that may not see the files."""

    def __init__(self, read: Callable[[int], Raster], count: int, probes: Array) -> None:
        self._read, self._count, self.probes = read, count, probes
        self._kept, self._probed = Kept[Raster](_FRAME_BYTES, _bytes), dict[int, Array]()

    def __getitem__(self, k: int) -> Raster:
        return self._kept.get(k, lambda: self._read(k))

    def probed(self, k: int) -> Array:
        if k not in self._probed:
            self._probed[k] = self[k](self.probes)
        return self._probed[k]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_read": [self[k] for k in range(self._count)].__getitem__}


@dataclass(frozen=True, eq=False)
class Series(Changing):
    """Numbers or maps at some `times`. Each is `held` until the next, or else they are joined by
    straight lines. Beyond its times it keeps its end value, unless it wraps round a `period`."""

    times: Array
    values: Sequence[float] | Frames
    held: bool
    period: float | None

    @cached_property
    def _closed(self) -> Array:
        """The times, and with a period the first of the next."""
        return np.append(self.times, self.times[0] + self.period) if self.period else self.times

    @property
    def jumps(self) -> bool:
        return self.held or bool(np.diff(self._closed).min(initial=1) < slack(self.times[-1]))

    def between(self, time: float) -> tuple[int, int, float]:
        """The values before and after a time, and how far it is from the one to the other."""
        times, near = self._closed, slack(time) + slack(self.times[-1])
        if self.period:
            time = times[0] + (time - times[0] + near) % self.period - near
        k = int(np.searchsorted(self.times, time + near, "right")) - 1
        if k < 0 or k + 1 == len(times) or self.held or time < times[k] + near:
            return max(k, 0), max(k, 0), 0.0
        return k, (k + 1) % len(self.times), float((time - times[k]) / (times[k + 1] - times[k]))

    def knots(self, start: float, end: float) -> Array:
        """Its times, and their repeats, from one time to another."""
        times = self.times
        if self.period:
            first, last = ((np.array([start, end]) - times[0]) // self.period).tolist()
            times = np.add.outer(self.period * np.arange(first - 1, last + 2), times).ravel()
        return times[(start - slack(start) <= times) & (times <= end + slack(end))]

    def at(self, time: float) -> Field:
        before, after, part = self.between(time)
        if not isinstance(self.values, Frames):
            return self.values[before] + part * (self.values[after] - self.values[before])
        a, b = self.values[before], self.values[after]
        if not part:
            return a
        if a.aligned_with(b, self.values.probes[::16]):
            return a.holding(a.values + part * (b.values - a.values))
        return Computed(_BLEND, {}, {"a": a, "b": b, "part": part})

    def probed(self, times: Array) -> Array:
        """As (times, probes), for times that have no knot between them. A number has one probe."""
        own = self.values
        read = own.probed if isinstance(own, Frames) else lambda k: np.array([own[k]])
        ends = [self.between(time) for time in (times.min(), times.max())]
        first, last = (read(a) + part * (read(b) - read(a)) for a, b, part in ends)
        return first + np.outer((times - times.min()) / (np.ptp(times) or 1.0), last - first)


@dataclass(frozen=True, eq=False)
class Formula(Changing):
    """One of whose inputs changes. The rest are the arguments of `as_field`."""

    formula: Computed
    key: str
    bound: str
    habitat: Shape

    @property
    def parts(self) -> list[Changing]:
        inputs: Iterable[Any] = self.formula.inputs.values()
        return [x for x in inputs if isinstance(x, Changing)]

    def at(self, time: float) -> Field:
        inputs = {name: value_at(x, time) for name, x in self.formula.inputs.items()}
        key = f"{self.key}, at t = {time:.10g}"
        return as_field(replace(self.formula, inputs=inputs), key, self.bound, self.habitat)


def formula_field(formula: Computed, key: str, bound: str, habitat: Shape) -> Field | Formula:
    """`as_field`, for a formula whose inputs may change."""
    changing = Formula(formula, key, bound, habitat)
    return changing if changing.parts else as_field(formula, key, bound, habitat)


@dataclass(frozen=True, eq=False)
class Derived(Changing):
    """A function of some arguments at each time. It must change no faster than they do."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    @property
    def parts(self) -> list[Changing]:
        return [x for x in self.arguments if isinstance(x, Changing)]

    def at(self, time: float) -> Any:
        return self.function(*(value_at(x, time) for x in self.arguments))


def derived(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's value, or a `Derived` if an argument changes."""
    changing = Derived(function, arguments)
    return changing if changing.parts else function(*arguments)
