"""Each sample's own best design, and the value of every such design in every sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.appraiser import Appraiser
from fem_reserves.design.budget.effort import Effort
from fem_reserves.design.budget.planner import Planner
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.budget.search import Search, Tools
from fem_reserves.design.goals import Goal
from fem_reserves.errors import ComputationError
from fem_reserves.executor import Executor
from fem_reserves.feedback import progress
from fem_reserves.scenario.sampling import Samples

_LEADERS = 2
"""Of each sample, that become candidates."""
_CONTENDERS = 4
"""By each criterion, that are solved in every sample on the scenario's mesh."""
_BATCH = 8


@dataclass(frozen=True, eq=False)
class Payoffs:
    """`values` is (candidates, samples). Those that are `refined` are on the scenario's mesh. The
    others are from the search's, shifted by the sample's mean difference between the two.
    `mesh_error` is the largest difference that such a shift left among the refined."""

    candidates: Array
    values: Array
    refined: Array
    mesh_error: float


def _leaders(shared: tuple[Proposer, list[Array], int], job: tuple[Appraiser, Array]) -> Array:
    """Marks on the free units, and then whether the direct solve may be trusted."""
    (proposer, given, seed), (appraiser, room) = shared, job
    while True:
        whole = Effort.of(appraiser.work, 10)
        effort = whole._replace(rounds=max(2, whole.rounds // 10), patience=2)
        search = Search(Tools(appraiser, proposer), Executor(1), seed, Checkpoints())
        with progress("", effort.steps) as bar:
            search.begin(room, given, effort, bar)
            search.improve(effort, bar)
        if not search.lanes or appraiser.confirms(search.best.state):
            found = [picked for picked, _ in search.leaders(_LEADERS)]
            return np.append(np.resize(found, (_LEADERS, len(room))), appraiser.direct)
        appraiser = replace(appraiser, direct=False)


def _values(shared: tuple[Proposer, Array], job: tuple[Appraiser, Array]) -> Array:
    (proposer, candidates), (appraiser, wanted) = shared, job
    values = np.full(len(candidates), np.nan)
    for k in np.flatnonzero(wanted):
        values[k] = appraiser.solve(proposer.whole(candidates[k])).value
    return values


class Sampler:
    def __init__(self, planner: Planner, samples: Samples) -> None:
        self._planner, self._samples = planner, samples
        self._direct = np.ones(len(samples.overrides), dtype=bool)

    def _appraiser(self, sample: int, fine: bool) -> Appraiser:
        planner = self._planner
        landscape = planner.landscape.varied(self._samples.overrides[sample])
        mesh = planner.fine_mesh if fine else planner.mesh
        found = Appraiser.of(landscape, Goal.named(planner.goal.name, landscape.scenario), mesh)
        return replace(found, direct=found.direct and bool(self._direct[sample]))

    def _each(self, name: str, task: Any, shared: Any, job: Any) -> Array:
        """A few samples at a time, since each holds a mesh's coefficients."""
        count, executor, found = len(self._direct), self._planner.executor, []
        store = self._planner.store.within(f"samples-{self._planner.goal.name}-{name.split()[0]}")
        with progress(name, count) as bar:
            for first in range(0, count, _BATCH):
                if (saved := store.load(f"from-{first}")) is None:
                    jobs = [job(k) for k in range(first, min(first + _BATCH, count))]
                    store.save(
                        f"from-{first}",
                        saved := {"rows": np.array(executor.all(task, shared, jobs))},
                    )
                found.append(saved["rows"])
                bar.update(len(saved["rows"]))
        return np.concatenate(found)

    def payoffs(self, known: list[Array]) -> Payoffs:
        """The first candidate is the first of the `known` designs, which mark the free units."""
        planner, proposer = self._planner, self._planner.proposer

        def searching(k: int) -> tuple[Appraiser, Array]:
            appraiser = self._appraiser(k, fine=False)
            return appraiser, (appraiser.cutter.members @ appraiser.room)[proposer.free]

        shared = proposer, known, planner.landscape.scenario.search.seed
        rows = self._each("Seeking each sample's leaders", _leaders, shared, searching)
        self._direct, leaders = rows[:, -1], rows[:, :-1].reshape(-1, len(proposer.free))
        pool = np.vstack([known, leaders])
        pool = pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]

        def solved(name: str, wanted: Array, fine: bool) -> Array:
            def job(k: int) -> tuple[Appraiser, Array]:
                return self._appraiser(k, fine), wanted[:, k]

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
        return Payoffs(pool, np.where(wanted, fine, shifted), wanted.min(axis=1), error)

    def _require(self, values: Array, wanted: Array) -> None:
        for k in np.flatnonzero((np.isnan(values) & wanted).any(axis=0))[:1]:
            where = ", ".join(f"{key} = {x:.4g}" for key, x in self._samples.overrides[k].items())
            raise ComputationError(f"A design's run fails with {where}. Narrow that range.")
