"""The error bars that follow from solving on a mesh, and on that mesh cut into four."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from fem_reserves.geometry.refining import on_quarters
from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.adaptivity.trial import Trial
from fem_reserves.solvers.fem.measures import is_patchy
from fem_reserves.solvers.patchiness import unresolved_errors

PROMISE = 0.01
"""The relative error that is allowed in every outcome."""
LIKELY = 0.45
"""The finer mesh's error as a multiple of the change. That is 1/3 at order 2, and more at
corners."""
_SHARES = (0.02, 0.1), (0.75, 2.0)
"""A bar is this multiple of the change, by the change's relative size. 0.75 holds at any order from
1.22 up. A large change is not yet falling at any order."""
_OF_AREAS = 1.5
"""The recovered area rests on the densities along one line, so its error falls less evenly."""
_CANCELLING = 0.2
"""A change counts as at least this part of the sum of its sizes, patch by patch."""
_SMALL, _GONE, _LOW = 1e-3, 1e-4, 0.01
"""An amount's error is relative to no less than these parts of: its species' total; the largest
that the total was; and the same before the last time. An area's is to `_LOW` of the
habitat, though it aims at `_SMALL`."""
_NEAR_ZERO = 0.05
"""The size of a formula is at least this part of the sum of what each outcome contributes."""
_ROUNDING, _SLIGHT = 1e-5, 7e-4
"""Added to every relative bar; and to one whose change is so slight that small effects rival it."""


class Target(NamedTuple):
    """The relative error that is allowed in a `value`, which is a function of the
    `Names.measures`. `name` is for messages. One solve may take so much `work` to meet it."""

    tolerance: float
    value: Callable[[Array], float]
    name: str
    work: float = np.inf

    def slopes(self, measures: Array) -> Array:
        """By each measure."""
        about = np.nan_to_num(measures)
        steps = 1e-6 * np.maximum(abs(about), 1e-6 * abs(about).max() or 1.0)
        with np.errstate(all="ignore"):
            rises = [self.value(about + step) - self.value(about) for step in np.diag(steps)]
        return np.nan_to_num(rises / steps, posinf=0.0, neginf=0.0)

    def size(self, measures: Array) -> float:
        """What an error is relative to: the value, unless that is a formula which is near 0 while
        its outcomes are not."""
        parts = abs(self.slopes(measures) * np.nan_to_num(measures)).sum()
        value = np.nan_to_num(abs(self.value(measures)), posinf=0.0)
        return float(max(value, _NEAR_ZERO * parts))


@cache
def _mixtures(names: Names) -> Array:
    """Each outcome as a sum of measures, as (measures, outcomes)."""
    return np.array([[*names.named(row).values()] for row in np.eye(len(names.measures))])


def outcomes_of(names: Names, measures: Array) -> Array:
    """On the last axis. A recovered area that is not measured is 0."""
    return np.asarray(np.nan_to_num(measures) @ _mixtures(names))


def sizes_of(trial: Trial) -> Array:
    """What the error of each outcome is relative to, as (times, outcomes)."""
    names, nodes = trial.discrete.names, trial.discrete.nodes
    low = np.append(np.full(len(trial.measures) - 1, _LOW), _GONE)[:, None]
    least = np.maximum(_SMALL * names.totals_of(trial.measures), low * trial.peaks)
    rates = abs(nodes.coefficients[nodes.harvests.rows]).max(axis=1, initial=0.0)
    area = np.full(len(least), _LOW * nodes.mass.sum())
    floors = [np.repeat(least, 3, axis=1), least[:, nodes.harvests.species] * rates, area]
    return np.maximum(abs(outcomes_of(names, trial.measures)), np.column_stack(floors)) + 1e-300


def aims_of(trial: Trial) -> Array:
    """As `sizes_of`, but with a small area held to its own size, as it is while that is cheap."""
    sizes = sizes_of(trial)
    sizes[-1, -1] = max(np.nan_to_num(trial.measures[-1, -1]), _SMALL / _LOW * sizes[-1, -1])
    return sizes


def _area_change(coarse: Trial, fine: Trial) -> float:
    """How the recovered area would change if the densities moved on as they have. That can be far
    more than it did, where they are about to reach the threshold."""
    discrete = fine.discrete
    if np.isnan(discrete.level) or is_patchy(discrete.nodes) or coarse.averaged or fine.averaged:
        return 0.0
    corners = discrete.at_corners(fine.state).reshape(discrete.count, -1, 4, 3)
    moves = corners[:, :, [0, 1, 2], [0, 1, 2]] - coarse.discrete.at_corners(coarse.state)
    further = discrete.measure(fine.state + discrete.from_corners(on_quarters(moves)) / 2)
    return float(2 * abs(further - discrete.measure(fine.state))[-1] / _OF_AREAS)


def _unseen_parts(trial: Trial) -> Array | float:
    """The relative errors from patches within triangles, as (measures, triangles)."""
    problem, discrete = trial.problem, trial.discrete
    if not problem.rough:
        return 0.0
    densities = discrete.at_corners(trial.state).mean(axis=2)
    errors = unresolved_errors(problem.mesh, problem.model, densities)
    parts = errors / (densities * problem.mesh.areas + 1e-300)
    sides = np.minimum(np.arange(len(discrete.names.sides)) // 2, len(parts) - 1)
    return np.asarray(parts[[*sides, *discrete.nodes.harvests.species, 0]])


@dataclass(frozen=True, eq=False)
class Comparison:
    """`changes` are from the coarse mesh to the fine, as (times, outcomes), and `scatter` has those
    of the last measures, as (measures, patches). `mesh` are the bars that follow, and `settled`
    what they would be if the changes were known to fall at second order. Both include the relative
    errors from maps that neither mesh resolves, which are `unseen`, by coarse triangle."""

    coarse: Trial
    fine: Trial
    sizes: Array
    changes: Array
    scatter: Array
    unseen: Array
    settled: Array
    mesh: Array

    @classmethod
    def of(
        cls, coarse: Trial, fine: Trial, patches: Array, before: tuple[int, Array] | None
    ) -> Self:
        """The pass `before` is given by the unknowns of its finer mesh, and its `changes`."""
        names, sizes, parts = fine.discrete.names, sizes_of(fine), fine.by_triangle()
        own, other = (outcomes_of(names, one.measures) for one in (fine, coarse))

        def by_coarse(values: Array) -> Array:
            return np.asarray(values.reshape(len(values), -1, 4).sum(axis=2))

        local = (by_coarse(parts) - coarse.by_triangle()) * (not (coarse.averaged or fine.averaged))
        scatter = np.array([np.bincount(patches, row) for row in local])
        noise = np.linalg.norm(local.T @ _mixtures(names), axis=0)  # As where maps are sampled
        changes, patchy = abs(own - other), abs(scatter.T @ _mixtures(names)).sum(axis=0)
        changes[-1] = np.max([changes[-1], _CANCELLING * patchy, noise], axis=0)
        changes[-1, -1] = max(changes[-1, -1], _area_change(coarse, fine))
        changes[:, -1] *= _OF_AREAS
        if before is not None:  # A change that has fallen faster than is likely, is small by luck.
            growth = fine.discrete.size / before[0]
            # That is likeliest with a current, whose error changes sign as upwinding fades.
            most = 1.0 if fine.problem.model.drifts else _SHARES[0][1]
            earlier = np.minimum(abs(before[1]), most * abs(own))
            changes = np.maximum(changes, earlier / (2 * growth**1.5))
        unseen = _mixtures(names).T @ by_coarse(parts * _unseen_parts(fine)) / sizes[-1, :, None]
        least = (_ROUNDING + unseen.sum(axis=1)) * abs(own) + np.minimum(
            _SLIGHT * abs(own), 3 * changes
        )
        scales = np.column_stack([abs(own[:, :-1]) + 1e-300, sizes[:, -1]])
        shares = np.interp(changes / scales, *_SHARES)
        settled, bars = (share * changes + least for share in (_SHARES[1][0], shares))
        return cls(coarse, fine, sizes, own - other, scatter, unseen.max(axis=0), settled, bars)

    def bar(self, value: float, measure: Callable[[Any], float]) -> float:
        """Of another quantity, which was found to have this `value`. The mesh was not chosen for
        it, so the bar allows for first order. `measure` takes it from what a trial found."""
        own, other = measure(self.fine.found), measure(self.coarse.found)
        return abs(value - own) + abs(own - other) if np.isfinite(value) else 0.0

    def of_goal(self, target: Target) -> Array:
        """Its likely relative error at each time."""
        pairs = list(zip(self.coarse.measures, self.fine.measures, strict=True))
        sizes = np.array([max(map(target.size, pair)) for pair in pairs])
        changes = abs(np.nan_to_num([target.value(b) - target.value(a) for a, b in pairs]))
        scatter = abs(target.slopes(self.fine.measures[-1]) @ self.scatter).sum()
        changes[-1] = max(changes[-1], _CANCELLING * scatter)
        return np.asarray(LIKELY * changes / np.maximum(sizes, _LOW * sizes.max() or np.inf))

    def slopes(self, weights: Array) -> Array:
        """By the measures, of the last outcomes' relative errors, each times its weight."""
        return np.asarray(_mixtures(self.fine.discrete.names) @ (weights / self.sizes[-1]))


def promised(names: Names, times: int) -> Array:
    """Which of (times, outcomes) are held to the `PROMISE`: all at the end, and the totals all
    along."""
    held = np.tile(np.isin(names.outcomes, names.totals), (times, 1))
    held[-1] = True
    return held
