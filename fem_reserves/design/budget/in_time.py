"""What moves would gain for a goal in time.

Each patch is followed through time with the move and without it, while its rim follows the design's
own march. The adjoint through time says what the rest of the landscape makes of the difference.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import diags_array

from fem_reserves.design.budget.patches import Moves, Patches, PatchProblem, membership
from fem_reserves.design.budget.scores import Estimates, Scores, by_displacement
from fem_reserves.design.marching import Calendar
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.model.course import on_calendar
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.changing.timeline import PartOfTimeline
from fem_reserves.solvers.fem.coefficients import MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.geometry import Geometry
from fem_reserves.solvers.fem.setup import efforts
from fem_reserves.solvers.longrun.backward import worths
from fem_reserves.solvers.longrun.history import Equations, MeshEra
from fem_reserves.solvers.longrun.trail import Trail

_BYTES = 200e6
"""Of a guide's samples. With more jumps than fit, there is no guide."""
_FEWEST_STEPS, _LENGTHENING = 12, 1.6
"""After a unit opens, steps lengthen by that factor from the time of the fastest reaction."""
_STEPS_IN_PERIOD = 24
_SETTLING, _PERIODS = 6.0, (2, 50)
"""A periodic state is followed for so many times that of its recovery, within these periods."""


class _Sample(NamedTuple):
    """Before any jump at its time. `values` has the state and then each score's adjoint, in the
    unknowns of an `era`."""

    time: float
    era: int
    values: Array


@dataclass(frozen=True, eq=False)
class TimeGuide:
    """What estimates about a design's march share. For each era, `places` has the unknowns at the
    triangles' corners. `prices` are `Scores.of_effort` over the whole run. `founders` is what an
    animal of the release adds to each score, as (scores, triangles)."""

    state: State
    scores: Scores
    calendar: Calendar
    trail: Trail
    samples: list[_Sample]
    places: dict[int, Array]
    prices: Array
    founders: Array

    @classmethod
    def at(cls, solver: DesignSolver, state: State) -> Self | None:
        """May raise `Stopped`."""
        equations, scores = solver.equations, Scores.about(solver, state.measures)
        calendar, trail, shortest = _course(solver, state)
        times = equations.release.times if equations.release else ()
        size = 2 * equations.triangles * len(equations.names.species) * (1 + len(scores.weights))
        needed = {*trail.stops, *(x.time for x in trail.marks), *(x.begin for x in trail.eras)}
        if size * len(needed) > _BYTES:
            return None
        span, needed = trail.end - calendar.start, set(map(on_calendar, needed))
        samples, places, prices = list[_Sample](), dict[int, Array](), list[Array]()
        founders = dict[float, Array]()
        for moment, discrete, adjoint in worths(trail, scores.slopes, calendar.since):
            time, mark = moment.time, trail.mark_at(moment.time)
            if equations.release and time in times and time not in founders:
                own = discrete.nodes.dofs[equations.release.species, discrete.nodes.cells]
                founders[time] = adjoint[:, own].mean(axis=2)
            gap = samples[-1].time - time if samples else np.inf
            least = min(shortest, mark.piece.longest / 2 if mark else np.inf)
            if 0 < gap < max(least, span * size / _BYTES) and time not in needed:
                continue
            if not gap:
                del samples[-1], prices[-1]
            if moment.era not in places:
                places[moment.era] = discrete.nodes.dofs[:, discrete.nodes.cells]
            samples.append(
                _Sample(time, moment.era, np.vstack([moment.state, adjoint], dtype="f4"))
            )
            prices.append(
                scores.of_effort(discrete, moment.state, adjoint, _weight(calendar, time))
            )
        whole = -np.asarray(np.trapezoid(prices, [one.time for one in samples], axis=0))
        mean = sum(founders.values(), np.zeros((len(scores.weights), equations.triangles)))
        return cls(
            state, scores, calendar, trail, samples[::-1], places, whole, mean / (len(times) or 1)
        )

    def estimate(self, solver: DesignSolver, moves: Moves) -> Estimates:
        """A move that adds an option takes its unit from any other year."""
        equations, patches, chosen = solver.equations, solver.cutter.cut(moves), self.state.chosen
        among, options, calendar = patches.triangle, equations.options, self.calendar
        taken = options.spread(np.ones(options.units), 1 + np.arange(options.stages)) * ~chosen
        stages = membership(moves, options.size) @ diags_array(taken) @ solver.cutter.members
        own = equations.stages(np.flatnonzero(chosen))[among]
        new = np.where(patches.changed, np.ravel(stages[patches.patch, among]).astype(int) - 1, own)
        before, after = (calendar.opens(x, among) for x in (own, new))
        tenures = [
            np.clip(calendar.end - x, 0, calendar.end - calendar.start) for x in (after, before)
        ]
        closed, last = np.subtract(*tenures) / (calendar.end - calendar.start), self.trail.eras[-1]
        gains = by_displacement(equations.mesh_data, last.region, self.prices, patches, closed)
        begin = np.minimum(before, after)[before != after].min(initial=np.inf)
        samples = [one for one in self.samples if one.time >= on_calendar(max(begin, -1e300))]
        if len(samples) > 1:
            geometry = solver.cutter.geometry(equations.mesh_data, patches)
            follower = _Follower(self, patches, _on_patches(self.trail, among, geometry), samples)
            for sign, stage, opens in ((-1, own, before), (1, new, after)):
                region = np.where(stage >= 0, equations.unit[among], equations.existing[among])
                gains += sign * follower.scores(region, opens)
        return Estimates(gains, np.ones(len(moves)))


