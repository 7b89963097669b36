"""The `release` command."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from fem_reserves.analysis.release.chance import SURE, Sample, Sampled, curve, number_for
from fem_reserves.analysis.release.least import Question
from fem_reserves.analysis.release.ranking import Ranking, at_site, ranked, solved_in_full
from fem_reserves.commands.cautions import warn_of_late_reserves
from fem_reserves.commands.design.command import check_workers
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.release.findings import findings_of
from fem_reserves.commands.risk import weather_of
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import design_sentence
from fem_reserves.design.budget.search import Deadline, OutOfTime
from fem_reserves.design.finalists import goal_value
from fem_reserves.design.goals import Goal
from fem_reserves.output.results import ReleaseResult
from fem_reserves.output.summaries import ReleaseSummary
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array, Table, select, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError, Interrupted
from fem_reserves.runtime.executor import Executor, Task
from fem_reserves.runtime.feedback import tell_answer, without_notes
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.sampling import samples_of
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.adaptivity.transient import adapted_run

_RADII, _PARTS = (0.5, 0.7, 1.4, 2.0), (1, 2, 3, 4)
"""That are tried at the best site: factors on the radius, and numbers of equal parts."""
_ROUGH = 0.03
"""The accuracy of those."""
_VALUED, _ROUGH_WORK = 100, limits.WORK / 40
"""So many of the best sites get a value. One that was only estimated gets that much work for it."""


def plan_release(
    scenario: Source = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> ReleaseResult:
    """The fewest animals that succeed at each site of `[release]`, best first.

    The reserves are those that `simulate` would have. Sites and samples use `workers` threads or
    the Dask `scheduler`, neither of which changes a number. With `out` they resume.
    """
    check_workers(workers, scheduler)
    with Executor.of(workers, scheduler) as executor:
        return execute(
            "release", scenario, {}, out, force, lambda s, work: _Job(s, executor, work.store).run()
        )


def _valued(goal: Goal, job: tuple[Problem, float | None]) -> Array:
    with without_notes():
        return np.array(goal_value(job[0], goal, job[1]))


class _Job:
    """Its stages fill in the `columns` of sites.csv, the other `tables` and the `details`."""

    def __init__(self, landscape: Landscape, executor: Executor, store: Checkpoints) -> None:
        self._landscape, self._executor, self._store = landscape, executor, store
        self._scenario, self._release = landscape.scenario, landscape.sites.release
        self._rules, self._deadline = self._scenario.release, Deadline()
        self._layout, self._cells = chosen_layout(landscape)
        self._problem = landscape.problem(self._layout)
        self._ranking: Ranking | None = None
        self._columns: Table = {}
        self._tables: dict[str, Table] = {}
        self._details: dict[str, Any] = {"unaided": False}

    def run(self) -> ReleaseResult:
        self._check()
        deadline, count = (
            Deadline.after(self._scenario.search.time_limit),
            len(self._release.points),
        )
        posed = self._landscape.with_pulses(self._problem, [])
        self._question = Question.of(posed, self._landscape.basemap.raw, self._rules.target)

        def heard(ranking: Ranking) -> None:
            self._ranking, self._deadline = ranking, deadline

        try:
            if self._succeeds_unaided():
                self._details["unaided"] = True
                heard(Ranking(np.zeros((count, 2)), np.zeros(count)))
            else:
                heard(ranked(self._question, self._release, self._executor, self._store, heard))
            tell_answer(self._result().summary["findings"][:1])
            for stage in (self._add_variants, self._add_values, self._add_chances):
                stage()
        except OutOfTime:
            self._details["interrupted"] = True
        except KeyboardInterrupt:
            if self._ranking is None:
                raise
            self._details["interrupted"] = True
            raise Interrupted(self._result()) from None
        return self._result()

    def _check(self) -> None:
        time, model = self._scenario.time, self._problem.model
        warn_of_late_reserves(self._problem)
        if self._rules.target is None and not model.has_long_run:
            assert model.course is not None
            raise InputError(
                f"Whether the species persists cannot be told, since {model.course.without_end} "
                "goes on changing the model for ever. Set release.target, or else time.period."
            )
        if self._rules.target is not None and self._release.times[-1] > time.start + time.duration:
            raise InputError("release.times has a year after time.end, when the target is counted.")

    def _each(
        self, label: str, task: Task, shared: Any, items: Sequence[Any], **more: Any
    ) -> Array:
        def receive(row: Any) -> Any:
            if not self._deadline.allows_step():
                raise OutOfTime
            return row

        store = self._store.within("-".join(label.lower().split()))
        return self._executor.resumed(task, shared, items, store, label, receive=receive, **more)

    def _succeeds_unaided(self) -> bool:
        problem, species, target = self._problem, self._release.species, self._rules.target
        if not self._question.is_present(species):
            return False
        if (saved := self._store.load("unaided")) is None:
            if target is None:
                found = adapted_long_run(problem, None, marched=True).found.persists[species]
            else:
                last = adapted_run(problem.retimed(save_every=problem.time.duration), None).found
                found = problem.names.totals_of(last.judged(problem.names)[-1])[species] >= target
            self._store.save("unaided", saved := {"succeeds": np.array(found)})
        return bool(saved["succeeds"])

    @property
    def _best(self) -> tuple[int, float]:
        """The site, and its number."""
        assert self._ranking is not None
        return (site := self._ranking.best), float(self._ranking.solved[site, 0])

    def _add_variants(self) -> None:
        """How the best site's number depends on the radius, and on splitting the release."""
        assert self._ranking is not None
        (site, least), time = self._best, self._scenario.time
        if not least:
            return
        own = at_site(self._release, site)
        gap = own.times[1] - own.times[0] if own.times[1:] else self._problem.model.period or 1.0
        splits = [tuple(own.times[0] + gap * k for k in range(count)) for count in _PARTS]
        others = [own._replace(radius=float(f"{factor * own.radius:.3g}")) for factor in _RADII]
        others += [
            own._replace(times=times)
            for times in splits
            if len(times) != len(own.times) and times[-1] <= time.end
        ]
        jobs = [(one, _ROUGH, least) for one in others]
        found = self._each("Varying the release", solved_in_full, self._question, jobs)
        rows = [
            {"radius": one.radius, "parts": len(one.times)} | _least(*numbers)
            for one, numbers in zip(
                [own, *others], [self._ranking.solved[site], *found], strict=True
            )
        ]
        rows.sort(key=lambda row: (row["parts"], row["radius"]))
        self._tables["variants"] = table_from_rows(rows)
        self._details["interval"] = gap

    def _add_values(self) -> None:
        assert self._ranking is not None
        if (animals := self._rules.animals) is None:
            return
        sites, is_solved = self._ranking.order[:_VALUED], self._ranking.is_solved
        in_full = is_solved & (is_solved.sum() <= _VALUED / 2)

        def job(site: int) -> tuple[Problem, float | None]:
            pulses = self._release.pulses([site], animals)
            work = None if in_full[site] else _ROUGH_WORK
            return self._landscape.with_pulses(self._problem, pulses), work

        goal, values = Goal.of(self._scenario), np.full((len(is_solved), 2), np.nan)
        values[sites] = self._each("Valuing the sites", _valued, goal, sites.tolist(), prepare=job)
        self._columns |= {"value": values[:, 0], "value_error": values[:, 1]}
        self._details["goal"] = goal.name

    def _add_chances(self) -> None:
        assert self._ranking is not None
        scenario, ranking, animals = self._scenario, self._ranking, self._rules.animals
        rules, best = scenario.disturbance, self._best[0]
        overrides = samples_of(scenario).overrides if scenario.is_uncertain else [{}]
        weather = weather_of(self._landscape) if rules.is_random or rules.degradation else None
        if not (scenario.is_uncertain or weather):
            return
        samples = range(max(len(overrides), rules.runs * rules.is_random))

        def sample(k: int) -> Sample:
            own = self._landscape.varied(overrides[k % len(overrides)])
            return Sample(own.with_pulses(own.problem(self._layout), []).model, k)

        def sampled(site: int) -> Sampled:
            release, least = at_site(self._release, site), float(ranking.solved[site, 0])
            problem = self._question.least(release, _ROUGH, least).problem
            return Sampled.of(problem, release, self._rules.target, weather, least)

        leasts = self._each("Sampling", Sampled.least, sampled(best), samples, prepare=sample)
        self._tables["chance"] = curve(leasts)
        self._tables["samples"] = table_from_rows(
            [overrides[k % len(overrides)] | _least(x, 0.0) for k, x in enumerate(leasts)]
        )
        del self._tables["samples"]["least_error"]
        self._details["for_90"] = dict(
            zip(("value", "low", "high"), number_for(SURE, leasts), strict=True)
        )
        if animals is None:
            return
        self._columns["chance"] = chances = np.full(len(ranking.solved), np.nan)
        chances[best] = (leasts <= animals).mean()
        solved = ranking.order[ranking.is_solved[ranking.order]][: _VALUED // 4]
        for site in solved[solved != best].tolist():
            label, own = f"Sampling site {self._landscape.sites.ids[site]}", sampled(site)
            hits = self._each(
                label, Sampled.succeeds, own, samples, prepare=lambda k: (sample(k), animals)
            )
            chances[site] = hits.mean()

    def _result(self) -> ReleaseResult:
        assert self._ranking is not None
        ranking, sites = self._ranking, self._landscape.sites
        table = {"site": sites.ids, "x": sites.given[:, 0], "y": sites.given[:, 1]}
        table |= _least(*ranking.numbers.T) | self._columns | {"solved": ranking.is_solved}
        order = ranking.order
        if "value" in table:  # It decides among equals.
            order = order[np.lexsort([-table["value"][order], ranking.numbers[order, 0]])]
        summary: ReleaseSummary = {
            "findings": [],
            "cells": self._cells,
            "unaided": self._details["unaided"],
            **placement(self._landscape),
        }
        summary.update(self._details)  # type: ignore[typeddict-item]
        if accuracy := ranking.accuracy:
            summary["estimates"] = accuracy._asdict()
        shapes = {"habitat": self._layout.habitat, "existing": self._layout.protected}
        arrays = {name: np.frombuffer(shape.wkb, np.uint8) for name, shape in shapes.items()}
        arrays["sites"] = sites.release.points[order]
        tables = {"sites": select(table, order)} | self._tables
        result = ReleaseResult(self._scenario, summary, tables, arrays)
        result.summary["findings"] = findings_of(
            result, design_sentence(self._problem, self._cells)
        )
        return result


def _least(value: Any, error: Any) -> dict[str, Any]:
    """Both are empty where no number succeeds."""
    return {
        name: np.where(value < inf, x, np.nan)[()]
        for name, x in (("least", value), ("least_error", error))
    }
