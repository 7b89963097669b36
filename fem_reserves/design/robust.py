"""Each sample's own best design, and the value of every such design in every sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.budget.rounds import Tools
from fem_reserves.design.budget.search import Effort, Search
from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Measured
from fem_reserves.design.planner import Planner
from fem_reserves.design.solver import DesignSolver
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor, Task
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.sampling import Samples

_LEADERS = 2
"""Of each sample, that become candidates."""
_CONTENDERS = 4
"""By each criterion, that are solved in every sample on the scenario's mesh."""
_MOST_CORRECTION = 0.25
"""A larger relative error of that mesh, as near a threshold, would differ from sample to sample."""


@dataclass(frozen=True, eq=False)
class Payoffs:
    """`values` is (candidates, samples). Those that are `refined` are on the scenario's mesh. The
    others are from the search's, shifted by the sample's mean difference between the two.
    `mesh_error` is the largest difference that such a shift left among the refined. `baseline`
    has the value of what exists in each sample, on the scenario's mesh."""

    candidates: Array
    values: Array
    refined: Array
    mesh_error: float
    baseline: Array

    def scaled(self, of_baseline: float, of_gains: float) -> "Payoffs":
        """The order of the candidates in each sample stays as it is."""
        baseline = of_baseline * self.baseline
        values = baseline + of_gains * (self.values - self.baseline)
        return replace(self, values=values, baseline=baseline)


def _factor(shared: float, own: Measured, otherwise: float) -> float:
    """What turns a value on the shared mesh into the confirmed one, if that can be told."""
    known = max(abs(own.value - shared), 2 * own.error) < _MOST_CORRECTION * abs(own.value)
    return own.value / shared if known else otherwise


def _leaders(shared: tuple[Proposer, list[Array], int], solver: DesignSolver) -> Array:
    """Marks on the free units, and then whether the direct solve may be trusted."""
    proposer, given, seed = shared
    if solver.objective.goal.at_least or proposer.toll:
        solver = solver.relative_to(solver.solve(proposer.baseline), proposer.toll)
    whole = Effort.of(solver, 10)
    effort = whole.brief()._replace(starts=whole.starts, exact=proposer.seeks_least_cost)
    search = Search(Tools(solver, proposer), Executor(1), seed, Checkpoints())
    with progress("", effort.steps) as bar:
        search.begin(given, effort, bar)
        search.improve(effort, bar)
        direct = solver.direct is not None and (not search.chains or search.verify(effort))
    found = [one.picked for one in search.leaders(_LEADERS)]
    return np.append(np.resize(found, (_LEADERS, len(proposer.free))), direct)


def _values(shared: tuple[Proposer, Array], job: tuple[DesignSolver, Array]) -> Array:
    (proposer, candidates), (solver, wanted) = shared, job
    values = np.full(len(candidates), np.nan)
    for k in np.flatnonzero(wanted):
        values[k] = solver.solve(proposer.whole(candidates[k])).value
    return values


def _margins(shared: tuple[Proposer, Array], solver: DesignSolver) -> Array:
    """Each outcome of design.at_least as a multiple of what it must keep, as (candidates,
    outcomes). It is 0 for a run that fails."""
    proposer, candidates = shared
    objective = solver.relative_to(solver.solve(proposer.baseline), None).objective
    found = np.zeros((len(candidates), len(objective.goal.at_least)))
    for k, picked in enumerate(candidates):
        if (measures := solver.solve(proposer.whole(picked)).measures).size and objective.least:
            found[k] = objective.scores(measures)[1:] / np.maximum(objective.least, 1e-200)
    return np.nan_to_num(found)


def _baseline(proposer: Proposer, solver: DesignSolver) -> float:
    return solver.solve(proposer.baseline).value