def _weight(calendar: Calendar, time: float) -> float:
    """Of the densities from a time on, in a goal that is a mean. It is 0 for any other."""
    if calendar.since is None or time < on_calendar(calendar.since):
        return 0.0
    return 1 / (calendar.end - calendar.since)


def _course(solver: DesignSolver, state: State) -> tuple[Calendar, Trail, float]:
    """The calendar of the goal, the design's march, and the shortest step that a patch needs. The
    mean over a periodic state is taken as that over the last of several periods from it."""
    marcher, equations, cells = solver.marcher, solver.equations, np.flatnonzero(state.chosen)
    discrete = equations.discrete(cells)
    filled = np.repeat(equations.stocks[1][..., None], 3, axis=2)
    pace = max(discrete.pace(w) for w in (discrete.initial, discrete.from_corners(filled)))
    if calendar := marcher.calendar:
        eras, densities = marcher.eras(cells), marcher.past
    else:
        timeline, densities = discrete.kinetics.timeline, state.densities
        assert timeline and timeline.course.period
        start, period = timeline.course.last_change, timeline.course.period
        end = start + period * float(
            np.clip(np.ceil(_SETTLING / (max(state.recovery, 1e-9) * period)), *_PERIODS)
        )
        always, existing = (
            np.where(x > 0, -np.inf, np.inf) for x in (equations.unit, equations.existing)
        )
        calendar = Calendar(start, end, always, existing, False, end - period)
        eras = [MeshEra(start, discrete.region)]
    start, end = calendar.start, calendar.end
    # An error in each period's steps lasts for as many periods as the state takes to recover.
    longest = (end - start) / _FEWEST_STEPS if marcher.calendar else period / _STEPS_IN_PERIOD
    shortest, stops = min(0.7 / pace, longest / 2), {start, end, calendar.since or start}
    openings = sorted({start, *(x for x in {*calendar.units, *calendar.years} if start < x < end)})
    for begin, finish in zip(openings, [*openings[1:], end], strict=True):
        stops.update(_lengthening(begin, finish, shortest, longest))
    own = equations.mesh_data, discrete.kinetics, equations.laws
    resumed = marcher.calendar is None
    stopping = sorted(set(map(on_calendar, stops)))
    trail = Trail(own, eras, marcher.tolerance, end, densities, longest, stopping, resumed)
    return calendar, trail, shortest


def _lengthening(time: float, end: float, step: float, longest: float) -> Iterator[float]:
    while time + step / 2 < end:
        yield time
        if step >= longest:
            return
        time, step = time + step, step * _LENGTHENING


def _on_patches(trail: Trail, triangles: Array, geometry: Geometry) -> Equations:
    whole, kinetics, laws = trail.equations
    factors = efforts(whole, trail.eras[-1].region)

    def restrict(mesh_data: MeshCoefficients) -> MeshCoefficients:
        own = mesh_data.restricted(triangles, geometry)
        return own.with_efforts(factors) if len(own.harvests.rows) else own

    timeline = kinetics.timeline and PartOfTimeline(kinetics.timeline, triangles, restrict)
    return restrict(whole), kinetics._replace(timeline=timeline), laws


