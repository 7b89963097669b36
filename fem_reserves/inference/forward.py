"""The model's density at each record, and its derivatives by the keys that are fitted."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from fem_reserves.analysis.tangents import Tangents
from fem_reserves.geometry.layout import Layout
from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import quiet
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.sampling import overrides_at
from fem_reserves.scenario.series import slack
from fem_reserves.scenario.surveys import Records
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.grading import Grading
from fem_reserves.solvers.adaptivity.loop import Adapted, on_mesh
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.adaptivity.transient import adapted_run
from fem_reserves.solvers.averaging import Averager
from fem_reserves.solvers.changing.factoring import Factoring
from fem_reserves.solvers.changing.pulses import ImpossiblePulse
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.coefficients import laws_of
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.kinetics import mesh_coefficients
from fem_reserves.solvers.fields import Fields, probe
from fem_reserves.solvers.longrun.history import (
    Equations,
    HistoryMarch,
    MeshEra,
    mesh_eras,
    past_equations,
)
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.past import JUST_BEFORE, before_the_start
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import LOOSE
from fem_reserves.solvers.solution import Stopped

STRAYS = 1e-4
"""Where the model has no animals a survey may still meet this part of the mean observed density.
Otherwise one stray animal would rule a model out."""
_STEP = 1e-7
"""That of the differences of the equations, as a part of a key's range."""
_FEWEST_STEPS = 12
_FORGOTTEN, _MOST_PERIODS = 6.0, 300
"""The first is in the slowest disturbance's times of decay."""


class NoPrediction(ComputationError):
    """The run fails, or has no steady state where one is needed."""


class Posed(NamedTuple):
    """The problem at some values of the fitted keys, and then with each key moved in turn by one of
    the `steps`, for its derivative. Posing may read the user's files, so no worker does it."""

    problems: list[Problem]
    steps: Array

    @classmethod
    def at(cls, landscape: Landscape, layout: Layout, parts: Array) -> Self:
        """`parts` run from 0 to 1 over each key's range."""
        steps = np.where(parts < 0.5, _STEP, -_STEP)
        values = (overrides_at(landscape.scenario, x) for x in (parts, *parts + np.diag(steps)))
        return cls([landscape.varied(own).problem(layout) for own in values], steps)


