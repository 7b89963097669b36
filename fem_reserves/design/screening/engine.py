"""The whole model's outcome for any design on a common mesh."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.screening import kernels
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fields import Fields, probe
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import Settled, settle
from fem_reserves.solvers.longrun.spectrum import looks_stable
from fem_reserves.solvers.longrun.terrain import Laws, Terrain, laws_of, terrain_of
from fem_reserves.solvers.solution import Stopped

_STEPS = 3_000
"""After this many, a march gives its means so far."""


class Outcome(NamedTuple):
    """The columns that an engine returns. A plateau of prey just under A makes the recovered area
    jump with the mesh, so `hopeful_area` counts densities that are nearly enough as well."""

    prey_total: Array
    prey_outside: Array
    recovered_area: Array
    hopeful_area: Array
    area_outside: Array


@dataclass(frozen=True, eq=False)
class Start:
    """A guess at any design's steady state: densities at the corners of triangles in each of
    their `roles`, as (3, species, triangles, 3). `rate` is that of a typical approach to it.
    The direct solve stops when its relative change is `precision`; what is left is far smaller."""

    densities: Array
    rate: float
    precision: float

    @property
    def span(self) -> float:
        """The first pseudo-step."""
        return 0.5 / self.rate


@dataclass(frozen=True, eq=False)
class WholeModel:
    """Maps rows of units to rows of `Outcome`, with NaN for a failure. It marches to `time`, or to
    the long run. With a `start`, it first tries the direct solve."""

    terrain: Terrain
    laws: Laws
    usable: Array
    unit: Array
    existing: Array
    level: float
    ceiling: float
    time: float | None
    tolerance: float
    hope: float = 0.0
    start: Start | None = None

    @classmethod
    def of(
        cls,
        landscape: Landscape,
        usable: Array,
        common: CommonMesh,
        bare: Problem,
        tolerance: float,
    ) -> Self:
        """For the species of a problem, up to its end."""
        terrain = terrain_of(common.mesh, bare.species, bare.rough)
        fences = [[landscape.fence(s.name, one) for one in common.reserves] for s in bare.species]
        return cls(
            terrain=terrain,
            laws=laws_of(fences),
            usable=usable,
            unit=common.unit,
            existing=common.existing,
            level=bare.recovery_level,
            ceiling=bare.ceiling(terrain.initial.max()),
            time=bare.time.end,
            tolerance=tolerance,
        )

    def leakier(self, ratio: float) -> Self:
        """With every gamma of the prey's fences multiplied."""
        laws, scale = self.laws, np.array([[ratio], [1.0]])[: len(self.laws.open)]
        laws = laws._replace(gamma_out=scale * laws.gamma_out, gamma_in=scale * laws.gamma_in)
        return replace(self, laws=laws)

    def regions(self, cells: Array) -> Array:
        chosen = np.zeros((len(cells), len(self.usable) + 1), dtype=bool)
        np.put_along_axis(chosen, 1 + np.searchsorted(self.usable, cells), True, axis=1)
        return np.ascontiguousarray(np.where(chosen[:, self.unit], self.unit, self.existing))

    def roles(self, regions: Array) -> Array:
        """0 for triangles outside, 1 in a chosen unit, and 2 in any other reserve."""
        return (regions > 0).astype(np.int64) + (regions > len(self.usable))

    def model(self, cells: Array) -> Discrete:
        return Discrete(self.terrain, self.laws, self.regions(cells[None])[0], self.level)

    @property
    def _levels(self) -> tuple[float, float]:
        return self.level, (1 - self.hope) * self.level

    def __call__(self, cells: Array) -> Array:
        regions = self.regions(cells)
        measures = self._all_at_once(regions)
        for k in np.flatnonzero(np.isnan(measures[:, 0, 0])):
            measures[k] = self._with_care(cells[k])
        (inside, outside, _, _, area), (*_, hopeful) = measures.transpose(1, 2, 0)
        outcome = Outcome(
            prey_total=inside + outside,
            prey_outside=outside,
            recovered_area=area,
            hopeful_area=hopeful,
            area_outside=((regions == 0) * self.terrain.areas).sum(axis=1),
        )
        return np.column_stack(outcome)

    def compile(self, cells: Array) -> None:
        """Have the direct solve compiled, without first marching for its `start`."""
        guess = np.ones((3, self.terrain.initial.shape[1], len(self.unit), 3))
        engine = replace(self, start=Start(guess, rate=1.0, precision=0.1), hope=0.1)
        engine._all_at_once(self.regions(cells))

    def _all_at_once(self, regions: Array) -> Array:
        """The measures at both levels, with NaN for a design whose state is in any doubt."""
        measures, steps = np.full((len(regions), 2, 5), np.nan), kernels.ARNOLDI_STEPS
        screening = self.hope > 0
        if self.start is None or not screening or not self.terrain.initial.all():
            return measures
        request = kernels.Request(
            guess=self.start.densities,
            roles=self.roles(regions),
            span=self.start.span,
            tolerance=self.start.precision,
            levels=self._levels,
            corrections=0,
        )
        hessenbergs = np.zeros((len(regions), steps + 1, steps))
        kernels.solve_all(self.terrain, self.laws, regions, request, measures, hessenbergs)
        inverses = np.linalg.eigvals(np.nan_to_num(hessenbergs[:, :steps]))
        # The smallest stand for the fast, stiff modes all together.
        size = abs(inverses)
        seen = size > 0.02 * size.max(axis=1, keepdims=True)
        measures[((inverses.real <= 0) & seen).any(axis=1) | ~seen.any(axis=1)] = np.nan
        return measures

    def _with_care(self, cells: Array) -> Array:
        model = self.model(cells)
        state = self.direct(cells, model)
        state, means = self.marched(model) if state is None else (state, model.measure(state))
        exact, hopeful = (model.measure_at(state, level) for level in self._levels)
        return np.array([means, means + hopeful - exact])

    def direct(self, cells: Array, model: Discrete) -> Array | None:
        """A stable steady state, if the direct solve finds one."""
        if self.start is None:
            return None
        (roles,), guess = self.roles(self.regions(cells[None])), np.empty(model.size)
        corners = self.start.densities[roles, :, np.arange(len(roles))].swapaxes(0, 1)
        guess[model.nodes.dofs[:, model.nodes.cells]] = corners
        span = self.start.span
        for _ in range(2):
            state = model.relaxed(guess, span, self.start.precision)
            if state is not None and looks_stable(model, state, self.start.rate):
                return state
            # The usual fault is a patch that long steps emptied: stock it, and go more gently.
            shares, species = model.nodes.shares, model.nodes.species
            means = np.bincount(species, shares * guess) / np.bincount(species, shares)
            guess, span = (
                np.maximum(guess if state is None else state, means[species]),
                span / kernels.GENTLER,
            )
        return None

    def settled(self, model: Discrete) -> Settled:
        return settle(March(model, self.tolerance, self.ceiling), steps=_STEPS, ripples="ignored")

    def marched(self, model: Discrete) -> tuple[Array, Array]:
        """The last state, and the measures or their means."""
        if self.time is None:
            settled = self.settled(model)
            return settled.state, settled.means
        march = March(model, self.tolerance, self.ceiling)
        march.longest = self.time / 12
        try:
            state = march.reach(self.time)
        except Stopped:
            return march.state, np.full(5, np.nan)
        return state, model.measure(state)


