"""A march through the openings of reserves, on one mesh that follows them all."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Kinetics, Laws, MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import require_steady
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


def past_densities(
    equations: Equations, region: Array, opens: Array, start: float, tolerance: float
) -> Array:
    """Those of time.from_steady, as (species, triangles, 3). Designs that differ only from `start`
    on share them. Raises `ComputationError` if that long run is not steady."""
    discrete = DiscreteProblem(*equations, region * (opens < start))
    require_steady(settled := settle(March(discrete, tolerance), ripples="ignored"))
    return discrete.at_corners(settled.state)


class HistoryMarch:
    """Marches through the `eras`, from `densities` at the triangles' corners or else from the
    initial data. The opening of reserves is an event that begins another march. The `observers` and
    further `events` are those of `Integrator`."""

    def __init__(
        self,
        equations: Equations,
        eras: Sequence[MeshEra],
        tolerance: float,
        densities: Array | None = None,
        longest: float = np.inf,
        observers: Sequence[Callable[[March], None]] = (),
        events: Iterable[Event[March]] = (),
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
        self._integrator = Integrator(first, eras[0].begin, [*openings, *events], observers)

    @property
    def discrete(self) -> DiscreteProblem:
        """The equations that the latest state belongs to."""
        return self._integrator.stepper.discrete

    def reach(self, time: float) -> Array:
        """The state at a time on the calendar, after any event then. May raise `Stopped`."""
        return self._integrator.reach(time).state.copy()