class Forward:
    """Predicts log densities for the `records`. It holds no compiled code and reads no file, so it
    can be sent to a worker."""

    def __init__(self, problem: Problem, records: Records) -> None:
        self.problem, self.records = problem, records
        self.mesh = mesh = self.problem.mesh
        # Refining moves a disc's edge off its polygon, so triangles go by their first ancestor.
        family = 4**self.problem.resolution.refinements
        centres = mesh.centroids.reshape(-1, family, 2).mean(axis=1)
        self._opens = np.repeat(problem.layout.opening(centres), family)
        places = np.column_stack([records.species, records.points])
        places, self._place = np.unique(places, axis=0, return_inverse=True)
        self._species, points = places[:, 0].astype(int), places[:, 1:]
        corners = np.arange(mesh.triangles.size).reshape(-1, 3)
        blank = np.zeros((0, 0, corners.size))
        fields = Fields(mesh.corners.reshape(-1, 2), corners, mesh.inside, blank, blank, blank)
        weights, self._cell = probe(fields, points, problem.layout.region(points) > 0)
        # A site just off the mesh takes the density at the edge, and not an extrapolation.
        self._weights = np.maximum(weights.data.reshape(-1, 3), 0)
        self._weights /= self._weights.sum(axis=1, keepdims=True)
        self._over: Averager | None = None
        if problem.model.course:  # The means of its series are kept from one solve to the next.
            self._over = Factoring(mesh.corners, problem.rough, problem.resolution.automatic)
            if (records.time == np.inf).any():
                raise InputError(
                    "The model changes in time, so each of [[surveys]] needs a time: a column of "
                    "years or dates."
                )
        self._strays = STRAYS * records.mean_density[self._species]

    @property
    def tolerance(self) -> float:
        return self.problem.time.tolerance

    def finer(self, posed: Posed) -> "Forward":
        """With shorter steps, on a mesh of half the size, with layers along a reserve's edge if the
        density turns within a triangle there."""
        mesh = Grading.on(posed.problems[0], self.mesh).mesh
        problem = on_mesh(self.problem, mesh, 1).retimed(tolerance=self.tolerance / 4)
        return Forward(problem, self.records)

    def adapted(self, posed: Posed, target: Target | None) -> Adapted[None]:
        """On a mesh that suits the runs that the records need. If they need both a run in time
        and the long run, the finer of the two meshes serves."""
        problem, timed = posed.problems[0], self.records.time < np.inf
        runs: list[Adapted[Any]] = [adapted_run(problem, target)] if timed.any() else []
        if not timed.all():
            runs.append(adapted_long_run(problem, target))
        finest = max(runs, key=lambda run: len(run.problem.mesh.points))
        problem = replace(self.problem, resolution=finest.problem.resolution)
        return Adapted(problem, None, finest.accuracy, finest.passes)

    def within(self, tolerance: float) -> "Forward":
        other = copy(self)
        other.problem = self.problem.retimed(tolerance=float(tolerance))
        return other

    def _equations(self, posed: Posed) -> list[Equations]:
        """They share one `Averager`, so a map that no key changes is averaged once."""
        problem = replace(self.problem, rough=posed.problems[0].rough)
        over = self._over or Averager(
            self.mesh.corners, problem.rough, problem.resolution.automatic
        )
        found = []
        for own in posed.problems:
            mesh_data, kinetics = mesh_coefficients(self.mesh, problem, own.model, over)
            if kinetics.timeline:
                kinetics.timeline.serve_one_design()
            found.append((mesh_data, kinetics, laws_of([kind.fences for kind in own.species])))
        return found

    def _probe(self, discrete: DiscreteProblem) -> csr_array:
        columns = discrete.nodes.dofs[self._species[:, None], discrete.nodes.cells[self._cell]]
        starts = np.arange(0, columns.size + 1, 3)
        shape = len(columns), discrete.size
        return csr_array((self._weights.ravel(), columns.ravel().astype(np.int64), starts), shape)

    def _logarithms(self, sampled: Array) -> Array:
        """From densities and then their changes, as (1 + keys, places)."""
        density = sampled[0] + self._strays
        return np.vstack([np.log(density), sampled[1:] / density])

    def solve(self, posed: Posed) -> Array:
        """The log densities and then their derivatives by the parts, as (1 + keys, records). May
        raise `NoPrediction`."""
        equations = self._equations(posed)
        found, timed = np.empty((len(equations), len(self.records))), self.records.time < np.inf
        with quiet():
            if not timed.all():
                w, tangents = _steady(equations, self.mesh.region)
                sampled = np.vstack([w, tangents.changes]) @ self._probe(tangents.discrete).T
                found[:, ~timed] = self._logarithms(sampled)[:, self._place[~timed]]
            if timed.any():
                found[:, timed] = self._over_time(equations, timed)
        if not np.isfinite(found).all():
            raise NoPrediction("The densities or their derivatives are not finite.")
        found[1:] /= posed.steps[:, None]
        return found

    def _over_time(self, equations: list[Equations], timed: Array) -> Array:
        """The march takes its own steps, and each record is interpolated between them."""
        time, region, times = self.problem.time, self.mesh.region, self.records.time[timed]
        eras, densities, changes = mesh_eras(region, self._opens, time.start), None, None
        if time.from_steady:
            densities, changes = _past(equations, region * (self._opens < time.start))
        watch = _Watcher(equations[1:], changes, self._probe)
        longest = (times.max() - time.start) / _FEWEST_STEPS
        try:
            HistoryMarch(equations[0], eras, time.tolerance, densities, longest, [watch]).reach(
                times.max()
            )
        except (Stopped, ImpossiblePulse) as stopped:
            raise NoPrediction(str(stopped)) from None
        found, place = np.empty((len(equations), len(times))), self._place[timed]
        for begin, rows in watch.stretches(eras):
            own = times >= begin - slack(begin)
            steps, values = (
                np.array(list(rows)),
                np.array(list(map(self._logarithms, rows.values()))),
            )
            weights = np.ones((own.sum(), 1))
            if len(steps) > 1:
                values = CubicSpline(steps, values).c
                step = np.searchsorted(steps[1:-1], times[own] - begin, "right")
                weights = np.vander(times[own] - begin - steps[step], 4)
            else:
                values, step = values[None], np.zeros(own.sum(), dtype=int)
            found[:, own] = np.einsum("rpk,rp->kr", values[:, step, :, place[own]], weights)
        return found