class Sampler:
    def __init__(self, planner: Planner, samples: Samples) -> None:
        self._planner, self._samples = planner, samples
        self._direct = np.ones(len(samples.overrides), dtype=bool)

    def _solver(self, sample: int, fine: bool) -> DesignSolver:
        planner = self._planner
        landscape = planner.landscape.varied(self._samples.overrides[sample])
        mesh = planner.fine_mesh if fine else planner.mesh
        found = mesh.solver(landscape, Goal.named(planner.goal.name, landscape.scenario))
        return found if self._direct[sample] else found.marching()

    def _each(self, label: str, task: Task, shared: object, job: Callable[[int], object]) -> Array:
        """A row for each sample. Jobs are made as needed, since each holds a mesh's
        coefficients."""
        planner, samples = self._planner, range(len(self._direct))
        store = planner.store.within(f"samples-{planner.goal.key}-{label.split()[0]}")
        return planner.executor.resumed(task, shared, samples, store, label, prepare=job)

    def _pool(self, known: list[Array], must_keep: bool) -> Array:
        """The `known` designs, which mark the free units, and then each sample's leaders."""
        planner, proposer = self._planner, self._planner.proposer
        shared = proposer, known, planner.landscape.scenario.search.seed
        searching = partial(self._solver, fine=False)
        rows = self._each("Seeking each sample's leaders", _leaders, shared, searching)
        self._direct, leaders = rows[:, -1], rows[:, :-1].reshape(-1, len(proposer.free))
        pool = np.vstack([known, leaders[[not must_keep or planner.keeps(x) for x in leaders]]])
        return pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]

    def margins(self, known: list[Array], confirmed: Array, others: bool) -> tuple[Array, Array]:
        """The known designs and perhaps `others`, with their `_margins` in each sample. Those are
        corrected for the shared mesh by the first design's, which were `confirmed` on its own."""
        planner, pool = self._planner, self._pool(known, False) if others else np.array(known)
        shared, solver = (planner.proposer, pool), partial(self._solver, fine=False)
        found = self._each("Testing them in every sample", _margins, shared, solver)
        own = _margins((planner.proposer, pool[:1]), planner.solver)[0]
        factors = np.divide(confirmed, own, out=np.ones(len(own)), where=own > 0)
        return pool, factors * found.reshape(len(self._direct), len(pool), -1)

    def payoffs(self, known: list[Array]) -> Payoffs:
        """The first candidate is the first of the `known` designs."""
        proposer, pool = self._planner.proposer, self._pool(known, must_keep=True)

        def solved(name: str, wanted: Array, fine: bool) -> Array:
            def job(k: int) -> tuple[DesignSolver, Array]:
                return self._solver(k, fine), wanted[:, k]

            return self._each(name, _values, (proposer, pool), job).T

        wanted = np.ones((len(pool), len(self._direct)), dtype=bool)
        coarse = solved("Valuing them in every sample", wanted, fine=False)
        self._require(coarse, wanted)
        regret, wanted = coarse.max(axis=0) - coarse, ~wanted
        for loss in (regret.mean(axis=1), regret.max(axis=1)):
            wanted[np.argsort(loss, kind="stable")[:_CONTENDERS]] = True
        wanted[0] = True
        np.put_along_axis(
            wanted, np.argsort(regret, axis=0, kind="stable")[:_LEADERS], True, axis=0
        )
        fine = solved("Refining the contenders", wanted, fine=True)
        self._require(fine, wanted)
        shifted = coarse + np.nanmean(fine - coarse, axis=0)
        error = float(np.nanmax(abs(fine - shifted)))
        baseline = self._each(
            "Solving the baseline", _baseline, proposer, lambda k: self._solver(k, fine=True)
        )
        return Payoffs(pool, np.where(wanted, fine, shifted), wanted.min(axis=1), error, baseline)

    def corrected(self, payoffs: Payoffs, best: Measured, baseline: Measured) -> Payoffs:
        """For the error of the shared mesh. That shows at the scenario's own values, where the
        first candidate and the baseline were confirmed on meshes of their own. What is left of it
        counts in `mesh_error`."""
        planner, proposer = self._planner, self._planner.proposer
        solver = planner.fine_mesh.solver(planner.landscape, planner.goal)
        designs = proposer.baseline, proposer.whole(payoffs.candidates[0])
        low, high = (solver.solve(chosen).value for chosen in designs)
        if not np.isfinite([low, high, baseline.value, *payoffs.baseline]).all():
            return payoffs
        gain = Measured(best.value - baseline.value, best.error + baseline.error)
        of_baseline = _factor(low, baseline, 1.0)
        of_gains = _factor(high - low, gain, of_baseline)
        left = abs(of_baseline * low + of_gains * (high - low) - best.value)
        scaled = payoffs.scaled(of_baseline, of_gains)
        return replace(scaled, mesh_error=payoffs.mesh_error + left)

    def _require(self, values: Array, wanted: Array) -> None:
        if (failed := (np.isnan(values) & wanted).any(axis=0)).any():
            sample = self._samples.overrides[int(failed.argmax())]
            where = ", ".join(f"{key} = {x:.4g}" for key, x in sample.items())
            raise ComputationError(f"A design's run fails with {where}. Narrow that range.")
