"""The value of any design on a mesh that all designs share.

Enumeration and the search both solve designs here. They differ only in the guess from which the
direct solve starts: a typical steady state of a sample, or the state of a neighbouring design.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.goals import NEGLIGIBLE, Goal, shortfall
from fem_reserves.design.screening import kernels
from fem_reserves.design.starts import SINGLES_BYTES, Start, typical_start
from fem_reserves.design.sweep.spillover import stage_two
from fem_reserves.geometry.mesh import components
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.model.viability import founders_matter, local_equilibrium
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.coefficients import (
    Kinetics,
    Laws,
    MeshCoefficients,
    laws_of,
    mesh_coefficients,
)
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.direct import GENTLER, stable_state, steady_from
from fem_reserves.solvers.longrun.history import Equations, HistoryMarch, mesh_eras, past_densities
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import Settled, settle
from fem_reserves.solvers.solution import Stopped

_SAME_STATE = 0.01
_STEPS = 3_000
"""After this many, a march gives its means so far."""
_DESIGNS_PER_SINGLE = 20
"""Each unit is also solved alone only if that is a small part of the work."""
_EMPTIED = 1e-3
TIE_BREAK = 1e-6
"""The weight of the focal species' total in the merit of a recovered area."""
_AGREEMENT = 0.01
_WORTHLESS, _INFEASIBLE = -1e50, -1e100
"""The merit of a goal of −∞, as log 0, and that of a shortfall of 1. Any value is far above."""
NEARLY_RECOVERED, UNRESERVED = "nearly recovered area", "unreserved area"


class State(NamedTuple):
    """`chosen` marks the reserved units. `densities`, as (species, triangles, 3), are those of a
    steady state, which is the long run itself only if `steady`; they are empty if there is none.
    `merit` is the `value`, with ties broken. It is far lower for a design that falls short of
    `design.at_least`, and −inf after a failure. `measures` are the `Names.measures`."""

    chosen: Array
    value: float
    merit: float
    densities: Array
    steady: bool
    measures: Array = np.empty(0)


class Guess(NamedTuple):
    """The arguments of `stable_state` that follow the model."""

    densities: Array
    span: float
    precision: float
    rate: float


class Calendar(NamedTuple):
    """For a goal at a time: when each triangle opens as a chosen unit, and as a reserve that
    exists. The rest are the keys of `[time]`."""

    start: float
    units: Array
    existing: Array
    from_steady: bool

    @classmethod
    def of(cls, landscape: Landscape, usable: Array, common: CommonMesh, goal: Goal) -> Self:
        """The spillover has no history."""
        time, always = landscape.scenario.time, np.full(len(common.unit), -np.inf)
        if not (goal.whole_model and goal.time is not None and landscape.scenario.has_history):
            return cls(0.0, always, always, from_steady=False)
        units = np.append(np.inf, landscape.unit_openings(usable.tolist()))[common.unit]
        existing = landscape.design_layout([]).opening(common.mesh.centroids)
        return cls(time.start, units, existing, time.from_steady)