class _Watcher:
    """Carries the tangents along a march. It keeps the densities and their changes at the places,
    by the time of each step. A new stretch begins wherever they or their slopes may jump."""

    def __init__(
        self,
        others: list[Equations],
        changes: Array | None,
        probe: Callable[[DiscreteProblem], csr_array] | None,
    ) -> None:
        self._others, self._changes, self._probe = others, changes, probe
        self._eras: list[dict[float, dict[float, Array]]] = []

    def stretches(self, eras: list[MeshEra]) -> Iterator[tuple[float, dict[float, Array]]]:
        """When each begins, and its values by the time since."""
        for era, own in zip(eras, self._eras, strict=False):
            for begin, rows in own.items():
                yield on_calendar(era.begin + begin) if begin else era.begin, rows

    def _begin(self, march: March) -> None:
        discrete = march.discrete
        if self._eras:
            self._changes = self.tangents.at_corners()
            del self.tangents  # Its matrices go before the next are made.
        others = [DiscreteProblem(*own, discrete.region) for own in self._others]
        self.tangents: Tangents = Tangents(discrete, others, self._changes)
        self._reader = self._probe(discrete) if self._probe else csr_array((0, discrete.size))
        self._eras.append({0.0: {}})
        march.followers.append(self._meet)
        if march.met:
            self._meet(march, march.met, march.state)

    def _meet(self, march: March, mark: Mark, before: Array) -> None:
        self.tangents.meet(mark, march, before)
        if mark.pulses or mark.abrupt:
            self._eras[-1][march.time] = {}
            self._record(march)

    def __call__(self, march: March) -> None:
        if march.time:
            self.tangents.follow(march)
        else:
            self._begin(march)
        self._record(march)

    def _record(self, march: March) -> None:
        scale = np.exp(-march.history.log_scale)[march.discrete.nodes.species]
        rows, (begin, own) = (
            (march.state, *self.tangents.changes),
            next(reversed(self._eras[-1].items())),
        )
        own[march.time - begin] = np.array([self._reader @ (scale * row) for row in rows])


def _past(equations: list[Equations], region: Array) -> tuple[Array, Array]:
    """The densities of time.from_steady and their changes, at the triangles' corners. Those of a
    periodic state come from following it until they have forgotten their start."""
    equations = list(map(past_equations, equations))
    if (timeline := equations[0][1].timeline) is None:
        w, tangents = _steady(equations, region)
        return tangents.discrete.at_corners(w), tangents.at_corners()
    march = March(discrete := DiscreteProblem(*equations[0], region), LOOSE / 20)
    settled, start = settle(march), timeline.course.start
    if settled.eigenvalue is None or settled.period is None:
        raise NoPrediction(settled.failure or "The long run does not repeat with the period.")
    densities = discrete.at_corners(before_the_start(march, settled))
    periods = min(_FORGOTTEN / (1e-9 - settled.eigenvalue.real * settled.period), _MOST_PERIODS)
    watch = _Watcher(equations[1:], np.zeros((len(equations) - 1, *densities.shape)), None)
    history = HistoryMarch(
        equations[0], [MeshEra(start, region)], march.tolerance, densities, observers=[watch]
    )
    history.reach(start + (int(periods) + JUST_BEFORE) * settled.period)
    return densities, watch.tangents.at_corners()


def _steady(equations: list[Equations], region: Array) -> tuple[Array, Tangents]:
    """Where the initial data lead."""
    model, *others = (DiscreteProblem(*own, region) for own in equations)
    settled = settle(March(model, LOOSE / 4), ripples="ignored")
    if settled.kind != "steady":
        fate = "is a cycle" if settled.period else "does not settle"
        raise NoPrediction(settled.failure or f"The long run {fate}.")
    tangents = Tangents(model, others)
    tangents.settle(settled.state)
    return settled.state, tangents
