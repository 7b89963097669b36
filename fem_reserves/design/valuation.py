"""The one way to value designs: `Valuation.value`, which picks the fastest method that suits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from fem_reserves.design.accuracy import target_of
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.evaluator import Evaluator
from fem_reserves.design.goals import Goal
from fem_reserves.design.starts import Start, moved
from fem_reserves.design.sweep.shared_mesh import SharedMesh
from fem_reserves.design.sweep.spillover import OUTCOMES, Lanes, lanes_for, outcome_of, stage_two
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InstallationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.adaptivity.transient import adapted_run
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.solve import LOOSE, numerical_errors, refined

Method = Callable[[Array], Array]
"""Maps rows of units to rows of outcomes, with NaN for a failure."""
_Built = TypeVar("_Built")
_COARSENING = 3.0
"""The middle mesh's size over the scenario's. The coarsest has twice that."""
_AREA_MARGINS = (0.05, 0.015, 0.0)
_SPILLOVER_TOLERANCE = 3e-3
"""Of implicit steps, to keep within the `STEP_ERROR` of the lanes."""
_LANES_CHUNK = 256


class Accuracy(IntEnum):
    """The mesh on which designs are solved: one of two coarse meshes for screening, one of the
    scenario's size that all designs share, or each design's own."""

    COARSE = 0
    MIDDLE = 1
    SCENARIO = 2
    OWN = 3


class _Meshed(NamedTuple):
    common: CommonMesh
    evaluator: Evaluator


@dataclass(eq=False)
class Valuation:
    """Values designs that are made of the `usable` units, and keeps the meshes that it builds.

    The fast methods are first checked on the `sample` of designs, and without one every design is
    marched. `store` keeps the designs that are confirmed on their own meshes. `floor` is an amount
    of the focal species too small to mean anything. `leak` multiplies every gamma of that species'
    fences on the shared meshes.
    """

    landscape: Landscape
    usable: Array
    executor: Executor = field(default_factory=Executor)
    sample: Array | None = None
    store: Checkpoints = field(default_factory=Checkpoints)
    floor: float = 0.0
    leak: float = 1.0
    _meshes: dict[object, Any] = field(default_factory=dict)
    _methods: dict[object, Any] = field(default_factory=dict, init=False)

    def value(
        self,
        designs: Array,
        goal: Goal,
        accuracy: Accuracy,
        store: Checkpoints | None = None,
        main: bool = False,
    ) -> Table:
        """The outcomes of rows of units, by name, with NaN where a design fails.

        The spillover has the columns `OUTCOMES`. Other goals have the focal species' total, its
        amount outside and the recovered area, and on a shared mesh `Evaluator.columns`. The work
        is saved in `store` as it goes. Only the `main` pass over all designs is long enough to be
        worth sending to the executor's cluster.
        """
        method: Method
        names = self.landscape.scenario.names
        wanted = goal_outcomes(names) if goal.whole_model else OUTCOMES
        if accuracy is Accuracy.OWN:
            method, columns, chunk = partial(_on_own_meshes, self.landscape, goal), wanted, 1
        elif goal.whole_model:
            method = evaluator = self.evaluator(goal, accuracy)
            # A chunk is a tenth of a second's work or so.
            chunk = (20_000 if evaluator.direct else 1_000) // evaluator.triangles
            columns, chunk = evaluator.columns, max(1, min(chunk, len(designs) // 8))
        elif self.lanes is not None:
            method, columns, chunk = self.lanes, wanted, _LANES_CHUNK
        else:
            method, columns, chunk = partial(_spillover, self._stiff_spillover(goal)), wanted, 8
        executor = self.executor if main else self.executor.local()
        found = sweep(method, designs, executor, store, len(columns), chunk, announce=main)
        return dict(zip(columns, found.T, strict=True))

    def marching(self) -> Self:
        """The same, without the direct solve."""
        return replace(self, sample=None)

    def leakier(self, ratio: float, sample: Array) -> Self:
        return replace(self, leak=ratio, sample=sample)

    def accuracies(self, goal: Goal) -> list[Accuracy]:
        """The shared meshes that are worth using for a goal, from the coarsest."""
        return sorted(self._meshed(goal))

    def is_direct(self, goal: Goal) -> bool:
        """Whether the direct solve passed its check on the sample."""
        return self._start(goal) is not None

    def evaluator(self, goal: Goal, accuracy: Accuracy) -> Evaluator:
        """On the coarsest shared mesh that is at least so accurate."""

        def build() -> Evaluator:
            meshed, kinds = self._meshed(goal), self.accuracies(goal)
            own, first = meshed[min(k for k in kinds if k >= accuracy)], meshed[kinds[0]]
            found = own.evaluator.leakier(self.leak)
            if (start := self._start(goal)) is None:
                return found
            if own is not first:
                start = found.corrected_start(moved(start, first.common, own.common))
            tolerance = max(found.tolerance, LOOSE / 4)
            return replace(found, direct=True, start=start, tolerance=tolerance)

        return _cached(self._methods, (goal, accuracy), build)

    def _start(self, goal: Goal) -> Start | None:
        def calibrate() -> Start | None:
            if self.sample is None:
                return None
            coarsest = self._meshed(goal)[self.accuracies(goal)[0]].evaluator
            return coarsest.leakier(self.leak).calibrated_start([*self.sample], self.executor)

        return _cached(self._methods, (goal, "start"), calibrate)

    def _meshed(self, goal: Goal) -> dict[Accuracy, _Meshed]:
        return _cached(
            self._meshes, goal, lambda: _shared_meshes(self.landscape, self.usable, goal)
        )

    @property
    def _spillover_resolution(self) -> Resolution:
        own = self.landscape.basemap.resolution
        return replace(own, size=self.landscape.scenario.sweep.mesh_size or own.size)

    @property
    def spillover_mesh(self) -> SharedMesh:
        """The spillover is cheap enough to need no screening, so it has one shared mesh."""

        def build() -> SharedMesh:
            common = CommonMesh.of(self.landscape, self.usable, self._spillover_resolution)
            return SharedMesh(self.landscape, self.usable, common)

        return _cached(self._meshes, "spillover", build)

    @property
    def lanes(self) -> Lanes | None:
        """The vector lanes for the spillover, if they suit."""

        def build() -> Lanes | None:
            if self.sample is None:
                return None
            mesh = self.spillover_mesh
            return lanes_for(self.landscape, self.usable, mesh, self.sample, self.leak)

        return _cached(self._methods, "lanes", build)

    def _stiff_spillover(self, goal: Goal) -> Evaluator:
        def build() -> Evaluator:
            common, size = self.spillover_mesh.common, self._spillover_resolution.size
            return Evaluator.of(
                self.landscape, self.usable, common, goal, size, _SPILLOVER_TOLERANCE
            )

        return _cached(self._meshes, goal, build).leakier(self.leak)


def _cached(cache: dict[object, Any], key: object, build: Callable[[], _Built]) -> _Built:
    if key not in cache:
        cache[key] = build()
    return cast(_Built, cache[key])


def _shared_meshes(landscape: Landscape, usable: Array, goal: Goal) -> dict[Accuracy, _Meshed]:
    """A mesh is left out unless it has under half the triangles of the next."""
    own = landscape.basemap.resolution
    bare = landscape.problem(landscape.design_layout(usable[:1].tolist()))
    middle = landscape.scenario.sweep.mesh_size or _COARSENING * own.size
    coarse = [Resolution(size, graded=False) for size in (2 * middle, middle)]
    resolutions = [*coarse, replace(own, refinements=bare.degree - 1)]
    tolerances = np.maximum((LOOSE, LOOSE / 4, 0), bare.time.tolerance)
    first = 2 if own.given else 1 if goal.name == "recovered_area" else 0
    found: dict[Accuracy, _Meshed] = {}
    for k in reversed(range(first, 3)):
        try:
            common = CommonMesh.of(landscape, usable, resolutions[k])
        except ComputationError:
            if not found:
                raise
            continue
        if not found or 2 * len(common.unit) < found[min(found)].evaluator.triangles:
            one = Evaluator.of(landscape, usable, common, goal, resolutions[k].size, tolerances[k])
            found[Accuracy(k)] = _Meshed(common, replace(one, area_margin=_AREA_MARGINS[k]))
    return found


def _spillover(evaluator: Evaluator, cells: Array) -> Array:
    return evaluator(cells)[:, [evaluator.columns.index(name) for name in OUTCOMES]]


def sweep(
    method: Method,
    cells: Array,
    executor: Executor,
    store: Checkpoints | None = None,
    width: int = 2,
    chunk: int = _LANES_CHUNK,
    announce: bool = False,
) -> Array:
    """The `width` outcomes of every design by one method."""

    def receive(result: tuple[Array, list[str]]) -> Array:
        for error in result[1][:1]:
            note(f"A design failed, and not by blow-up. {error}")
        return result[0]

    store, label = store or Checkpoints(), "Simulating designs"
    rows = executor.resumed(
        _evaluate,
        (method, width),
        cells,
        store,
        label,
        chunk=chunk,
        receive=receive,
        announce=announce,
    )
    return rows.reshape(len(cells), width)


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


def goal_outcomes(names: Names) -> tuple[str, ...]:
    """The outcomes that can be goals, in the order in which checkpoints hold them."""
    return names.total, AREA, names.outside


def _on_own_meshes(landscape: Landscape, goal: Goal, cells: Array) -> Array:
    if goal.whole_model:
        return np.array([on_own_mesh(landscape, row, goal)["values"] for row in cells.tolist()])
    return np.array([outcome_of(stage_two(landscape, row)) for row in cells.tolist()])


def on_own_mesh(landscape: Landscape, cells: Sequence[int], goal: Goal) -> dict[str, Array]:
    """One design under the whole model, by marching, as the arrays of a checkpoint.

    `values` and `errors` follow `goal_outcomes`, `measures` follows `Names.measures`, and
    `outcome_errors` follows `Names.outcomes`. The long run also has its kind of `state`, and
    whether the focal species `persists`. With `mesh.tolerance`, `refinement` has the nodes and the
    error that were reached.
    """
    names, problem = landscape.scenario.names, landscape.problem(landscape.design_layout(cells))

    def arrays(
        measures: Array, errors: dict[str, float], adapted: Adapted[Any]
    ) -> dict[str, Array]:
        goals, final = goal_outcomes(names), names.named(measures)
        refinement = {"refinement": np.array(adapted.passes[-1][:2])} if adapted.estimate else {}
        return refinement | {
            "values": np.array([final[name] for name in goals]),
            "errors": np.array([errors[name] for name in goals]),
            "measures": measures,
            "outcome_errors": np.array([errors[name] for name in names.outcomes]),
        }

    target = target_of(landscape.scenario, goal)
    if goal.time is None:
        found = (adapted := adapted_long_run(problem, target, marched=True)).found
        means, failed = found.settled.means, found.settled.failure
        fate = {"state": np.array(found.settled.kind), "persists": np.array(found.persists[0])}
        if last := adapted.estimate:
            changes, drifts = names.named(last.better - means), names.named(found.settled.errors)
            errors = {k: 2 * abs(x) + drifts[k] for k, x in changes.items()}
        else:
            errors = names.named(means) if failed else numerical_errors(found)
        return arrays(means, errors, adapted) | fate
    # Twice each change bounds the error of `simulate` at any order of convergence from 1 up.
    problem = problem.retimed(end=goal.time, save_every=goal.time - problem.time.start)
    problem = (in_time := adapted_run(problem, target)).problem
    plain, *runs = (
        _last_measures(one, names) for one in (problem, tighter(problem), refined(problem))
    )
    tight, fine = (names.named(measures - plain) for measures in runs)
    return arrays(
        plain, {name: 2 * (abs(tight[name]) + abs(fine[name])) for name in tight}, in_time
    )


def _last_measures(problem: Problem, names: Names) -> Array:
    solution = solve_fem(problem)
    known = () if solution.failure else solution.timeseries
    return np.array([solution.final(name) if name in known else np.nan for name in names.measures])


def tighter(problem: Problem) -> Problem:
    return problem.retimed(tolerance=problem.time.tolerance / 10, stepper="adaptive", step=None)
