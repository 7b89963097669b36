"""Valuing every design of a list, on shared meshes from the coarsest to the scenario's."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.goals import Goal
from fem_reserves.design.marching import Marcher
from fem_reserves.design.screening.batch import MANY, BatchSolver
from fem_reserves.design.screening.calibration import calibrated_start, corrected_start
from fem_reserves.design.screening.starts import Start, moved
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InstallationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.longrun.solve import LOOSE

Method = Callable[[Array], Array]
"""Maps rows of units to rows of outcomes, with NaN for a failure."""
_COARSENING = 3.0
"""The middle mesh's size over the scenario's. The coarsest has twice that."""
_AREA_MARGINS = (0.05, 0.015, 0.0)


class Valuation(Protocol):
    """What screening needs of a way to value designs."""

    @property
    def goal(self) -> Goal: ...

    @property
    def meshes(self) -> list[CommonMesh]:
        """From the coarsest. The last is of the scenario's size."""

    @property
    def is_direct(self) -> bool:
        """Whether steady states are solved for directly, so that marches must confirm them."""

    def marching(self) -> Self:
        """The same, without the direct solve."""

    def leakier(self, ratio: float, sample: Array) -> Self:
        """With every gamma of the focal species' fences multiplied, and checked on this sample."""

    def value(
        self, designs: Array, mesh: int, store: Checkpoints | None = None, main: bool = False
    ) -> Table:
        """The outcomes of rows of units on one of the `meshes`, with NaN where a design fails. The
        work is saved in `store` as it goes. Only the `main` pass over all designs is long enough
        to be worth sending to a cluster."""


class _Level(NamedTuple):
    common: CommonMesh
    solver: BatchSolver


@dataclass(eq=False)
class ModelValuation:
    """Values designs under the scenario's model, in the columns of `BatchSolver`.

    The direct solve is first checked on the `sample` of designs. Without one, or if the check
    fails, every design is marched.
    """

    goal: Goal
    levels: list[_Level]
    executor: Executor
    sample: Array | None
    has_many: bool = False  # Whether it has been asked for `MANY` designs at once
    _solvers: dict[int, BatchSolver] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        landscape: Landscape,
        usable: Array,
        goal: Goal,
        executor: Executor,
        sample: Array | None = None,
    ) -> Self:
        """For designs that are made of the `usable` units."""
        return cls(goal, _levels(landscape, usable, goal), executor, sample)

    @property
    def meshes(self) -> list[CommonMesh]:
        return [level.common for level in self.levels]

    @property
    def is_direct(self) -> bool:
        return self._start is not None

    def marching(self) -> Self:
        return replace(self, sample=None)

    def leakier(self, ratio: float, sample: Array) -> Self:
        levels = [
            _Level(common, replace(solver, marcher=solver.marcher.leakier(ratio)))
            for common, solver in self.levels
        ]
        return replace(self, levels=levels, sample=sample)

    def value(
        self, designs: Array, mesh: int, store: Checkpoints | None = None, main: bool = False
    ) -> Table:
        self.has_many |= len(designs) >= MANY
        solver = replace(self.solver(mesh), compiled=self.has_many)
        # A chunk is a tenth of a second's work or so.
        chunk = (20_000 if self.is_direct else 1_000) // solver.marcher.equations.triangles
        chunk = max(1, min(chunk, len(designs) // 8))
        return sweep(solver, solver.columns, designs, chunk, self.executor, store, main)

    def solver(self, mesh: int) -> BatchSolver:
        level, coarsest = self.levels[mesh], self.levels[0]
        if (start := self._start) is None:
            return level.solver
        if mesh not in self._solvers:
            marcher = level.solver.marcher
            if level is not coarsest:
                start = moved(start, coarsest.common, level.common)
                start = corrected_start(marcher.equations, start)
            marcher = replace(marcher, tolerance=max(marcher.tolerance, LOOSE / 4))
            self._solvers[mesh] = replace(level.solver, marcher=marcher, start=start)
        return self._solvers[mesh]

    @cached_property
    def _start(self) -> Start | None:
        if self.sample is None:
            return None
        return calibrated_start(self.levels[0].solver.marcher, self.sample, self.executor)


def _levels(landscape: Landscape, usable: Array, goal: Goal) -> list[_Level]:
    """Up to three. A mesh is left out unless it has under half the triangles of the next."""
    own = landscape.basemap.resolution
    problem = landscape.problem(landscape.design_layout(usable[:1].tolist()))
    middle = landscape.scenario.sweep.mesh_size or _COARSENING * own.size
    coarse = [
        Resolution(size, graded=False, automatic=own.automatic) for size in (2 * middle, middle)
    ]
    resolutions = [*coarse, own]
    tolerances = np.maximum((LOOSE, LOOSE / 4, 0), problem.time.tolerance)
    first = 2 if own.given else 1 if goal.name == AREA else 0
    found: list[_Level] = []
    for k in reversed(range(first, 3)):
        try:
            common = CommonMesh.of(landscape, usable, resolutions[k])
        except ComputationError:
            if not found:
                raise
            continue
        if not found or 2 * len(common.unit) < len(found[0].common.unit):
            marcher = Marcher.of(landscape, common, goal, tolerances[k])
            found.insert(0, _Level(common, BatchSolver(marcher, _AREA_MARGINS[k])))
    return found


def sweep(
    method: Method,
    columns: tuple[str, ...],
    designs: Array,
    chunk: int,
    executor: Executor,
    store: Checkpoints | None = None,
    main: bool = False,
) -> Table:
    """The outcomes of every design by one method, `chunk` designs at a time."""

    def receive(result: tuple[Array, list[str]]) -> Array:
        rows, errors = result
        if errors:
            note(f"A design failed, and not by blow-up. {errors[0]}", code="design-error")
        return rows

    rows = (executor if main else executor.local()).resumed(
        _evaluate,
        (method, len(columns)),
        designs,
        store or Checkpoints(),
        "Simulating designs",
        chunk=chunk,
        receive=receive,
        announce=main,
    )
    return dict(zip(columns, rows.reshape(len(designs), len(columns)).T, strict=True))


def _evaluate(shared: tuple[Method, int], cells: Array) -> tuple[Array, list[str]]:
    """The outcomes of a chunk. A design that raises an error is NaN, and the others go on. The
    errors come back too, since a worker's own log is never seen."""
    method, width = shared
    try:
        return method(cells), []
    except InstallationError:
        raise
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if len(cells) == 1:
            return np.full((1, width), np.nan), [f"{type(error).__name__}: {error}"]
    rows, errors = zip(*(_evaluate(shared, row[None]) for row in cells), strict=True)
    return np.vstack(rows), [error for own in errors for error in own]
