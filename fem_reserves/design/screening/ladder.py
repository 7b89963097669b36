"""The meshes on which designs are screened, and whether the direct solve may be trusted on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.goals import Goal
from fem_reserves.design.screening.engine import Outcome, WholeModel, moved, typical_start
from fem_reserves.design.sweep.running import sweep
from fem_reserves.errors import ComputationError
from fem_reserves.executor import Executor
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import Settled, settle
from fem_reserves.solvers.longrun.solve import LOOSE

_COARSENING = 3.0
"""The middle mesh's size over the scenario's. The coarsest has twice that."""
_HOPES = (0.05, 0.015, 0.0)
_SAME_STATE = 0.01


@dataclass(frozen=True, eq=False)
class Rung:
    size: float
    common: CommonMesh
    engine: WholeModel


@dataclass(frozen=True, eq=False)
class Ladder:
    """From the coarsest mesh to the scenario's own. Engines march until they are `calibrated`."""

    rungs: tuple[Rung, ...]

    @classmethod
    def of(cls, landscape: Landscape, usable: Array, goal: Goal) -> Self:
        """A mesh is left out unless it has under half the triangles of the next."""
        own = landscape.basemap.resolution
        bare = landscape.problem(landscape.design_layout(usable[:1].tolist()))
        middle = landscape.scenario.sweep.mesh_size or _COARSENING * own.size
        coarse = [Resolution(size, graded=False) for size in (2 * middle, middle)]
        resolutions = [*coarse, replace(own, refinements=bare.degree - 1)]
        tolerances = np.maximum((LOOSE, LOOSE / 4, 0), bare.time.tolerance)
        first = 2 if own.given else 1 if goal.name == "recovered_area" else 0
        rungs: list[Rung] = []
        for k in reversed(range(first, 3)):
            try:
                common = CommonMesh.of(landscape, usable, resolutions[k])
            except ComputationError:
                if not rungs:
                    raise
                continue
            if not rungs or 2 * len(common.unit) < len(rungs[0].common.unit):
                engine = WholeModel.of(landscape, usable, common, bare, tolerances[k])
                engine = replace(engine, time=goal.time, hope=_HOPES[k])
                rungs.insert(0, Rung(resolutions[k].size, common, engine))
        return cls(tuple(rungs))

    @property
    def direct(self) -> bool:
        return self.rungs[0].engine.start is not None

    def solve(
        self,
        rung: int,
        cells: Array,
        store: Checkpoints | None,
        workers: int | None,
        scheduler: str | None = None,
    ) -> Table:
        """The columns of `Outcome`. A chunk is a tenth of a second's work or so."""
        common, engine = self.rungs[rung].common, self.rungs[rung].engine
        chunk = max(1, min((20_000 if self.direct else 1_000) // len(common.unit), len(cells) // 8))
        found = sweep(engine, cells, store, workers, scheduler, len(Outcome._fields), chunk)
        return dict(zip(Outcome._fields, found.T, strict=True))

    def leakier(self, ratio: float) -> Self:
        rungs = (replace(rung, engine=rung.engine.leakier(ratio)) for rung in self.rungs)
        return replace(self, rungs=tuple(rungs))

    def settles(self, sample: list[Array], workers: int | None) -> bool:
        """Whether the marches of at least half of these designs end in a state or a cycle."""
        engine = self.rungs[0].engine
        ends = Executor(workers).map(
            lambda cells: engine.settled(engine.model(cells)), sample, "Marching"
        )
        return 2 * sum(end.kind != "unsettled" for end in ends) >= len(sample)

    def calibrated(self, sample: list[Array], workers: int | None) -> Self:
        """With the direct solve, if it ends where a march does on every design of a sample.

        A law that can blow up is always marched: a stable state says nothing of the way there.
        """
        first = self.rungs[0]
        engine = first.engine
        if engine.time is not None or engine.ceiling < np.inf:
            return self
        models = list(map(engine.model, sample))

        def march(k: int) -> Settled:
            return settle(March(models[k], engine.tolerance), steps=400, ripples="ignored")

        ends = Executor(workers).map(march, range(len(sample)), "Marching a sample")
        steady = [k for k, end in enumerate(ends) if end.kind == "steady" and not end.neutral]
        if 2 * len(steady) < len(sample):
            return self
        rate = float(np.median([abs(ends[k].eigenvalue) for k in steady]))
        # One reserve near its critical size is slow, and must not set the pace for all.
        rate = max(rate, models[0].pace(models[0].initial) / 16)
        designs, states = [sample[k] for k in steady], [ends[k].state for k in steady]
        start = typical_start(engine, designs, states, rate)
        for cells, model, end in zip(sample, models, ends, strict=True):
            state = replace(engine, start=start).direct(cells, model)
            if state is not None:
                gap = abs(model.measure(state) - end.means)[:2].sum()
                if not gap <= _SAME_STATE * end.final.prey_total:
                    return self
        starts = [start, *(moved(start, first.common, rung.common) for rung in self.rungs[1:])]
        rungs = (
            replace(
                rung,
                engine=replace(
                    rung.engine, start=own, tolerance=max(rung.engine.tolerance, LOOSE / 4)
                ),
            )
            for rung, own in zip(self.rungs, starts, strict=True)
        )
        return replace(self, rungs=tuple(rungs))