class _Follower:
    """Steps the patches from one sample to the next, by one iteration of BDF2."""

    def __init__(
        self, guide: TimeGuide, patches: Patches, equations: Equations, samples: list[_Sample]
    ) -> None:
        self._guide, self._patches, self._equations = guide, patches, equations
        self._samples, self._trail = samples, guide.trail
        among, first = patches.triangle, samples[0]
        self._rims = {era: x[:, among][:, patches.rim] for era, x in guide.places.items()}
        times = [one.time for one in samples]
        self._shares = dict(
            zip(times, np.gradient([times[0], *times, times[-1]])[1:-1], strict=True)
        )
        self._start = first.values[0][guide.places[first.era][:, among]].astype(float)

    def scores(self, region: Array, opens: Array) -> Array:
        """As (scores, patches), if each triangle `opens` at a time as that `region`."""
        times, corners, found = [one.time for one in self._samples], self._start, np.zeros(())
        opens = np.searchsorted(times, opens - 1e-11 * np.minimum(abs(opens), 1e300))
        for first, last in pairwise(np.union1d([0, len(times) - 1], opens[opens < len(times)])):
            discrete = DiscreteProblem(*self._equations, region * (opens <= first))
            own, w = PatchProblem(discrete, self._patches), discrete.from_corners(corners)
            found = found + self._through(own, w, self._samples[first : last + 1])
            corners = discrete.at_corners(w)
        if self._guide.calendar.since is None:
            found = found + own.summed(self._guide.scores.at_nodes(discrete, w))
        return np.asarray(found)

    def _through(self, own: PatchProblem, w: Array, samples: list[_Sample]) -> Array:
        """Takes `w` from the first to the last, and gathers the scores by the trapezoid rule."""
        discrete, trail, guide = own.discrete, self._trail, self._guide
        z, change, last, found = discrete.no_directions(), 0 * w, np.inf, 0.0
        for first, then in pairwise(samples):
            time, length = first.time, then.time - first.time
            mark, counts = trail.mark_at(time), _weight(guide.calendar, time) * length / 2
            if mark and mark.time == time and (mark.pulses or mark.abrupt):
                w[:], last = self._pulsed(discrete, mark, w, then.era), np.inf
            if last == np.inf:
                trail.set_time(discrete, time, time)
                began = own.summed(guide.scores.at_nodes(discrete, w))
            trail.set_time(discrete, then.time, time)
            ratio, before = min(length / last, 3.0), w.copy()
            history = np.maximum(w + ratio**2 / (1 + 2 * ratio) * change, w / 10)
            shift = np.maximum((1 + 2 * ratio) / (1 + ratio) / length, _growth(discrete, w))
            rim = then.values[:, self._rims[then.era]]
            w[own.pinned] = rim[0]
            own.step(w, z, shift, history)
            ended, change, last = own.summed(guide.scores.at_nodes(discrete, w)), w - before, length
            found = (
                found + counts * (began + ended) + self._shares[then.time] * own.beyond(w, rim[1:])
            )
            began = ended
        return np.asarray(found)

    def _pulsed(self, discrete: DiscreteProblem, mark: Mark, w: Array, era: int) -> Array:
        """Animals are added at the density that they have on the whole mesh."""
        changer, (whole, kinetics, _) = discrete.changer, self._trail.equations
        assert changer and kinetics.timeline
        pulses = []
        for pulse in mark.pulses:
            ground = (self._trail.eras[era].region > 0) | (not pulse.in_reserves)
            area = kinetics.timeline.cover(pulse).sum() if pulse.place else whole.areas @ ground
            share = changer.cover(pulse) @ discrete.nodes.mass / (area or np.inf)
            pulses.append(pulse._replace(added=pulse.added * share))
        return np.maximum(changer.pulsed(mark._replace(pulses=tuple(pulses)), w, check=False), 0)


def _growth(discrete: DiscreteProblem, w: Array) -> Array:
    """The least shift at which each unknown's step is sure to keep its sign."""
    found, own = np.zeros(len(w)), np.arange(discrete.count)
    found[discrete.nodes.dofs] = 1.3 * np.nan_to_num(discrete.rates(w).jacobian[own, own], posinf=0)
    return found
