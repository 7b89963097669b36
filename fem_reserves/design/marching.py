"""Marching a design through time on a shared mesh, from the initial data.

A march always gives the goal's value, but takes far longer than a direct solve for a steady state.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.equations import SharedEquations
from fem_reserves.design.goals import Goal
from fem_reserves.model.viability import founders_matter
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.history import HistoryMarch, MeshEra, mesh_eras, past_densities
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.states import Settled
from fem_reserves.solvers.solution import Stopped
from fem_reserves.solvers.stepping.means import RunningMean

_MOST_STEPS = 3_000
"""After this many, a march to the long run gives its means so far."""


class Calendar(NamedTuple):
    """For a goal at the time `end`: when each triangle opens as a unit that is chosen at the first
    stage, and when as a reserve that exists. `start` and `from_steady` are the keys of `[time]`.
    The goal may be the mean `since` some time. `years` are those of any later stages."""

    start: float
    end: float
    units: Array
    existing: Array
    from_steady: bool
    since: float | None
    years: tuple[float, ...] = ()

    @classmethod
    def of(cls, landscape: Landscape, common: CommonMesh, goal: Goal) -> Self | None:
        """None for a goal in the long run."""
        if goal.time is None:
            return None
        time, always = landscape.scenario.time, np.full(len(common.unit), -np.inf)
        if goal.focal_alone or not landscape.scenario.has_history:
            start = 0.0 if goal.focal_alone else time.start
            return cls(start, goal.time, always, always, False, goal.since)
        units = np.append(np.inf, landscape.unit_openings(common.usable.tolist()))[common.unit]
        existing = landscape.design_layout([]).opening(common.mesh.centroids)
        later = landscape.options.years[1:]
        return cls(time.start, goal.time, units, existing, time.from_steady, goal.since, later)

    def opens(self, stages: Array, among: Array | slice = slice(None)) -> Array:
        """When the triangles `among` open, if each is bought at a stage, or at −1 not at all."""
        later = np.array([np.nan, *self.years, np.inf])[stages]
        return np.minimum(self.existing[among], np.where(stages, later, self.units[among]))


class End(NamedTuple):
    """The last state, and its measures or their means over a cycle. A failure gives NaN. A
    disturbance of a periodic state fades at the rate of its `recovery`, if that is known."""

    state: Array
    means: Array
    steady: bool
    recovery: float = 0.0


@dataclass(frozen=True, eq=False)
class Marcher:
    """Marches to the end of the `calendar` or, without one, to the long run."""

    equations: SharedEquations
    calendar: Calendar | None
    tolerance: float

    @classmethod
    def of(cls, landscape: Landscape, common: CommonMesh, goal: Goal, tolerance: float) -> Self:
        equations = SharedEquations.of(landscape, common, goal.focal_alone)
        return cls(equations, Calendar.of(landscape, common, goal), tolerance)

    def leakier(self, ratio: float) -> Self:
        return replace(self, equations=self.equations.leakier(ratio))

    @property
    def has_no_steady_state(self) -> bool:
        """Whether the goal is about some time, or the model is periodic."""
        return self.calendar is not None or self.equations.kinetics.timeline is not None

    @property
    def is_needed(self) -> bool:
        """Whether no direct solve can replace the march: the goal is at a time, the model can blow
        up, a reserve is stable both empty and full, or ground goes to whichever competitor holds
        it first. In those cases a stable state says nothing of where the populations go."""
        mesh_data, kinetics = self.equations.mesh_data, self.equations.kinetics
        viability, initial = kinetics.viability, mesh_data.initial
        if self.has_no_steady_state or viability.ceiling(initial.max()) < np.inf:
            return True
        return viability.has_strong_allee_effect or (
            viability.has_competitors
            and founders_matter(kinetics.reaction, mesh_data.reaction, initial.max(axis=(0, 2)))
        )

    def settled(self, discrete: DiscreteProblem, steps: int = _MOST_STEPS) -> Settled:
        return settle(March(discrete, self.tolerance), steps=steps, ripples="ignored")

    def eras(self, cells: Array) -> list[MeshEra]:
        assert self.calendar is not None
        region = self.equations.regions(self.equations.options.units_of(cells)[None])[0]
        opens = self.calendar.opens(self.equations.stages(cells))
        return mesh_eras(region, opens, self.calendar.start)

    def end(self, cells: Array, discrete: DiscreteProblem) -> End:
        """Of a design, whose equations with every reserve open are given too."""
        if self.calendar is None:
            found = self.settled(discrete)
            steady, recovery = found.kind == "steady" and not found.neutral, found.eigenvalue or 0j
            return End(found.state, found.means, steady, -recovery.real)
        start, end, since = self.calendar.start, self.calendar.end, self.calendar.since
        equations = self.equations.mesh_data, discrete.kinetics, self.equations.laws
        eras, longest_step = self.eras(cells), (end - start) / 12
        mean, averaging = RunningMean(), False

        def observe(march: March) -> None:
            if averaging and march.time:
                mean.add(march)

        march = HistoryMarch(equations, eras, self.tolerance, self.past, longest_step, [observe])
        try:
            march.reach(end if since is None else since)
            averaging = True
            state = march.reach(end)
        except Stopped:
            return End(discrete.initial, np.nan * discrete.measure(discrete.initial), steady=False)
        means = march.discrete.measure(state) if since is None else mean.measures
        if march.discrete.size != discrete.size:  # Some reserves have yet to open.
            state = discrete.from_corners(march.discrete.at_corners(state))
        return End(state, means, steady=False)

    @cached_property
    def past(self) -> Array | None:
        """The densities of time.from_steady, which all designs share."""
        if self.calendar is None or not self.calendar.from_steady:
            return None
        start, _, units, existing, *_ = self.calendar
        region = np.where(units < start, self.equations.unit, self.equations.existing)
        opens = np.minimum(units, existing)
        equations = self.equations.mesh_data, self.equations.kinetics, self.equations.laws
        return past_densities(equations, region, opens, start, self.tolerance)
