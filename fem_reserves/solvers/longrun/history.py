"""A march through the openings of reserves, on one mesh that follows them all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Kinetics, Laws, MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import require_steady
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.solution import Stopped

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
    model = DiscreteProblem(*equations, region * (opens < start))
    require_steady(settled := settle(March(model, tolerance), ripples="ignored"))
    return model.at_corners(settled.state)


class HistoryMarch:
    """`march` is that of the era number `era`, and counts time from the beginning of that. It
    starts from `densities` at the triangles' corners, or else from the initial data. Each era's
    march has the `watcher`."""

    def __init__(
        self,
        equations: Equations,
        eras: Sequence[MeshEra],
        tolerance: float,
        densities: Array | None = None,
        longest: float = np.inf,
        watcher: Callable[[March], None] | None = None,
    ) -> None:
        self._equations, self._eras = equations, eras
        self._tolerance, self._longest, self._watcher = tolerance, longest, watcher
        self.era, self.march = 0, self._begun(0, densities)

    def _begun(self, era: int, densities: Array | None) -> March:
        _, region, points = self._eras[era]
        model = DiscreteProblem(*self._equations, region)
        start = None if densities is None else model.from_corners(densities)
        awaits = era < len(self._eras) - 1
        march = March(model, self._tolerance, points, start, awaits, self._watcher)
        march.longest = self._longest
        return march

    @property
    def model(self) -> DiscreteProblem:
        """The equations that the latest state belongs to."""
        return self.march.model

    def reach(self, time: float) -> Array:
        """The state at a time on the calendar, after any opening then. May raise `Stopped`."""
        for following in self._eras[self.era + 1 :]:
            if following.begin <= time:
                densities = self.model.at_corners(self._within_era(following.begin))
                self.era, self.march = self.era + 1, self._begun(self.era + 1, densities)
        return self._within_era(time)

    def _within_era(self, time: float) -> Array:
        begin = self._eras[self.era].begin
        try:
            return self.march.reach(time - begin)
        except Stopped as stopped:
            raise stopped.later(begin) from None
