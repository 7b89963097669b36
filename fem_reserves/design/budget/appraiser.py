"""The goal's value for any set of units, and what changing a few would gain, on one mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from fem_reserves.arrays import Array
from fem_reserves.design.budget.patches import Cutter, Side, resolved, restock
from fem_reserves.design.budget.unit_mesh import UnitMesh
from fem_reserves.design.goals import NEGLIGIBLE, Goal
from fem_reserves.design.screening.engine import WholeModel
from fem_reserves.design.sweep.engines import stage_two
from fem_reserves.errors import ComputationError
from fem_reserves.geometry.mesh import components
from fem_reserves.model.growth import largest_root
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.longrun.adjoint import adjoints
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.longrun.settling import Final
from fem_reserves.solvers.longrun.solve import LOOSE
from fem_reserves.solvers.longrun.spectrum import looks_stable

_EMPTIED = 1e-3
_PRECISION = 1e-4
"""The last relative change of a direct solve. What is left is far smaller."""
_BLUR = 0.1
"""For estimates, ground recovers gradually over this part of A."""
_TIE_BREAK = 1e-6
_AGREEMENT = 0.01


class State(NamedTuple):
    """`chosen` marks the reserved units. `densities`, as (species, triangles, 3), are those of a
    steady state, which is the long run itself only if `steady`; they are empty if there is none.
    `merit` is the `value`, with ties broken, or −inf after a failure."""

    chosen: Array
    value: float
    merit: float
    densities: Array
    steady: bool


class Guide(NamedTuple):
    """What estimates about a state share. `adjoint` is at the corners, like its densities.
    `regions` has the triangles' now, and with every unit changed."""

    state: State
    adjoint: Array
    emptied: Array
    regions: Array


class Estimates(NamedTuple):
    """For each move: its gain, and the prey in what it reserves, as a part of the capacity."""

    gain: Array
    stocked: Array


