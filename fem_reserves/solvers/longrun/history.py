"""A march through the openings of reserves, on one mesh that follows them all."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.kinetics import Kinetics
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import before_the_start
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.stepping.integrator import Event, Integrator

Equations = tuple[MeshCoefficients, Kinetics, Laws]


class MeshEra(NamedTuple):
    """The triangles' regions from a time on. The `points` of the nodes say where a run fails."""

    begin: float
    region: Array
    points: Array | None = None


def mesh_eras(region: Array, opens: Array, start: float) -> list[MeshEra]:
    """`opens` has the time from which each triangle is reserved."""
    begins = np.union1d([start], opens[(region > 0) & (opens > start)])
    return [MeshEra(begin, region * (opens <= begin)) for begin in begins.tolist()]


def past_equations(equations: Equations) -> Equations:
    """Those that held before a changing model's start, as its `Course.past` says."""
    _, kinetics, laws = equations
    if (timeline := kinetics.timeline) is None:
        return equations
    if (past := timeline.course.past()) is None:
        return timeline.at_the_start, kinetics._replace(timeline=None), laws
    return (
        equations[0],
        kinetics._replace(timeline=timeline.keeping(past.pulses.__contains__)),
        laws,
    )


def past_densities(
    equations: Equations, region: Array, opens: Array, start: float, tolerance: float
) -> Array:
    """Those of time.from_steady, as (species, triangles, 3). Designs that differ only from `start`
    on share them. Raises `ComputationError` if that long run is not steady."""
    discrete = DiscreteProblem(*past_equations(equations), region * (opens < start))
    march = March(discrete, tolerance)
    return discrete.at_corners(before_the_start(march, settle(march, ripples="ignored")))


class HistoryMarch:
    """Marches through the `eras`, from `densities` at the triangles' corners or else from the
    initial data. The opening of reserves is an event that begins another march. The `observers` and
    further `events` are those of `Integrator`. Times count from `zero` on the calendar. If it
    is `resumed`, the densities are those after the model's events at its first time."""

    def __init__(
        self,
        equations: Equations,
        eras: Sequence[MeshEra],
        tolerance: float,
        densities: Array | None = None,
        longest: float = np.inf,
        observers: Sequence[Callable[[March], None]] = (),
        events: Iterable[Event[March]] = (),
        zero: float = 0.0,
        resumed: bool = False,
    ) -> None:
        def begin(era: MeshEra, densities: Array | None) -> March:
            discrete = DiscreteProblem(*equations, era.region)
            start = None if densities is None else discrete.from_corners(densities)
            march = March(discrete, tolerance, era.points, start, awaits=era is not eras[-1])
            march.longest = longest
            return march

        def open_reserves(era: MeshEra, march: March) -> March:
            return begin(era, march.discrete.at_corners(march.state))

        openings = [Event(era.begin, partial(open_reserves, era)) for era in eras[1:]]
        first = begin(eras[0], densities)
        timeline, start = equations[1].timeline, eras[0].begin
        marks = (
            one._replace(time=on_calendar(one.time - zero), offset=one.offset + zero)
            for one in (timeline.marks(zero + start, resumed) if timeline else ())
        )
        self._integrator = Integrator(first, start, [*openings, *events], observers, marks)

    @property
    def march(self) -> March:
        """That of the present era."""
        return self._integrator.stepper

    @property
    def discrete(self) -> DiscreteProblem:
        """The equations that the latest state belongs to."""
        return self.march.discrete

    def reach(self, time: float) -> Array:
        """The state at a time on the calendar, after any event then. May raise `Stopped`."""
        return self._integrator.reach(time).state.copy()
