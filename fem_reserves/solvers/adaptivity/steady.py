"""The long run on a mesh that suits it, with its error bars."""

from contextlib import suppress
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from fem_reserves.geometry.refining import on_quarters
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import quiet, waiting
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.indicators import Bends
from fem_reserves.solvers.adaptivity.loop import (
    Accuracy,
    Adapted,
    adapt,
    is_adaptive,
    measured_against,
)
from fem_reserves.solvers.adaptivity.trial import Trial, lags, work_of
from fem_reserves.solvers.fem.spectrum import stability
from fem_reserves.solvers.leaks import warn_of_leaks
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import STEPS
from fem_reserves.solvers.longrun.solve import BRIEF, LongRun, MeshedProblem, has_rival, long_run_on
from fem_reserves.solvers.longrun.states import Settled
from fem_reserves.solvers.solution import Stopped

STABLE = "stable"
"""The verdict on the state, beside those on each species' fate."""
_CHECKING = 0.15
"""The part of the work for a march that has only to show that it goes the way of a coarser one."""
_UNSETTLED = 0.25
"""The part of a full habitat that is at stake if the meshes differ on whether anything settles."""
_SETTING_OUT = 100
"""In the shortest times of the model."""
_DIRECT = 40
"""The factorisations that a direct solve and its eigenvalues are worth."""


def adapted_long_run(
    problem: Problem,
    target: Target | None,
    store: Checkpoints | None = None,
    marched: bool = False,
    work: float | None = None,
) -> Adapted[LongRun]:
    """On the user's mesh it is `long_run`, with no error bars. `work` is that of `adapt`."""
    if not is_adaptive(problem, target):
        return Adapted(problem, long_run_on(MeshedProblem(problem), store, marched))
    with waiting("Refining the mesh"), quiet():
        found = adapt(problem, _LongRuns(store or Checkpoints(), marched), target, work)
    warn_of_leaks(found.problem)
    return found


def with_bars(adapted: Adapted[LongRun]) -> Adapted[LongRun]:
    """On the user's mesh too."""
    problem, found = adapted.problem, adapted.found
    if found.settled.failure or problem.resolution.adapted:
        return adapted
    if accuracy := accuracy_of_state(problem, found.settled.means, _work(found)):
        differences = _differences(found, accuracy.comparison.fine.found)
        accuracy = replace(accuracy, doubts=tuple(dict.fromkeys([*accuracy.doubts, *differences])))
    return replace(adapted, accuracy=accuracy)


def accuracy_of_state(problem: Problem, means: Array, work: float = 0.0) -> Accuracy | None:
    """Of the measures of its long run that another solve found, for so much `work`."""
    with waiting("Estimating the error"), quiet():
        return measured_against(means[None], work, problem, _LongRuns(Checkpoints(), False))


class _LongRuns:
    """A steady state is carried from mesh to mesh by Newton's method. The march is repeated only if
    there is no such state, or if it may have chosen among several."""

    widening = 8.0

    def __init__(self, store: Checkpoints, marched: bool) -> None:
        self._store, self._marched, self._solves = store, marched, 0

    def coarse(self, problem: Problem, before: Trial[LongRun] | None) -> Trial[LongRun]:
        posed, bends = MeshedProblem(problem), Bends()
        if before and _carries_over(before):
            near = posed.read_from(before.found.posed, before.state)
            if found := _continued(posed, near, before.found):
                return _trial(found, bends)
        posed.observers.append(lambda w: bends.add(posed.discrete, w))
        guess = posed.read_from(before.found.posed, before.state) if _is_a_guess(before) else None
        found = self._long_run(posed, self._marched or before is not None, guess)
        posed.observers.clear()
        return _trial(found, bends)

    def fine(
        self, problem: Problem, coarse: Trial[LongRun]
    ) -> tuple[Trial[LongRun], Trial[LongRun]]:
        posed = MeshedProblem(problem)
        guess = posed.discrete.from_corners(on_quarters(coarse.discrete.at_corners(coarse.state)))
        if _carries_over(coarse) and (found := _continued(posed, guess, coarse.found)):
            return coarse, _trial(found, None)
        if len(coarse.path) and 4 * coarse.work > _CHECKING * limits.WORK:
            path, work = _setting_out(posed)
            if not lags(coarse.path, path) and (found := _continued(posed, guess, coarse.found)):
                return coarse, replace(_trial(found, None), path=path, work=work + _work(found))
        found = self._long_run(posed, True, guess if _is_a_guess(coarse) else None)
        return coarse, _trial(found, None)

    def _long_run(self, posed: MeshedProblem, marched: bool, guess: Array | None) -> LongRun:
        self._solves += 1
        most = int(limits.WORK / work_of(posed.problem.model, posed.discrete.size, 3))
        steps = None if most > STEPS else max(most, BRIEF)
        return long_run_on(posed, self._store.within(f"mesh-{self._solves}"), marched, steps, guess)

    def doubts(self, coarse: Trial[LongRun], fine: Trial[LongRun]) -> dict[str, float]:
        doubts = _differences(coarse.found, fine.found)
        before, now = coarse.found.settled, fine.found.settled
        if all(one.eigenvalue is not None and not one.neutral for one in (before, now)) and not all(
            fine.found.persists[: fine.discrete.count]
        ):
            assert before.eigenvalue is not None and now.eigenvalue is not None
            # A species that has died out would grow at that rate.
            if (rate := 2 * now.eigenvalue.real - before.eigenvalue.real) > 0:
                part = min(2 * rate / fine.discrete.pace(fine.state), 1.0)
                species = zip(fine.problem.names.species, fine.found.persists, strict=False)
                doubts |= {name: part for name, lasts in species if not lasts}
        return doubts