def typical_start(
    engine: WholeModel, designs: list[Array], states: list[Array], rate: float
) -> Start:
    """Each triangle's median over the designs in which it had each role. Where it never had one,
    the mean of the triangles that did. Designs without prey are left out."""
    values = np.array([engine.model(d).at_corners(w) for d, w in zip(designs, states, strict=True)])
    roles = np.array([engine.roles(engine.regions(design[None]))[0] for design in designs])
    alive, densities = values[:, 0].max(axis=(1, 2))[:, None] > 0, []
    for role in range(3):
        others = np.broadcast_to(~((roles == role) & alive)[:, None, :, None], values.shape)
        median = np.ma.median(np.ma.array(values, mask=others), axis=0)
        overall = median.mean(axis=(1, 2), keepdims=True).filled(0.0)
        densities.append(np.where(np.ma.getmaskarray(median), overall, median.data))
    return Start(np.array(densities), rate, precision=1e-3)


def moved(start: Start, old: CommonMesh, new: CommonMesh) -> Start:
    """The same guess on a finer mesh, which deserves more digits."""
    corners = old.mesh.points[old.mesh.triangles].reshape(-1, 2)
    values = start.densities.reshape(1, -1, len(corners))
    cells, anywhere = np.arange(len(corners)).reshape(-1, 3), np.zeros(len(corners) // 3, bool)
    fields = Fields(corners, cells, anywhere, np.zeros((0, 2, 2)), np.zeros(1), values)
    points = 0.99 * new.mesh.points[new.mesh.triangles] + 0.01 * new.mesh.centroids[:, None]
    matrix, _ = probe(fields, points.reshape(-1, 2), np.zeros(points.size // 2, bool))
    densities = abs(matrix @ values[0].T).T.reshape(*start.densities.shape[:2], -1, 3)
    return Start(np.ascontiguousarray(densities), start.rate, precision=1e-5)