@dataclass(frozen=True, eq=False)
class Appraiser:
    """It holds no file, so it can go to a cluster. Unless `direct`, every design is marched."""

    goal: Goal
    engine: WholeModel
    cutter: Cutter
    size: float
    direct: bool

    @classmethod
    def of(cls, landscape: Landscape, goal: Goal, mesh: UnitMesh) -> Self:
        bare = stage_two(landscape, mesh.usable[:1].tolist(), predators=goal.whole_model)
        engine = WholeModel.of(landscape, mesh.usable, mesh.common, bare, LOOSE / 4)
        direct = goal.time is None and engine.ceiling == np.inf
        return cls(goal, replace(engine, time=goal.time), mesh.cutter, mesh.size, direct)

    @property
    def triangles(self) -> int:
        return len(self.engine.unit)

    @property
    def work(self) -> int:
        """About what one solve costs, in triangles solved directly."""
        return self.triangles * (1 if self.direct else 10)

    @property
    def floor(self) -> float:
        """An amount of prey that is too small to mean anything."""
        return NEGLIGIBLE * float(
            (self.engine.terrain.initial[:, 0] @ self.engine.terrain.areas).max()
        )

    def _region(self, chosen: Array) -> Array:
        return self.engine.regions(np.flatnonzero(chosen)[None])[0]

    @cached_property
    def stocks(self) -> Array:
        """Densities from which to seek a steady state, as (2, species, triangles): the initial
        ones, but for a reserve's capacity wherever its prey would grow to that."""
        terrain = self.engine.terrain
        stocks, cubic = terrain.initial.copy(), terrain.reaction[1, 0, :, :3].T
        founded = (cubic[0] > 0) & stocks[:, 0].any()
        stocks[1, 0] = np.where(founded, largest_root(*cubic), stocks[1, 0])
        return stocks

    @property
    def room(self) -> Array:
        """The prey that each triangle could hold as a reserve, unless it is one already."""
        return self.stocks[1, 0] * self.engine.terrain.areas * (self.engine.existing == 0)

    def _guess(self, before: Array, inside: Array, renewed: Array, among: Array) -> Array:
        """On the triangles `among`, with stocks for each species and triangle that is `renewed`."""
        return np.where(renewed[..., None], self._stocked(inside, among)[..., None], before)

    def _stocked(self, inside: Array, among: Array | slice = slice(None)) -> Array:
        return np.where(inside, self.stocks[1][:, among], self.stocks[0][:, among])

    def _emptied(self, state: State) -> tuple[Array, Array]:
        """Each triangle's connected region, and where a species has died out in the whole of one.
        After a change it may live there, but a solve that starts with none would find none."""
        inside, facing = self._region(state.chosen) > 0, self.engine.terrain.facing
        (sides,) = np.nonzero(facing >= 0)
        first, second = sides // 3, facing[sides] // 3
        same = inside[first] == inside[second]
        part = components(len(inside), first[same], second[same])
        alive = state.densities[..., 0] > _EMPTIED * self._stocked(inside)
        return part, np.array([np.bincount(part, own)[part] == 0 for own in alive])

    def solve(self, chosen: Array, near: State | None = None, floor: float = -np.inf) -> State:
        """From a neighbouring design's state if there is one, and by a march if that fails. A state
        whose merit is under the `floor` is of no use, so its stability is not checked."""
        region = self._region(chosen)
        model = Discrete(self.engine.terrain, self.engine.laws, region, self.engine.level)
        try:
            if self.direct and (w := self._directly(model, region, near, floor)) is not None:
                return self._state(chosen, model.measure(w), model.at_corners(w), steady=True)
            if self.goal.time is not None:
                return self._state(chosen, self.engine.marched(model)[1], np.empty(0), False)
            end = self.engine.settled(model)
            steady = end.kind == "steady" and not end.neutral
            guide = end.state if steady else model.relaxed(end.state, 1 / model.pace(end.state))
        except ComputationError:
            return self._state(chosen, np.full(5, np.nan), np.empty(0), False)
        densities = np.empty(0) if guide is None or end.failure else model.at_corners(guide)
        return self._state(chosen, end.means, densities, steady)

    def _directly(
        self, model: Discrete, region: Array, near: State | None, floor: float
    ) -> Array | None:
        inside, every = region > 0, np.arange(len(region))
        fresh = np.repeat(self._stocked(inside)[..., None], 3, axis=2)
        tries = [(fresh, 2.0), (fresh, 0.25)]
        if near is not None and near.steady:
            changed, (part, emptied) = (
                inside != (self._region(near.chosen) > 0),
                self._emptied(near),
            )
            touched = np.isin(part, part[self.cutter.touches @ changed > 0])
            guess = self._guess(near.densities, inside, changed | (emptied & touched), every)
            tries = [(guess, 10.0), (fresh, 1.0)]
        for densities, span in tries:
            start = model.from_corners(densities)
            pace = model.pace(start)
            if (w := _with_predators(model, start, span / pace)) is None:
                continue
            beaten = self._state(every[:0], model.measure(w), w, True).merit < floor
            if beaten or looks_stable(model, w, pace / 16):
                return w
        return None

    def _state(self, chosen: Array, measures: Array, densities: Array, steady: bool) -> State:
        final, name = Final.of(measures), self.goal.name
        value = merit = getattr(final, name if self.goal.whole_model else "prey_outside")
        if name == "recovered_area":
            merit += _TIE_BREAK * final.prey_total / self.engine.level
        return State(chosen, value, merit if merit == merit else -np.inf, densities, steady)

    def confirms(self, state: State) -> bool:
        """Whether a march from the initial data ends where the direct solve did."""
        if not (self.direct and state.steady):
            return True
        marched, areas = replace(self, direct=False).solve(state.chosen), self.engine.terrain.areas
        if not marched.steady:
            return False
        gap, prey = abs(marched.densities - state.densities)[0], marched.densities[0]
        return bool(gap.mean(axis=1) @ areas <= _AGREEMENT * prey.mean(axis=1) @ areas + self.floor)

    def _worth(self, prey: Array, inside: Array) -> Array:
        """The goal per unit of area, at the corners of triangles."""
        outside, level = ~inside[:, None], self.engine.level
        if self.goal.name == "recovered_area":
            recovered = expit((prey / level - 1) * 4 / _BLUR)
            return outside * recovered + _TIE_BREAK * prey / level
        return prey if self.goal.name == "prey_total" else prey * outside

    def guide(self, state: State) -> Guide:
        model, step = self.engine.model(np.flatnonzero(state.chosen)), 1e-4 * self.engine.level
        prey, inside = state.densities[0], model.nodes.reserved
        slope = (self._worth(prey + step, inside) - self._worth(prey - step, inside)) / (2 * step)
        slope *= model.terrain.areas[:, None] / 3
        slope = np.bincount(
            model.nodes.dofs[0, model.nodes.cells].ravel(), slope.ravel(), model.size
        )
        (found,) = adjoints(model, model.from_corners(state.densities), slope[None])
        present = np.diff(self.cutter.members.indptr) > 0
        regions = np.array([self._region(state.chosen), self._region(~state.chosen & present)])
        return Guide(state, model.at_corners(found), self._emptied(state)[1], regions)

    def estimate(self, guide: Guide, moves: Array) -> Estimates:
        """Each row of `moves` has units that change sides together."""
        state, adjoint, emptied, regions = guide
        engine, patches = self.engine, self.cutter.cut(moves)
        among, before = patches.triangle, regions[0, patches.triangle]
        after = np.where(patches.changed, regions[1, among], before)
        flipped, old = (before > 0) != (after > 0), state.densities[:, among]
        guess = self._guess(old, after > 0, flipped | emptied[:, among], among)
        sides = Side(before, old), Side(after, guess)
        terrain = self.cutter.terrain(engine.terrain, patches)
        gain, new = resolved(terrain, engine.laws, patches, sides, adjoint[:, among], self._worth)
        held, room = (
            np.bincount(patches.patch, prey * terrain.areas * (flipped & (after > 0)))
            for prey in (new[0].mean(axis=1), self.stocks[1, 0, among])
        )
        return Estimates(gain, np.where(room > 0, held / (room + 1e-300), 1.0))


def _with_predators(model: Discrete, start: Array, span: float) -> Array | None:
    w = model.relaxed(start, span, _PRECISION)
    return model.relaxed(w, span, _PRECISION) if w is not None and restock(model, start, w) else w
