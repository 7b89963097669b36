"""The sites in order of the animals that they need: the leaders in full, and the rest estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.release.estimates import to_reach_target, to_take_hold
from fem_reserves.analysis.release.least import Question
from fem_reserves.design.selection import rank_correlation, spread_rows
from fem_reserves.model.release import Release
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import waiting
from fem_reserves.solvers.adaptivity.estimate import PROMISE

ALL_IN_FULL = 16
"""Up to so many sites, none is estimated."""
_LEADERS, _CHECKED, _ROUNDS = 4, 8, 3
_TOGETHER = 256


class EstimateErrors(NamedTuple):
    """Against the `sample` of sites that were solved in full. The estimates are multiplied by the
    `factor`, and the errors are parts of the true numbers after that. Of so many as are
    `misjudged`, one method says that no number or any will do, and the other does not."""

    sample: int
    factor: float
    median_error: float
    largest_error: float
    rank_correlation: float
    misjudged: int


@dataclass(frozen=True, eq=False)
class Ranking:
    """`solved` has each site's number and its error, or NaN. So do the `estimates`."""

    solved: Array
    estimates: Array

    @property
    def is_solved(self) -> Array:
        return np.asarray(~np.isnan(self.solved[:, 0]))

    @property
    def accuracy(self) -> EstimateErrors | None:
        if self.is_solved.all() or not self.is_solved.any():
            return None
        real, rough = self.solved[self.is_solved, 0], self.estimates[self.is_solved]
        both = (np.minimum(real, rough) > 0) & (np.maximum(real, rough) < inf)
        ratios = real[both] / rough[both] if both.any() else np.full(1, np.nan)
        factor = float(np.nan_to_num(np.median(ratios), nan=1.0))
        errors, agreement = abs(factor / ratios - 1), rank_correlation(rough[both], real[both])
        misjudged = int((~both & (real != rough)).sum())
        median, largest = float(np.median(errors)), float(errors.max())
        return EstimateErrors(len(real), factor, median, largest, agreement, misjudged)

    @property
    def numbers(self) -> Array:
        """Each site's number and its error, by either method."""
        accuracy = self.accuracy
        rough = self.estimates * (accuracy.factor if accuracy else 1.0)
        with np.errstate(invalid="ignore"):
            errors = rough * (accuracy.largest_error if accuracy else np.nan)
        return np.where(self.is_solved[:, None], self.solved, np.column_stack([rough, errors]))

    @property
    def order(self) -> Array:
        return np.lexsort([~self.is_solved, self.numbers[:, 0]])

    @property
    def best(self) -> int:
        """Of those that were solved."""
        return int(self.order[self.is_solved[self.order]][0])


def at_site(release: Release, site: int) -> Release:
    return release._replace(points=release.points[[site]])


def solved_in_full(question: Question, job: tuple[Release, float, float]) -> Array:
    """A job has the arguments of `Question.least`."""
    return np.array(question.least(*job)[:2])


def _estimated(shared: tuple[Question, Release], sites: Array) -> Array:
    question, release = shared
    return to_take_hold(question, release._replace(points=release.points[sites]))


def ranked(
    question: Question,
    release: Release,
    executor: Executor,
    store: Checkpoints,
    heard: Callable[[Ranking], None],
) -> Ranking:
    """`heard` is told of the ranking so far, after each batch of sites but the last."""
    count = len(release.points)
    found = Ranking(np.full((count, 2), np.nan), np.full(count, np.nan))

    def solve(sites: Array, name: str, label: str) -> None:
        guesses = np.nan_to_num(found.numbers[:, 0], nan=inf, posinf=inf)
        jobs = [(at_site(release, k), PROMISE, guesses[k]) for k in sites]
        found.solved[sites] = executor.resumed(
            solved_in_full, question, jobs, store.within(name), label
        )

    if count <= ALL_IN_FULL:
        solve(np.arange(count), "all", "Solving the sites")
        return found
    if question.target is None or question.has_threshold(release.species):
        own, every = store.within("estimates"), np.arange(count)
        found.estimates[:] = executor.resumed(
            _estimated, (question, release), every, own, "Estimating every site", chunk=_TOGETHER
        )
    else:
        with waiting("Estimating every site"):
            found.estimates[:] = to_reach_target(question, release)
    solve(found.order[:_LEADERS], "leaders", "Solving the leaders")
    heard(found)
    rest = found.order[~found.is_solved[found.order]]
    likely = max(int((found.estimates[rest] < inf).sum()), 1)
    checked = np.union1d(spread_rows(likely, _CHECKED - 2), spread_rows(len(rest), 3))
    solve(rest[checked], "checked", "Checking the estimates")
    for k in range(_ROUNDS):
        leaders, bar = found.order[:_LEADERS], np.subtract(*found.solved[found.best])
        rivals = leaders[~found.is_solved[leaders]]
        if not len(rivals) or not found.numbers[rivals[0], 0] < bar:
            break
        heard(found)
        solve(rivals, f"rivals-{k}", "Solving further leaders")
    return found
