"""Two ways to get the outcomes of designs: in vector lanes, or each by the general solver.

An engine maps rows of units to rows of (prey_outside, recovered_area), with NaN for a failure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.design.sweep import kernels
from fem_reserves.design.sweep.broken import SharedMesh
from fem_reserves.errors import ComputationError
from fem_reserves.feedback import note, quiet
from fem_reserves.model.fence import Fence
from fem_reserves.model.growth import per_capita, slope
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.setting import Setting
from fem_reserves.solvers.compiled import WIDTH
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.sparse.lu import aligned

OUTCOMES = ("prey_outside", "recovered_area")
Engine = Callable[[Array], Array]
STEP_ERROR = (0.0015, 0.002)
"""The time error that a sweep allows: relative in the prey, and as a part of the habitat."""
_MOST_STAGES = 100_000
"""Past this many for one design, the implicit solver is the faster."""


def stage_two(setting: Setting, cells: Sequence[int], predators: bool = False) -> Problem:
    """The problem whose last totals are a design's outcome."""
    problem, horizon = setting.problem(setting.layout(cells)), setting.scenario.design.horizon
    problem = problem.retimed(end=horizon, save_every=horizon)
    return problem if predators else replace(problem, species=problem.species[:1])


def outcome_of(problem: Problem) -> Array:
    try:
        with quiet():
            solution = solve_fem(problem)
    except ComputationError:
        return np.full(2, np.nan)
    return np.array([np.nan if solution.failure else solution.final(name) for name in OUTCOMES])


@dataclass(frozen=True, eq=False)
class OneByOne:
    setting: Setting
    fences: dict[int, Fence]

    def __call__(self, cells: Array) -> Array:
        outcomes = []
        for row in cells.tolist():
            problem = stage_two(self.setting, row)
            prey = replace(problem.species[0], fences=tuple(self.fences[cell] for cell in row))
            outcomes.append(outcome_of(replace(problem, species=(prey,))))
        return np.array(outcomes)


@dataclass(frozen=True, eq=False)
class Lanes:
    """Steps lengthen as t^⅓, since the densities are rough and grow fastest at first."""

    model: kernels.Broken
    usable: Array
    radius: float
    level: float
    horizon: float
    count: int = 8

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.horizon * np.linspace(0, 1, self.count + 1) ** 1.5)

    @cached_property
    def stages(self) -> Array:
        c1, c2, c3 = self.model.cubic.reshape(-1, 3).T
        with np.errstate(all="ignore"):
            capacity = np.where(c3 < 0, c2 / -c3, np.where(c2 < 0, c1 / -c2, 0.0))
        densest = np.maximum(capacity, self.model.initial.max())
        decay = max(0.0, -c1.min(), -slope(c1, c2, c3, densest).min())
        reach = 2 * self.steps * (self.radius + decay)
        return np.maximum(np.ceil((np.sqrt(9 + 4 * reach) - 1) / 2), 2).astype(np.int64)

    def __call__(self, cells: Array) -> Array:
        model, pieces = self.model, np.searchsorted(self.usable, cells)
        masks = aligned(WIDTH * len(model.span))
        blocks = aligned(2 * WIDTH * int(model.group[-1, 2] if len(model.group) else 0))
        work = aligned(5 * WIDTH * len(model.mass)).reshape(5, -1)
        measured = np.empty((-(-len(cells) // WIDTH), 4, WIDTH))
        for k, out in enumerate(measured):
            kernels.prepare(model, pieces[k * WIDTH : (k + 1) * WIDTH], masks, blocks, *work[:2])
            y = kernels.integrate(model, masks, blocks, work, self.steps, self.stages)
            kernels.measure(model, masks, y, self.level, out)
        prey, area, least, largest = measured.transpose(1, 0, 2).reshape(4, -1)[:, : len(cells)]
        # Near a blow-up no fixed step is short enough.
        unbounded = (model.cubic[..., 2] == 0) & (model.cubic[..., 1] > 0)
        steepest = model.cubic[..., 1][unbounded].max(initial=0.0)
        with np.errstate(all="ignore"):
            sound = per_capita(0.0, steepest, 0.0, largest) * self.steps[-1] < 0.15
            sound &= np.isfinite(prey) & (least > -1e-3 * largest - 1e-300)
        return np.where(sound[:, None], np.column_stack([prey, area]), np.nan)


class Sweeper:
    """Makes the engine for a setting's usable units, or for other fences on them."""

    def __init__(self, setting: Setting, usable: Array) -> None:
        self.setting, self._usable = setting, usable
        self.shared = SharedMesh(setting, usable)
        self.fences = [setting.fence("prey", setting.units.features[cell]) for cell in usable]

    def one_by_one(self, fences: list[Fence] | None = None) -> OneByOne:
        laws = zip(self._usable.tolist(), fences or self.fences, strict=True)
        return OneByOne(self.setting, dict(laws))

    def engine(self, sample: Array, fences: list[Fence] | None = None) -> Engine:
        """Lanes, with as few steps as keep a sample of designs within `STEP_ERROR`."""
        model, radius = self.shared.with_fences(fences or self.fences)
        problem = stage_two(self.setting, [])
        lanes = Lanes(model, self._usable, radius, problem.recovery_level, problem.time.end)
        allowed = np.array(STEP_ERROR) * (1, problem.layout.habitat.area)
        while lanes.stages.sum() <= _MOST_STAGES:
            coarse, fine = lanes(sample), replace(lanes, count=3 * lanes.count)(sample)
            scale = np.column_stack([fine[:, 0] + 1e-300, np.ones(len(fine))])
            error = abs(coarse - fine) / (allowed * scale) * 9 / 8
            failed = np.isnan(error).any(axis=1)
            worst = error[~failed].max(initial=0.0)
            if worst <= 1 and (lanes.count >= 200 or not failed.any()):
                return lanes
            factor = 2.0 if failed.any() else np.clip(1.05 * np.sqrt(worst), 1.15, 4.0)
            lanes = replace(lanes, count=int(np.ceil(lanes.count * factor)))
        note(
            "This scenario is too stiff for the fast sweep, so each design is solved by itself. "
            "A very large gamma or a very short mesh edge is the usual cause."
        )
        return self.one_by_one(fences)