class _End(NamedTuple):
    """The last state, and the measures or their means over a cycle."""

    state: Array
    means: Array
    steady: bool


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Solves designs on one mesh. It holds no file, so it can be sent to a cluster.

    If `direct`, it tries the direct solve first; otherwise, or if that fails, it marches to the
    goal's time or to the long run. A plateau just under the threshold makes the recovered area jump
    with the mesh, so a second area also counts densities within the fraction `area_margin` of it.
    Enumeration needs a `start` for the direct solve, and the search needs `patches`. `least` has
    the amounts that `design.at_least` comes to on this mesh. If `thrifty`, it never marches: the
    steady state inside a cycle stands for its means, and any other design counts as a failure.
    A search's direct solve stops when its relative change is `precision`.
    """

    goal: Goal
    names: Names
    mesh_size: float
    mesh_data: MeshCoefficients
    kinetics: Kinetics
    laws: Laws
    usable: Array
    unit: Array
    existing: Array
    calendar: Calendar
    tolerance: float
    direct: bool = False
    area_margin: float = 0.0
    start: Start | None = None
    patches: Cutter | None = None
    least: tuple[float, ...] = ()
    thrifty: bool = False
    precision: float = 1e-4

    @classmethod
    def of(
        cls,
        landscape: Landscape,
        usable: Array,
        common: CommonMesh,
        goal: Goal,
        mesh_size: float,
        tolerance: float,
    ) -> Self:
        bare = stage_two(landscape, usable[:1].tolist(), all_species=goal.whole_model)
        mesh_data, kinetics = mesh_coefficients(common.mesh, bare.model, bare.rough)
        fences = [[landscape.fence(s.name, one) for one in common.reserves] for s in bare.species]
        return cls(
            goal=goal,
            names=kinetics.names,
            mesh_size=mesh_size,
            mesh_data=mesh_data,
            laws=laws_of(fences),
            usable=usable,
            unit=common.unit,
            existing=common.existing,
            calendar=Calendar.of(landscape, usable, common, goal),
            kinetics=kinetics,
            tolerance=tolerance,
        )

    @property
    def level(self) -> float:
        return self.kinetics.level

    @property
    def must_march(self) -> bool:
        """Whether no direct solve can stand for the goal: it is at a time, the model can blow up,
        a reserve is stable both empty and full, or ground goes to whichever competitor holds it
        first. A stable state says nothing of the way there."""
        viability, initial = self.kinetics.viability, self.mesh_data.initial
        if self.goal.time is not None or viability.ceiling(initial.max()) < np.inf:
            return True
        return viability.has_strong_allee_effect or (
            viability.has_competitors
            and founders_matter(
                self.kinetics.reaction, self.mesh_data.reaction, initial.max(axis=(0, 2))
            )
        )

    def leakier(self, ratio: float) -> Self:
        """With every gamma of the focal species' fences multiplied."""
        laws, scale = self.laws, np.ones((len(self.laws.open), 1))
        scale[0] = ratio
        laws = laws._replace(gamma_out=scale * laws.gamma_out, gamma_in=scale * laws.gamma_in)
        return replace(self, laws=laws)

    def _places(self, cells: Array) -> Array:
        """The numbers that these units have in `unit`."""
        return 1 + np.searchsorted(self.usable, cells)

    def regions(self, cells: Array) -> Array:
        chosen = np.zeros((len(cells), len(self.usable) + 1), dtype=bool)
        np.put_along_axis(chosen, self._places(cells), True, axis=1)
        return np.ascontiguousarray(np.where(chosen[:, self.unit], self.unit, self.existing))

    def _roles(self, cells: Array) -> Array:
        regions = self.regions(cells)
        return (regions > 0).astype(np.int64) + (regions > len(self.usable))

    def _guesses(self, start: Start, cells: Array) -> Array:
        return np.ascontiguousarray(start.guesses(self._places(cells), self._roles(cells)))

    def model(self, cells: Array) -> DiscreteProblem:
        return DiscreteProblem(
            self.mesh_data, self.kinetics, self.laws, self.regions(cells[None])[0]
        )

    @property
    def _levels(self) -> tuple[float, float]:
        return self.level, (1 - self.area_margin) * self.level

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names.total, self.names.outside, AREA, NEARLY_RECOVERED, UNRESERVED

    def __call__(self, cells: Array) -> Array:
        """A row of `columns` for each row of units, with NaN for a failure."""
        measures = self._all_at_once(cells)
        for k in np.flatnonzero(np.isnan(measures[:, 0, 0])):
            measures[k] = self._one_design(cells[k])
        exact, nearly = measures.transpose(1, 2, 0)
        unreserved = ((self.regions(cells) == 0) * self.mesh_data.areas).sum(axis=1)
        return np.column_stack([exact[0] + exact[1], exact[1], exact[-1], nearly[-1], unreserved])

    def compile(self, cells: Array) -> None:
        """Have the direct solve compiled, without first marching for its `start`."""
        guess = np.ones((3, self.mesh_data.initial.shape[1], len(self.unit), 3))
        evaluator = replace(self, start=Start(guess, rate=1.0, precision=0.1), area_margin=0.1)
        evaluator._all_at_once(cells)

    def _all_at_once(self, cells: Array) -> Array:
        """The measures at both levels, with NaN for a design whose state is in any doubt."""
        measures = np.full((len(cells), 2, len(self.names.measures)), np.nan)
        steps = kernels.ARNOLDI_STEPS
        screening = self.area_margin > 0
        if self.start is None or not screening or not self.mesh_data.initial.all():
            return measures
        request = kernels.Request(
            guesses=self._guesses(self.start, cells),
            span=self.start.span,
            tolerance=self.start.precision,
            levels=self._levels,
            reaction=self.kinetics.reaction.address,
            viability=self.kinetics.viability,
        )
        regions, hessenbergs = self.regions(cells), np.zeros((len(cells), steps + 1, steps))
        kernels.solve_all(self.mesh_data, self.laws, regions, request, measures, hessenbergs)
        inverses = np.linalg.eigvals(np.nan_to_num(hessenbergs[:, :steps]))
        # The smallest stand for the fast, stiff modes all together.
        size = abs(inverses)
        seen = size > 0.02 * size.max(axis=1, keepdims=True)
        measures[((inverses.real <= 0) & seen).any(axis=1) | ~seen.any(axis=1)] = np.nan
        return measures

    def _one_design(self, cells: Array) -> Array:
        model = self.model(cells)
        state, means, _ = self._solved(model, self._typical_guesses(model, cells))
        exact, nearly = (model.measure_at(state, level) for level in self._levels)
        return np.array([means, means + nearly - exact])

    def _solved(
        self,
        model: DiscreteProblem,
        guesses: Iterable[Guess],
        discarded: Callable[[Array], bool] | None = None,
    ) -> _End:
        """By the direct solve from each guess in turn, and by a march if they all fail."""
        for guess in guesses if self.direct else ():
            if (w := stable_state(model, *guess, discarded, self.thrifty)) is not None:
                return _End(w, model.measure(w), steady=True)
        if self.direct and self.thrifty:
            raise ComputationError("The direct solve found no stable state.")
        if self.goal.time is None:
            end = self.settled(model)
            return _End(end.state, end.means, end.kind == "steady" and not end.neutral)
        march = self._through_history(model.region, self.goal.time)
        try:
            state = march.reach(self.goal.time)
        except Stopped:
            return _End(model.initial, np.nan * model.measure(model.initial), steady=False)
        means = march.model.measure(state)
        if march.model.size != model.size:  # Some reserves have yet to open.
            state = model.from_corners(march.model.at_corners(state))
        return _End(state, means, steady=False)

    def _through_history(self, region: Array, end: float) -> HistoryMarch:
        start, units, existing, _ = self.calendar
        opens = np.minimum(existing, np.where((region == self.unit), units, np.inf))
        eras, longest = mesh_eras(region, opens, start), (end - start) / 12
        return HistoryMarch(self._equations, eras, self.tolerance, self._past, longest)

    @property
    def _equations(self) -> Equations:
        return self.mesh_data, self.kinetics, self.laws

    @cached_property
    def _past(self) -> Array | None:
        """The densities of time.from_steady, which all designs share."""
        start, units, existing, from_steady = self.calendar
        if not from_steady:
            return None
        region, opens = (
            np.where(units < start, self.unit, self.existing),
            np.minimum(units, existing),
        )
        return past_densities(self._equations, region, opens, start, self.tolerance)

    def _typical_guesses(self, model: DiscreteProblem, cells: Array) -> Iterator[Guess]:
        if (start := self.start) is None:
            return
        guess = np.empty(model.size)
        guess[model.nodes.dofs[:, model.nodes.cells]] = self._guesses(start, cells[None])[0]
        yield Guess(guess, start.span, start.precision, start.rate)
        # With nothing to restock from, the guess itself may be what is empty.
        shares, species = model.nodes.shares, model.nodes.species
        means = np.bincount(species, shares * guess) / np.bincount(species, shares)
        yield Guess(
            np.maximum(guess, means[species]), start.span / GENTLER, start.precision, start.rate
        )

    def settled(self, model: DiscreteProblem) -> Settled:
        return settle(March(model, self.tolerance), steps=_STEPS, ripples="ignored")

    def calibrated_start(self, sample: list[Array], executor: Executor) -> Start | None:
        """A start from which the direct solve ends where a march does on every design of a sample,
        if there is one."""
        if self.must_march:
            return None
        models = list(map(self.model, sample))

        def march(k: int) -> Settled:
            return settle(March(models[k], self.tolerance), steps=400, ripples="ignored")

        ends = executor.map(march, range(len(sample)), "Marching a sample")
        steady = [k for k, end in enumerate(ends) if end.kind == "steady" and not end.neutral]
        if 2 * len(steady) < len(sample):
            return None
        rate = float(np.median([abs(ends[k].eigenvalue) for k in steady]))
        # One reserve near its critical size is slow, and must not set the pace for all.
        rate = max(rate, models[0].pace(models[0].initial) / 16)
        designs = np.array(sample)[steady]
        states = np.array([models[k].at_corners(ends[k].state) for k in steady])
        typical = typical_start(states, self._roles(designs), rate)

        def agrees(start: Start, k: int) -> bool:
            model, end = models[k], ends[k]
            for guess in replace(self, start=start)._typical_guesses(model, sample[k]):
                if (state := stable_state(model, *guess)) is not None:
                    gap = abs(model.measure(state) - end.means)[:2].sum()
                    return bool(gap <= _SAME_STATE * end.means[:2].sum())
            return True

        def distance(start: Start) -> float:
            """Of the focal species' guesses from its states."""
            gaps = abs(self._guesses(start, designs) - states)[:, 0]
            return float((gaps.sum(axis=2) @ self.mesh_data.areas).sum())

        def passes(start: Start) -> bool:
            return all(executor.map(partial(agrees, start), range(len(sample)), "Solving a sample"))

        # A nearer start would pass in spite of a second stable state, so it cannot be the test.
        if not passes(typical):
            return None
        nearer = self._superposed(typical, designs.shape[1], executor)
        better = nearer and distance(nearer) < distance(typical) and passes(nearer)
        return nearer if better else typical

    def _superposed(self, typical: Start, size: int, executor: Executor) -> Start | None:
        """A start that knows what each unit does alone, for designs of `size` units."""
        count = len(self.usable)
        few = comb(count, size) < _DESIGNS_PER_SINGLE * count
        if few or count * typical.densities[0].nbytes > SINGLES_BYTES:
            return None

        def state(cells: Array) -> Array | None:
            model = self.model(cells)
            guess = next(replace(self, start=typical)._typical_guesses(model, cells))
            w = steady_from(model, guess.densities, guess.span, guess.precision)
            return None if w is None else model.at_corners(w)

        singles = executor.map(state, [self.usable[:0], *self.usable[:, None]], "Solving each unit")
        if any(one is None for one in singles):
            return None
        return typical.superposing(np.array(singles), self.unit)

    def corrected_start(self, moved: Start) -> Start:
        """One that comes from a coarser mesh, with the state of no unit on this one."""
        model = self.model(none := self.usable[:0])
        for guess in replace(self, start=moved)._typical_guesses(model, none):
            if (state := stable_state(model, *guess)) is not None:
                return moved.corrected(model.at_corners(state))
        return moved

    @property
    def cutter(self) -> Cutter:
        assert self.patches is not None
        return self.patches

    @property
    def triangles(self) -> int:
        return len(self.unit)

    @property
    def work(self) -> int:
        """About what one solve costs, in triangles solved directly."""
        return self.triangles * (1 if self.direct else 10)

    @property
    def floor(self) -> float:
        """An amount of the focal species that is too small to mean anything."""
        return NEGLIGIBLE * float((self.mesh_data.initial[:, 0] @ self.mesh_data.areas).max())

    def region(self, chosen: Array) -> Array:
        return self.regions(np.flatnonzero(chosen)[None])[0]

    @cached_property
    def stocks(self) -> Array:
        """Densities from which to seek a steady state, as (2, species, triangles): the initial
        ones, but in a reserve what its reactions alone would lead to, for a species that lasts. A
        stage that starts empty has that on both sides."""
        initial, reaction = self.mesh_data.initial, self.kinetics.reaction
        start = np.where(initial > 0, initial, 0.1 * initial.max(axis=(0, 2))[:, None])
        ends = np.array(
            [
                local_equilibrium(reaction, *side)
                for side in zip(self.mesh_data.reaction, start, strict=True)
            ]
        )
        taken = (ends > _EMPTIED * start) & (np.array([False, True])[:, None, None] | (start == 0))
        return np.where(taken, ends, initial)

    @property
    def room(self) -> Array:
        """How much of the focal species each triangle could hold as a reserve, unless it is one
        already."""
        return self.stocks[1, 0] * self.mesh_data.areas * (self.existing == 0)

    def restocked(self, before: Array, inside: Array, renewed: Array, among: Array) -> Array:
        """On the triangles `among`, with stocks for each species and triangle that is `renewed`."""
        return np.where(renewed[..., None], self._stocked(inside, among)[..., None], before)

    def _stocked(self, inside: Array, among: Array | slice = slice(None)) -> Array:
        return np.where(inside, self.stocks[1][:, among], self.stocks[0][:, among])

    def emptied(self, state: State) -> tuple[Array, Array]:
        """Each triangle's connected region, and where a species has died out in the whole of one.
        After a change it may live there, but a solve that starts with none would find none."""
        inside, facing = self.region(state.chosen) > 0, self.mesh_data.facing
        (sides,) = np.nonzero(facing >= 0)
        first, second = sides // 3, facing[sides] // 3
        same = inside[first] == inside[second]
        part = components(len(inside), first[same], second[same])
        alive = state.densities[..., 0] > _EMPTIED * self._stocked(inside)
        return part, np.array([np.bincount(part, own)[part] == 0 for own in alive])

    def solve(self, chosen: Array, near: State | None = None, floor: float = -np.inf) -> State:
        """One design of a search, from the state of a `near` design if there is one. A state whose
        merit is under the `floor` will be discarded, so its stability is not checked."""
        model = self.model(np.flatnonzero(chosen))
        guesses = self._guesses_near(model, self.region(chosen) > 0, near)
        try:
            end = self._solved(model, guesses, lambda w: self.merit(model.measure(w))[1] < floor)
            w: Array | None = end.state
            if self.goal.time is None and not end.steady:
                # The adjoint needs a steady state, even an unstable one inside a cycle.
                w = model.relaxed(end.state, 1 / model.pace(end.state))
        except ComputationError:
            return State(chosen, np.nan, -np.inf, np.empty(0), False)
        unusable = self.goal.time is not None or np.isnan(end.means[0])
        densities = np.empty(0) if w is None or unusable else model.at_corners(w)
        return State(chosen, *self.merit(end.means), densities, end.steady, end.means)

    def densities(self, state: State) -> Array:
        """Those of a steady state, or else those at which a march ends."""
        if state.steady:
            return state.densities
        model = self.model(np.flatnonzero(state.chosen))
        return model.at_corners(self.marching()._solved(model, ()).state)

    def marching(self) -> Self:
        return replace(self, direct=False, thrifty=False)

    def _guesses_near(
        self, model: DiscreteProblem, inside: Array, near: State | None
    ) -> Iterator[Guess]:
        fresh = np.repeat(self._stocked(inside)[..., None], 3, axis=2)
        tries = [(fresh, 2.0), (fresh, 0.25)]
        if near is not None and near.steady:
            changed, (part, emptied) = inside != (self.region(near.chosen) > 0), self.emptied(near)
            touched = np.isin(part, part[self.cutter.touches @ changed > 0])
            renewed, every = changed | (emptied & touched), np.arange(len(inside))
            tries = [(self.restocked(near.densities, inside, renewed, every), 10.0), (fresh, 1.0)]
        for densities, span in tries:
            start = model.from_corners(densities)
            pace = model.pace(start)
            yield Guess(start, span / pace, self.precision, pace / 16)

    def scores(self, measures: Array) -> Array:
        """The goal's value, and then each outcome of `design.at_least`."""
        outcomes = self.names.named(measures)
        return np.array([self.goal.value(outcomes), *(outcomes[k] for k, _ in self.goal.at_least)])

    def shortfall(self, measures: Array) -> float:
        return shortfall(self.scores(measures)[1:], self.least) if self.least else 0.0

    def merit(self, measures: Array) -> tuple[float, float]:
        """The `value` and the `merit` of a `State`."""
        value = merit = float(self.scores(measures)[0])
        if self.goal.name == AREA:
            merit += TIE_BREAK * float(measures[0] + measures[1]) / self.level
        if np.isnan(merit):
            return value, -np.inf
        return value, _INFEASIBLE * self.shortfall(measures) or min(
            max(merit, _WORTHLESS), -_WORTHLESS
        )

    def rescored(self, state: State) -> State:
        """That of another goal, or of other constraints."""
        if not state.measures.size:
            return state
        value, merit = self.merit(state.measures)
        return state._replace(value=value, merit=merit)

    def keeping(self, baseline: State) -> Self:
        """With the amounts that the goal's constraints come to, beside this baseline."""
        if not baseline.measures.size:
            return self
        parts = [part for _, part in self.goal.at_least]
        return replace(self, least=tuple(self.scores(baseline.measures)[1:] * parts))

    def agree(self, state: State, marched: State) -> bool:
        """Whether a march from the initial data ended where the direct solve did."""
        if not (state.measures.size and marched.measures.size):
            return bool(abs(state.value - marched.value) <= _AGREEMENT * abs(marched.value))
        first, second = (self.names.totals_of(one.measures) for one in (state, marched))
        initial = self.mesh_data.initial.max(axis=0) @ self.mesh_data.areas
        floors = np.resize(NEGLIGIBLE * np.maximum(initial, 0), len(first))
        return bool((abs(first - second) <= _AGREEMENT * second + floors).all())
