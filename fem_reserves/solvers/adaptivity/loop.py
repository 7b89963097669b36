"""Solve, estimate and refine, until every outcome is accurate enough."""

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.runtime import limits, memory
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import log
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import (
    LIKELY,
    PROMISE,
    Comparison,
    Target,
    aims_of,
    outcomes_of,
    promised,
    sizes_of,
)
from fem_reserves.solvers.adaptivity.grading import Grading
from fem_reserves.solvers.adaptivity.indicators import indicators
from fem_reserves.solvers.adaptivity.trial import Found, Method, Trial, lags
from fem_reserves.solvers.adaptivity.unresolved import held_fronts
from fem_reserves.solvers.outline_errors import outline_errors

_LARGE = 10_000
"""Nodes, from which a pass leaves much freed memory."""
_AIM, _LEAST_GAIN, _MOST_GAIN, _MOST_PASSES = 0.7, 1.7, 6.0, 30
_LEAST_GROWTH = 1.3
_LEAST_SHARE, _STEPS_SHARE = 0.5, 0.6
"""Of the promise: what is left to the mesh however large the other errors are, and the most for the
time steps."""
_REACH = 0.15
"""The part of the habitat's width that a held front is given to move in at first."""
_ON_THE_WAY = 0.2
"""The part of the work that may go into totals before the last time, a small area, or a failure."""
_LEAST_REFERENCE = 1e6
"""The work that may always go into the error bar of a mesh that the user chose."""


class Pass(NamedTuple):
    nodes: int
    error: float
    measures: Array


@dataclass(frozen=True, eq=False)
class Accuracy:
    """`bars` are absolute, as (times, outcomes). The part of them from the mesh and the steps is
    also given `relative` to the `sizes_of`, and so is that of the simplified `outlines`.

    `error` is the mesh's likely relative error, in the goal if there is a target and else in the
    worst outcome, and `indicators` share that among the triangles. `doubts` are the verdicts that
    are too near to tell. The `comparison` is of the last two meshes."""

    bars: Array
    relative: Array
    error: float
    indicators: Array
    doubts: tuple[str, ...]
    comparison: Comparison
    outlines: Array

    @property
    def final(self) -> dict[str, float]:
        trial = self.comparison.fine
        bars = dict(zip(trial.discrete.names.outcomes, self.bars[-1].tolist(), strict=True))
        values = trial.discrete.names.named(trial.measures[-1])
        return {name: bars[name] + 0 * value for name, value in values.items()}

    def upheld(self, errors: dict[str, float], values: dict[str, float]) -> dict[str, float]:
        """Error bars from elsewhere for the `values` that these are of. One gives way if the value
        is further from the tool's own than both their bars allow."""
        fine, own = self.comparison.fine, self.final
        gaps = {
            k: abs(values[k] - x)
            for k, x in fine.discrete.names.named(fine.measures[-1]).items()
            if k in values
        }
        return errors | {k: own[k] for k, gap in gaps.items() if 2 * gap > errors[k] + own[k]}

    def of(self, measures: Array) -> "Accuracy":
        """That of other values for the same problem. Their bars reach to the far ends of these."""
        comparison, names = self.comparison, self.comparison.fine.discrete.names
        gaps = outcomes_of(names, measures - comparison.fine.measures)
        bars, errors = self.bars + abs(gaps), abs(gaps - comparison.changes / 3) / comparison.sizes
        error = float((errors * promised(names, len(errors))).max())
        return replace(
            self, bars=bars, relative=self.relative + abs(gaps) / comparison.sizes, error=error
        )


@dataclass
class Adapted(Generic[Found]):
    """The last solution, and the `passes` that led to it. There is no `accuracy` if a run
    failed."""

    problem: Problem
    found: Found
    accuracy: Accuracy | None = None
    passes: list[Pass] = field(default_factory=list)


def on_mesh(problem: Problem, mesh: Mesh, refinements: int = 0) -> Problem:
    resolution = replace(problem.resolution, adapted=mesh, refinements=refinements)
    return replace(problem, resolution=resolution)


def on_first_mesh(problem: Problem, refinements: int = 0) -> Problem:
    """The user's, or else the one from which the tool would begin to refine."""
    if not problem.resolution.automatic:
        return problem
    return on_mesh(problem, Grading.first(problem).mesh, refinements)


def is_adaptive(problem: Problem, target: Target | None) -> bool:
    return target is not None or problem.resolution.automatic


