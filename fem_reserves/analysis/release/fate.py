"""Whether a release succeeds, on one mesh.

Most runs are cut short: when the animals are too thin to recover, or when they number far more
than in any run that failed. `Attempts.confirms` checks the second kind against the long run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil, exp, log

import numpy as np

from fem_reserves.model.course import Pulse
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.coefficients import laws_of
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.kinetics import mesh_coefficients
from fem_reserves.solvers.longrun.history import (
    Equations,
    HistoryMarch,
    mesh_eras,
    past_densities,
)
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import WINDOW, settle
from fem_reserves.solvers.longrun.solve import BRIEF, LOOSE
from fem_reserves.solvers.risk.noise import Weather
from fem_reserves.solvers.risk.run import Runner
from fem_reserves.solvers.solution import Stopped

Watch = Callable[[DiscreteProblem, Array, float], None]
"""Is shown states, with the time since time.start."""
_SAFE, _FULL = 4.0, 0.98
"""A total is safe at so many times the most that any failed run had, or at this part of what a
success came to."""
_THIN, _THIN_IF_GATHERED = 0.2, 1e-3
"""Parts of the threshold, and of its own peak, under which a falling population is lost. The second
is for animals that a current, a preference, taxis or a fence could gather."""
_STALLED, _PATIENCE = 0.02, 400
"""After a change of its total by less than this, or so many steps, a run is left to `settle`."""


def equations_of(problem: Problem) -> Equations:
    mesh_data, kinetics = mesh_coefficients(problem.mesh, problem)
    return mesh_data, kinetics, laws_of([kind.fences for kind in problem.species])


class Attempts:
    """Releases of one `species` in a problem whose model has a course. One succeeds if it leaves a
    total of `target` at time.end or, without a target, if the species persists.

    With some `weather`, the way to time.end is one of its runs, in steps of that length. Whether
    the species persists is then asked of what is left, with no further disturbance."""

    def __init__(
        self,
        problem: Problem,
        species: int,
        target: float | None,
        weather: tuple[Weather, int, float] | None = None,
    ) -> None:
        self._species, self.target, self._time = species, target, problem.time
        self._run, self._runner, self._past = 0, None, None
        if weather:
            self._run, self._runner = weather[1], Runner.of(problem, weather[0], weather[2])
            if rate := weather[0].rules.degradation:
                left = exp(-rate * problem.time.duration)
                model = problem.model.scaled(problem.model.capacity or "", left)
                problem = replace(problem, model=model)
        self.equations = self._lasting = equations_of(problem)
        mesh, start, model = problem.mesh, problem.time.start, problem.model
        opens = problem.layout.opening(mesh.centroids)
        self._eras = mesh_eras(mesh.region, opens, start)
        if problem.time.from_steady and not weather:
            self._past = past_densities(self.equations, mesh.region, opens, start, LOOSE / 20)
        if target is None and not model.period:
            self._lasting = equations_of(replace(problem, model=model.in_the_long_run()))
        self._safe, self._full = 0.0, np.inf

    def margin(self, pulses: Sequence[Pulse], watch: Watch | None = None) -> float:
        """Above 0 for a success. With a target it is the logarithm of the part that is reached."""
        return self._margin(pulses, watch, hasty=True)

    def confirms(self, pulses: Sequence[Pulse]) -> bool:
        """Whether it succeeds, with no short cut. After a failure, later runs go on for longer."""
        return self._margin(pulses, None, hasty=False) > 0

    def _margin(self, pulses: Sequence[Pulse], watch: Watch | None, hasty: bool) -> float:
        try:
            discrete, w, time = self._led_up(pulses, watch)
            if self.target is not None:
                return log(max(self._total(discrete, w) / self.target, 1e-9))
            return 1.0 if self._persists(discrete, w, time, watch, hasty) else -1.0
        except Stopped as stopped:
            if stopped.blow_up_time is not None:
                return 1.0
            animals = sum(one.added for one in pulses)
            raise ComputationError(f"With {animals:.4g} animals released: {stopped}") from None

    def _total(self, discrete: DiscreteProblem, w: Array) -> float:
        return float(w[discrete.nodes.dofs[self._species]] @ discrete.nodes.mass)

    def _led_up(
        self, pulses: Sequence[Pulse], watch: Watch | None
    ) -> tuple[DiscreteProblem, Array, float]:
        """The state at time.end if there is a target, or else after the last change of all. Its
        equations and its time come with it."""
        mesh_data, kinetics, laws = self.equations
        kinetics, eras, densities = kinetics.adding(pulses), self._eras, self._past
        assert kinetics.timeline is not None
        course, end = kinetics.timeline.course, self._time.end
        if self._runner:
            densities = self._runner.releasing(pulses).last_densities(self._run)
            now = [era._replace(begin=end) for era in eras if era.begin <= end][-1]
            eras = [now, *(era for era in eras if era.begin > end)]
        if self.target is None:
            end = max(course.last_change, eras[-1].begin)
            if period := course.period:
                end = course.start + period * ceil((end - course.start) / period - 1e-9)
        begins = iter([era.begin - course.start for era in eras])
        origin = 0.0

        def observe(march: March) -> None:
            nonlocal origin
            origin = origin if march.time else next(begins)
            if watch:
                watch(march.discrete, march.densities, origin + march.time)

        history = HistoryMarch(
            (mesh_data, kinetics, laws),
            eras,
            self._time.tolerance,
            densities,
            observers=[observe],
            resumed=self._runner is not None,
        )
        history.reach(end)
        return history.discrete, history.march.densities, end - course.start

    def _march(self, discrete: DiscreteProblem, w: Array, tolerance: float) -> March:
        march = March(discrete, tolerance, start=w)
        if discrete.changer:
            march.skip_lead_up()
        return march

    def _persists(
        self, before: DiscreteProblem, w: Array, time: float, watch: Watch | None, hasty: bool
    ) -> bool:
        discrete = DiscreteProblem(*self._lasting, before.region)
        w = discrete.from_corners(before.at_corners(w))
        vars(discrete)["initial"] = w  # It is from these that the species can spread.
        march, period = self._march(discrete, w, self._time.tolerance), self._period
        times, totals = [0.0], [self._total(discrete, w)]
        safe = min(_SAFE * max(self._safe, totals[0]), max(self._full, 2 * totals[0]))
        while not (lost := self._is_lost(discrete, w, totals)) and totals[-1] <= safe:
            stop_if_abandoned()
            for _ in range(1 if period else WINDOW):
                march.reach(march.time + period) if period else march.advance(np.inf)
                if watch:
                    watch(discrete, march.densities, time + march.time)
            times.append(march.time)
            totals.append(self._total(discrete, w := march.densities))
            change = totals[-1] / (np.interp(march.time / 2, times, totals) + 1e-300) - 1
            stalled = abs(change) < _STALLED and march.time * march.pace > 20
            if stalled or march.effort > _PATIENCE or totals[-1] < 1e-6 * max(totals):
                break
        is_safe = totals[-1] > safe and not lost
        if not (lost or (is_safe and hasty)):
            tolerance = LOOSE / 4 if is_safe else self._time.tolerance
            totals += self._settled(self._march(discrete, w, tolerance))
            lost = not totals[-1]
            self._full = min(self._full, np.inf if lost else _FULL * totals[-1])
        if lost:
            self._safe = max(self._safe, *totals)
            self._full = self._full if self._full > 1.1 * self._safe else np.inf
        return not lost

    @property
    def _period(self) -> float | None:
        timeline = self._lasting[1].timeline
        return timeline.course.period if timeline else None

    def _settled(self, march: March) -> list[float]:
        """The species' greatest total on the way, and its last, which is 0 if it dies out."""
        found = settle(march, steps=4 * BRIEF, ripples="ignored")
        if found.failure:
            if march.discrete.ceiling == np.inf:
                raise Stopped(found.failure)
            return [np.inf]
        totals = march.totals[:, self._species]
        last = march.discrete.names.totals_of(found.means)[self._species]
        fading = found.kind == "unsettled" and totals[-1] < totals[len(totals) // 2 :].max() / 10
        return [float(totals.max()), 0.0 if fading else float(last)]

    def _is_lost(self, discrete: DiscreteProblem, w: Array, totals: list[float]) -> bool:
        viability, nodes, data = discrete.viability, discrete.nodes, discrete.mesh_data
        stages = viability.partners == viability.partners[self._species]
        timeline, largest = discrete.kinetics.timeline, discrete.largest(w)[stages]
        if timeline and any(x.added and x.is_endless for x in timeline.course.pulses):
            return False
        if len(totals) < 2 or totals[-1] > totals[-2]:
            return False
        gathers = discrete.chases or data.current.size or data.preference.size or timeline
        part = _THIN_IF_GATHERED if gathers or discrete.entries.crossings.rates.any() else _THIN
        thresholds = viability.revival[: 1 + nodes.reserved.any(), stages].min(axis=0)
        return bool(totals[-1] <= part * max(totals) and (largest < part * thresholds).all())
