"""The chance of falling below a floor, from many runs, with its sampling and numerical errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import log
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.grading import COARSEST
from fem_reserves.solvers.adaptivity.transient import roughly_suited
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.solve import coarsened, refined
from fem_reserves.solvers.risk.noise import Weather
from fem_reserves.solvers.risk.run import Runner
from fem_reserves.solvers.scales import length_scales
from fem_reserves.solvers.solution import Stopped

Z = 1.96
"""Intervals hold the truth 95 times in 100."""
_FEWEST_TRIANGLES = 900
_CHECKED = 8
_ATTEMPTS = 3
_MOST_NODES = 30_000


class Chance(NamedTuple):
    value: Array
    low: Array
    high: Array


def wilson(hits: Array) -> Chance:
    """The part of the rows that are true. Wilson's interval is sound near 0 and 1 too."""
    count, part = len(hits), hits.mean(axis=0)
    middle = (part + Z**2 / (2 * count)) / (1 + Z**2 / count)
    half = Z * np.sqrt(part * (1 - part) / count + (Z / (2 * count)) ** 2) / (1 + Z**2 / count)
    return Chance(part, np.clip(middle - half, 0, part), np.clip(middle + half, part, 1))


@dataclass(frozen=True, eq=False)
class Runs:
    """`total` and `least` are (runs, saves). `drift` is how far the logarithm of the least total
    may be off by the mesh and the step, near the floor."""

    times: Array
    total: Array
    least: Array
    floor: float
    random: bool
    mesh_size: float
    step: float
    drift: float

    @property
    def start(self) -> Array:
        """As (runs, 1): the total of which the floor is a part. That is the initial one, or else
        the number first released."""
        return self.least[:, :1]

    def fallen(self, shift: float = 0.0) -> Array:
        """A run that never has any animals is lost from its start."""
        return np.asarray(
            (self.least < self.floor * self.start * np.exp(shift)) | (self.start == 0)
        )

    @property
    def chance(self) -> Chance:
        found = wilson(self.fallen())
        return found if self.random else Chance(found.value, found.value, found.value)

    @property
    def numerical_errors(self) -> Array:
        """How far the chance moves if every run is off by the drift."""
        own, *others = (self.fallen(sign * self.drift).mean(axis=0) for sign in (0, 1, -1))
        return np.asarray(abs(np.array(others) - own).max(axis=0))

    @property
    def resolved(self) -> bool:
        """Whether the numerical error is within the sampling error, each at its largest."""
        chance = wilson(self.fallen())
        return (
            not self.random or self.numerical_errors.max() <= (chance.high - chance.low).max() / 2
        )


def _path(runner: Runner, run: int) -> Array:
    try:
        return np.array(runner.path(run))
    except Stopped as stopped:
        raise ComputationError(f"In run {run}: {stopped.later(runner.calendar[0])}") from None


def first_resolution(problems: list[Problem], weather: Weather) -> tuple[float, float]:
    """A mesh size that just follows the disturbances and, unless the mesh will be fitted to that,
    the model; and such a step."""
    rules, (problem, *_), lengths = weather.rules, problems, list[float]()
    if not (own := problem.resolution).automatic:
        lengths += [1.25 * x for one in problems for x in length_scales(one).values()]
    lengths.append(float(np.sqrt(2.3 * problem.layout.habitat.area / _FEWEST_TRIANGLES)))
    lengths += [rules.noise_length] if rules.noise and rules.noise_length else []
    if rules.catastrophe_rate and rules.catastrophe_radius:
        lengths.append(rules.catastrophe_radius / 2)
    size = own.size if own.given else max(min(lengths), own.size)
    discrete = DiscreteProblem.of(_on_mesh(problem, size))
    rates = [discrete.pace(discrete.initial), rules.degradation, rules.noise]
    rates.append(bool(rules.noise) / rules.noise_time)
    return size, problem.time.step or min(0.5 / max(rates), problem.time.duration / 20)


def _on_mesh(problem: Problem, size: float) -> Problem:
    return coarsened(problem, size) if size > problem.resolution.size else problem


def _meshes(problem: Problem, size: float) -> Iterator[tuple[float, Problem]]:
    """Ever finer ones, with their sizes. The tool's own begin with one that suits the run without
    disturbances. Those of a mesh.size end with that."""
    own = problem.resolution
    if not own.automatic:
        for k in range(_ATTEMPTS):
            yield max(size / 2**k, own.size), _on_mesh(problem, size / 2**k)
            if k and size / 2**k <= own.size:
                break
        return
    posed = roughly_suited(replace(problem, resolution=replace(own, size=size / COARSEST)))
    for k in range(_ATTEMPTS):
        yield size / 2**k, posed
        if len((posed := refined(posed)).mesh.points) > _MOST_NODES:
            break


def runs_of(
    problem: Problem,
    weather: Weather,
    first: tuple[float, float],
    executor: Executor,
    store: Checkpoints,
) -> Runs:
    """With the mesh and the step halved until their error is within the sampling error, twice at
    most."""
    rules = weather.rules
    count = rules.runs if rules.is_random else 1
    for attempt, (size, posed) in enumerate(_meshes(problem, first[0])):
        if attempt:
            log.info(
                "The mesh or the step errs more than the sampling does, so the runs are repeated "
                "more finely, which takes several times as long. For a first look, lower "
                "disturbance.runs."
            )
        step, own = first[1] / 2**attempt, store.within(f"attempt-{attempt}")
        runner = Runner.of(posed, weather, step)
        paths = executor.resumed(_path, runner, range(count), own.within("runs"), "Runs")
        total, least = paths.swapaxes(0, 1)
        found = Runs(runner.calendar, total, least, rules.floor, rules.is_random, size, step, 0.0)
        # Those that come nearest to the floor decide the chance.
        margins = abs(
            np.log(found.least[:, -1] / (rules.floor * found.start[:, 0] + 1e-300) + 1e-300)
        )
        checked = np.argsort(margins, kind="stable")[: _CHECKED // 2]
        checked = np.union1d(checked, np.arange(min(count, _CHECKED // 2)))
        finer = Runner.of(refined(posed), weather, step / 2)
        again = executor.resumed(
            _path, finer, checked.tolist(), own.within("finer"), "Measuring their error"
        )
        found = replace(found, drift=_drift(found, checked, again[:, 1]))
        if found.resolved:
            break
    copies = rules.runs // count
    return replace(found, total=found.total.repeat(copies, 0), least=found.least.repeat(copies, 0))


def _drift(found: Runs, checked: Array, finer: Array) -> float:
    """Twice the mean change bounds the error at any order from 1 up. It is taken where each run is
    nearest to the floor, since that is where it counts."""
    start = found.start[checked] + 1e-300
    own, other = (
        np.log(np.maximum(x / start, found.floor / 100)) for x in (found.least[checked], finer)
    )
    nearest = abs(own - np.log(found.floor)).argmin(axis=1)
    changes = (other - own)[np.arange(len(checked)), nearest]
    return float(2 * abs(changes.mean()) + changes.std() / np.sqrt(len(changes)))