def adapt(
    problem: Problem,
    method: Method[Found],
    target: Target | None = None,
    work: float | None = None,
    promise: float = PROMISE,
) -> Adapted[Found]:
    """Refine until the `promise` and any `target` are met, or one more pass would take it over so
    much `work`."""
    work = work or max(limits.WORK, target.work if target else 0.0)
    promise = max(promise, target.tolerance if target else 0.0)
    grading, coarse, before, spent = Grading.first(problem), None, None, 0.0
    problem = replace(problem, resolution=replace(problem.resolution, automatic=True))
    reach, passes, excesses = _REACH * problem.layout.habitat.area**0.5, list[Pass](), list[float]()

    def affordable(work: float, cost: float) -> float:
        """The nodes of a next mesh, if a pass on this one has that cost."""
        return min(limits.NODES / 4, len(grading.mesh.points) * (work - spent) / cost)

    left = _MOST_PASSES
    while True:
        left -= 1
        mixed = replace(problem, resolution=replace(problem.resolution, mixing=2.0))
        coarse = method.coarse(on_mesh(mixed, grading.mesh), coarse)
        spent += coarse.work
        held = np.zeros((0, 3)) if coarse.failed else held_fronts(coarse, reach)
        if (held > 1).any() and left:
            finer, reach = grading.shortened(held), method.widening * reach
            if len(finer.mesh.points) <= affordable(work, 4 * coarse.work):
                grading = finer
                continue
        if len(grading.mesh.points) > _LARGE:
            memory.release()
        coarse, fine = method.fine(on_mesh(problem, grading.mesh, 1), coarse)
        spent += fine.work
        if fine.failed or coarse.failed:
            if not left or _fail_alike(coarse, fine):
                return Adapted(fine.problem, fine.found)
            finer = grading.improved(coarse.bends.sum(axis=0), _MOST_GAIN)
            if len(finer.mesh.points) > affordable(_ON_THE_WAY * work, coarse.work + fine.work):
                return Adapted(fine.problem, fine.found)
            grading, coarse = finer, None
            continue
        comparison = Comparison.of(coarse, fine, grading.patches, before)
        doubts = _doubts(method, comparison, bool((held > 1).any()))
        # The outlines' error is the same on every mesh, unless the answer changes much.
        if not passes or excesses[-1] > _MOST_GAIN:
            outlines = outline_errors(coarse.problem, coarse.discrete, coarse.state)
            outlines = outcomes_of(problem.names, outlines) / sizes_of(coarse)[-1]
        accuracy, excess, errors = _judged(comparison, doubts, outlines, target, promise)
        passes.append(Pass(len(fine.problem.mesh.split.points), accuracy.error, fine.measures[-1]))
        log.debug("Mesh of %d nodes: %.2g times the allowed error.", passes[-1].nodes, excess)
        limit = work
        if (accuracy.relative[-1] <= np.maximum(promise, outlines)).all() and not doubts:
            limit = spent + target.work if target else _ON_THE_WAY * work
        most = affordable(limit, coarse.work + fine.work)
        tighter = (
            _tightened(problem, fine, promise) if most > 2 * len(grading.mesh.points) else problem
        )
        if (excess <= 1 and tighter is problem) or not left:
            return Adapted(fine.problem, fine.found, accuracy, passes)
        problem, excesses = tighter, [*excesses, excess][-3:]
        if excess > 1:
            if (better := _improved(grading, errors, excesses, most)) is None:
                return Adapted(fine.problem, fine.found, accuracy, passes)
            grading = replace(better, densities=fine.densities) if len(passes) == 1 else better
        before = fine.discrete.size, comparison.changes
        del fine, comparison, accuracy  # Their memory is needed for the next pass.


def _fail_alike(coarse: Trial, fine: Trial) -> bool:
    """A blow-up is a verdict too, which a coarse mesh may bring on early or put off."""
    if not (coarse.bends.any() and len(coarse.path) and len(fine.path)):
        return True
    times = coarse.path[-1, 0], fine.path[-1, 0]
    return coarse.failed and fine.failed and bool(np.isclose(*times, rtol=2 * PROMISE, atol=0))


def _doubts(method: Method[Found], comparison: Comparison, held: bool) -> dict[str, float]:
    coarse, fine = comparison.coarse, comparison.fine
    doubts = method.doubts(coarse, fine)
    if held or (fine.discrete.viability.is_bistable.any() and lags(coarse.path, fine.path)):
        doubts |= dict.fromkeys(fine.discrete.names.species, 1.0)
    return doubts


