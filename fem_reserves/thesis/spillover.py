"""The thesis's spillover: the prey outside the reserves at `design.horizon`, without predators.

It has its own `Valuation` and `Confirmation`, which the pipeline uses as it does the general ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.equations import without_history
from fem_reserves.design.finalists import Confirmation, tighter
from fem_reserves.design.goals import SPILLOVER, Goal
from fem_reserves.design.marching import Marcher
from fem_reserves.design.plan import Finalist, Measured
from fem_reserves.design.screening.batch import BatchSolver
from fem_reserves.design.valuation import sweep
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InstallationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import quiet
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.transient import suited
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.solve import refined
from fem_reserves.thesis.sweep.lanes import Lanes, lanes_for
from fem_reserves.thesis.sweep.shared_mesh import SharedMesh

OUTCOMES = ("prey_outside", "recovered_area")
_TOLERANCE = 3e-3
"""Of implicit steps, to keep within the `STEP_ERROR` of the lanes."""
_LANES_CHUNK, _IMPLICIT_CHUNK = 256, 8
_RETRIES = 32
"""The most failed designs that are tried again, each on its own mesh."""


def _outcomes_of(problem: Problem) -> Array:
    try:
        with quiet():
            solution = solve_fem(problem)
    except InstallationError:
        raise
    except ComputationError:
        return np.full(2, np.nan)
    return np.array([np.nan if solution.failure else solution.final(name) for name in OUTCOMES])


def on_own_meshes(landscape: Landscape, designs: Array) -> Array:
    """A row of `OUTCOMES` for each row of units, as `simulate` gives them."""
    problems = (without_history(landscape, cells, focal_alone=True) for cells in designs.tolist())
    return np.array(list(map(_outcomes_of, problems)))


@dataclass(eq=False)
class SpilloverValuation:
    """The spillover is cheap enough to need no screening, so it has one shared mesh. The vector
    lanes compute it if they pass a check on the `sample`, and implicit steps otherwise. `leak`
    multiplies every gamma of the prey's fences."""

    landscape: Landscape
    mesh: SharedMesh
    executor: Executor
    sample: Array
    leak: float = 1.0

    @classmethod
    def of(cls, landscape: Landscape, usable: Array, executor: Executor, sample: Array) -> Self:
        own = landscape.basemap.resolution
        resolution = replace(own, size=landscape.scenario.sweep.mesh_size or own.size)
        common = CommonMesh.of(landscape, usable, resolution)
        return cls(landscape, SharedMesh(landscape, common), executor, sample)

    @property
    def goal(self) -> Goal:
        return Goal.named(SPILLOVER, self.landscape.scenario)

    @property
    def meshes(self) -> list[CommonMesh]:
        return [self.mesh.common]

    @property
    def is_direct(self) -> bool:
        return False

    def marching(self) -> Self:
        return self

    def leakier(self, ratio: float, sample: Array) -> Self:
        return replace(self, leak=ratio, sample=sample)

    @cached_property
    def lanes(self) -> Lanes | None:
        return lanes_for(self.landscape, self.mesh, self.sample, self.leak)

    @cached_property
    def _implicit(self) -> BatchSolver:
        marcher = Marcher.of(self.landscape, self.mesh.common, self.goal, _TOLERANCE)
        return BatchSolver(marcher.leakier(self.leak))

    def value(
        self, designs: Array, mesh: int = 0, store: Checkpoints | None = None, main: bool = False
    ) -> Table:
        """In the `main` pass, a few failures are tried again on their own meshes."""
        if self.lanes is not None:
            found = sweep(self.lanes, OUTCOMES, designs, _LANES_CHUNK, self.executor, store, main)
        else:
            solver, chunk = self._implicit, _IMPLICIT_CHUNK
            found = sweep(solver, solver.columns, designs, chunk, self.executor, store, main)
            found = {name: found[name] for name in OUTCOMES}
        failed = np.flatnonzero(np.isnan(list(found.values())).any(axis=0))
        if main and 0 < len(failed) <= _RETRIES:
            method = partial(on_own_meshes, self.landscape)
            for name, column in sweep(method, OUTCOMES, designs[failed], 1, self.executor).items():
                found[name][failed] = column
        return found


class Runs(NamedTuple):
    """One design's `OUTCOMES`: by `simulate`, with a tenth of its tolerance, on a finer or better
    mesh as well, and with predators."""

    plain: Array
    tight: Array
    fine: Array
    both: Array

    @property
    def errors(self) -> Array:
        """The sum of the two changes, which bounds the error at any order from 1 up."""
        return abs(self.tight - self.plain) + abs(self.fine - self.tight)


@dataclass(eq=False)
class SpilloverConfirmation(Confirmation):
    """`runs` has those of each design that was confirmed."""

    runs: dict[tuple[int, ...], Runs] = field(default_factory=dict, init=False)

    def _confirm(self, cells: tuple[int, ...], tolerance: float | None = None) -> Finalist:
        self.runs[cells] = runs = Runs(**self._saved(SPILLOVER, cells, lambda: self._run(cells)))
        value = Measured(float(runs.fine[0]), max(float(runs.errors[0]), self.negligible))
        return Finalist(cells, {SPILLOVER: value})

    def _run(self, cells: Sequence[int]) -> dict[str, Array]:
        plain, both = without_history(self.landscape, cells, focal_alone=True), np.full(2, np.nan)
        if len(self.landscape.species) == 2:
            both = _outcomes_of(without_history(self.landscape, cells, focal_alone=False))
        tight = tighter(plain)
        fine = suited(tight) if tight.resolution.automatic else refined(tight)
        problems = {"plain": plain, "tight": tight, "fine": fine}
        return {name: _outcomes_of(problem) for name, problem in problems.items()} | {"both": both}