def _differences(one: LongRun, other: LongRun) -> dict[str, float]:
    """The verdicts on which they differ, as `Method.doubts` gives them."""
    fates = zip(one.posed.problem.names.species, one.persists, other.persists, strict=False)
    doubts = {name: 0.0 for name, own, theirs in fates if own != theirs}
    return doubts if one.settled.kind == other.settled.kind else doubts | {STABLE: _UNSETTLED}


def _is_isolated(settled: Settled) -> bool:
    return settled.kind == "steady" and not settled.neutral


def _is_a_guess(trial: Trial[LongRun] | None) -> TypeGuard[Trial[LongRun]]:
    """Whether it has a periodic state that the way there cannot have chosen among several."""
    if trial is None or trial.found.settled.mean is None or trial.found.settled.neutral:
        return False
    return not trial.discrete.viability.is_bistable.any()


def _carries_over(trial: Trial[LongRun]) -> bool:
    return _is_isolated(trial.found.settled) and not len(trial.path)


def _continued(posed: MeshedProblem, guess: Array, before: LongRun) -> LongRun | None:
    """None if only a march can tell. A species that died out on a coarser mesh may live on this."""
    discrete, settled = posed.discrete, before.settled
    assert settled.eigenvalue is not None
    if (w := discrete.polished(guess, 1e-7)) is None:
        return None
    if ((discrete.largest(w) > 0) != (discrete.largest(guess) > 0)).any():
        return None
    leading, ripple = stability(discrete, w, abs(settled.eigenvalue))
    if leading.real >= 0:
        return None
    settled = replace(
        settled, state=w, means=discrete.measure(w), eigenvalue=leading, ripple=ripple
    )
    return replace(before, posed=posed, settled=settled)


def _work(found: LongRun) -> float:
    """A march tries a direct solve each time that its time doubles."""
    discrete, march, model = found.posed.discrete, found.march, found.posed.problem.model
    if march.discrete is not discrete:
        return work_of(model, discrete.size, _DIRECT)
    return work_of(model, discrete.size, 5 * _DIRECT + march.factorisations, len(march.record))


def _path(march: March) -> Array:
    return np.column_stack([march.record[:, 0], march.totals[:, : march.discrete.count]])


def _setting_out(posed: MeshedProblem) -> tuple[Array, float]:
    """The beginning of a march, and its work. That is when it would linger beside a threshold."""
    march, work = posed.march(), 0.0
    with suppress(Stopped):
        while work < _CHECKING * limits.WORK and march.time * march.pace < _SETTING_OUT:
            march.advance(np.inf)
            work = work_of(
                posed.problem.model, posed.discrete.size, march.factorisations, len(march.record)
            )
    return _path(march), work


def _trial(found: LongRun, bends: Bends | None) -> Trial[LongRun]:
    """The `bends` have seen any march. It counts only where it decides the outcome."""
    discrete, settled, march = found.posed.discrete, found.settled, found.march
    path, work = np.zeros((0, 1 + discrete.count)), _work(found)
    choice = (
        march.discrete is discrete
        and _is_isolated(settled)
        and discrete.viability.is_bistable.any()
    )
    if choice and has_rival(discrete, settled):
        path = _path(march)
    shape = np.zeros(0)
    if settled.failure:
        path, shape = _path(march), bends.mean() if bends and bends.count else shape
    if bends is not None and not settled.failure:
        (last := Bends()).add(discrete, settled.state)
        shape = last.mean()
        if bends.count and (len(path) or not _is_isolated(settled) or not shape.any()):
            shape = (shape + bends.mean()) / 2
    return Trial(
        found.posed.problem,
        found,
        discrete,
        settled.state,
        settled.means[None],
        settled.errors[None],
        path,
        shape,
        work,
        failed=bool(settled.failure),
        averaged=settled.kind != "steady",
    )