def _judged(
    comparison: Comparison,
    doubts: dict[str, float],
    outlines: Array,
    target: Target | None,
    promise: float,
) -> tuple[Accuracy, float, Array]:
    """The accuracy; how many times too large the mesh's error is; and where that arises, by the
    sides of the coarse mesh. The mesh need not err much less than the steps do, or the `outlines`,
    whose error is relative."""
    coarse, fine, sizes = comparison.coarse, comparison.fine, comparison.sizes
    names, held = fine.discrete.names, promised(fine.discrete.names, len(sizes))
    others = outcomes_of(names, fine.drifts)
    aims, fixed = promise * aims_of(fine), outlines / 2 * sizes
    allowed = np.max([aims - fixed - others, _LEAST_SHARE * aims, fixed, others], axis=0)
    excesses = held * comparison.mesh / allowed
    excess, bars = float(excesses.max()), comparison.mesh + others
    if excess > 1:  # How far to refine is judged without the caution of the bars.
        excess = max(float((held * comparison.settled / allowed).max()), 1.01)
    error = LIKELY * float((held * abs(comparison.changes) / sizes).max())
    slopes = comparison.slopes(excesses.max(axis=0) ** 2)
    if target:
        error = float(comparison.of_goal(target).max())
        last, own = fine.measures[-1], error / target.tolerance
        slopes += own**2 * abs(target.slopes(last)) / (target.size(last) or np.inf)
        excess = max(excess, own)
    if doubts:
        values, full = (outcomes_of(names, x) for x in (fine.measures, fine.when_full()))
        bars = np.maximum(bars, max(doubts.values()) * np.maximum(values, full - values))
        excess = max(excess, 2.5)
    errors = indicators(coarse.discrete, coarse.state, coarse.bends, slopes)
    errors = errors * max(error, 1e-9) / (errors.sum() or 1.0) + comparison.unseen[:, None] / 3
    shares = np.repeat(errors.sum(axis=1), 4) / (4 * errors.sum() or 1.0)
    whole, relative = bars + outlines * sizes, bars / sizes
    accuracy = Accuracy(whole, relative, error, error * shares, tuple(doubts), comparison, outlines)
    return accuracy, excess, errors


def _tightened(problem: Problem, trial: Trial, promise: float) -> Problem:
    """With shorter time steps, if theirs is too large a part of the error, and the user has not
    asked for longer ones than usual."""
    names, tolerance = problem.names, trial.problem.time.tolerance
    drifts = outcomes_of(names, trial.drifts[-1]) / sizes_of(trial)[-1]
    excess = drifts.max() / (_STEPS_SHARE * max(promise, PROMISE))
    if excess <= 1 or not 1e-6 < tolerance <= 1e-3 or len(trial.drifts) == 1:
        return problem
    return problem.retimed(tolerance=float(f"{tolerance / np.clip(1.5 * excess**1.5, 3, 30):.1g}"))


def _improved(
    grading: Grading, errors: Array, excesses: list[float], most_nodes: float
) -> Grading | None:
    """With the `errors` small enough, or as near as `most_nodes` allow. The `excesses` of the last
    three passes say how many times too large they were."""
    excess, nodes = excesses[-1], len(grading.mesh.points)
    if (len(excesses) == 3 and not excess < 0.7 * excesses[0]) or not errors.any():
        # The indicators have missed something, so the whole mesh shares the blame.
        areas = grading.mesh.areas[:, None]
        errors = errors / (errors.sum() or 1.0) + areas / areas.sum() / 3
    # A pass that adds few nodes costs as much as the last. And once a mesh is graded, its error
    # falls only as its nodes rise.
    slow = len(excesses) > 1 and excess > 1.5 * max(excesses[-2] / _MOST_GAIN, _AIM)
    growth = np.clip(excess * slow, _LEAST_GROWTH, 4)
    gain = min(max(excess / _AIM, _LEAST_GAIN), _MOST_GAIN)
    finer = grading.improved(errors, gain)
    while len(finer.mesh.points) < growth * nodes and gain < 2 * _MOST_GAIN:
        finer = grading.improved(errors, gain := 1.25 * gain)
    while len(finer.mesh.points) > most_nodes:
        if (gain := gain**0.85) < 1.3 or most_nodes < _LEAST_GROWTH * nodes:
            return None
        finer = grading.improved(errors, gain)
    return finer


def measured_against(
    measures: Array, work: float, problem: Problem, method: Method[Found]
) -> Accuracy | None:
    """The accuracy of a solve that the user chose, which gave these `measures` for so much `work`.
    It is compared with one that the tool chooses, which gets a fraction of that."""
    size = max(problem.resolution.size, np.sqrt(problem.layout.habitat.area) / 50)
    problem = replace(problem, resolution=Resolution(size, automatic=True), degree=1)
    work = min(max(work / 3, _LEAST_REFERENCE), limits.WORK)
    try:
        found = adapt(problem, method, None, work).accuracy
    except ComputationError:  # The user's own solve stands, with no bar.
        return None
    return found and replace(found.of(measures), indicators=np.zeros(0))
