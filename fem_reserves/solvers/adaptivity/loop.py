"""Solve, estimate, mark and refine, until the error is within the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.refining import Nested, refined_by
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import log, note
from fem_reserves.scenario.problem import Problem

Found = TypeVar("Found")
SAFETY = 1.5
"""The error as a multiple of the change on a mesh of half the size. That is 4/3 at order 2, and 2
at order 1."""
_CANCELLING = 0.05
"""The estimate is at least this part of the sum of the indicators' sizes. So is the size of a
formula, of the sum of what each outcome contributes to it."""
_AIM, _MOST_GAIN, _MOST_LEVELS, _MOST_PASSES = 0.8, 8.0, 3, 30


class Target(NamedTuple):
    """The relative error that is allowed in a `value`, which is a function of the
    `Names.measures`. `name` is for messages."""

    tolerance: float
    value: Callable[[Array], float]
    name: str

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
        return float(max(value, _CANCELLING * parts))


class ErrorEstimate(NamedTuple):
    """The relative `error`, and each triangle's part in it. The last `measures` stand beside the
    `better` ones of the yardstick."""

    error: float
    indicators: Array
    measures: Array
    better: Array

    @classmethod
    def of(
        cls, change: float, indicators: Array, measures: Array, better: Array
    ) -> "ErrorEstimate":
        """From the relative change of the value on the yardstick."""
        error = SAFETY * max(abs(change), _CANCELLING * abs(indicators).sum())
        return cls(float(error), SAFETY * indicators, measures, better)


class Pass(NamedTuple):
    nodes: int
    error: float
    measures: Array


@dataclass
class Adapted(Generic[Found]):
    """The last solution, and the `passes` that led to it. There is no `estimate`
    if the run failed."""

    problem: Problem
    found: Found
    estimate: ErrorEstimate | None
    passes: list[Pass] = field(default_factory=list)


def on_mesh(problem: Problem, mesh: Mesh) -> Problem:
    return replace(problem, resolution=replace(problem.resolution, adapted=mesh, refinements=0))


def adapt(
    problem: Problem,
    target: Target,
    first: Found,
    estimated: Callable[[Problem, Found], ErrorEstimate | None],
    solved: Callable[[Problem, Found, Nested], Found],
) -> Adapted[Found]:
    """From the `first` solution of the problem. `solved` gets the last solution and its mesh's
    refinement."""
    now = Adapted(on_mesh(problem, problem.mesh), first, None)
    # The estimate needs a mesh of four times the nodes.
    most_nodes = limits.NODES / 4
    if len(problem.mesh.points) > most_nodes:
        note(
            f"mesh.tolerance is not used: it needs a first mesh of under {most_nodes:,.0f} nodes.",
            code="mesh-tolerance-unused",
        )
        return now
    for _ in range(_MOST_PASSES):
        mesh = now.problem.mesh
        if (estimate := estimated(now.problem, now.found)) is None:
            return replace(now, estimate=None)
        now.estimate = estimate
        now.passes.append(Pass(len(mesh.split.points), estimate.error, estimate.measures))
        log.debug("Mesh of %d nodes: the error is about %.2g.", *now.passes[-1][:2])
        if estimate.error <= target.tolerance:
            return now
        errors = [one.error for one in now.passes[-3:]]
        stalled = len(errors) > 2 and not errors[-1] < 0.7 * errors[0]
        gain = min(estimate.error / (_AIM * target.tolerance), _MOST_GAIN)
        finer = _finer(mesh, problem, estimate.indicators, gain, stalled, most_nodes)
        if finer is None or len(now.passes) == _MOST_PASSES:
            break
        now.problem = on_mesh(problem, finer.mesh)
        now.found = solved(now.problem, now.found, finer)
    nodes, error, _ = now.passes[-1]
    note(
        f"mesh.tolerance = {target.tolerance:g} was not met. Refining stopped at its limit, with "
        f"{nodes:,} nodes and a relative error of about {error:.2g} in {target.name}.",
        code="mesh-tolerance-not-met",
    )
    return now


def _finer(
    mesh: Mesh, problem: Problem, indicators: Array, gain: float, stalled: bool, most_nodes: float
) -> Nested | None:
    """With the errors smaller by a factor of `gain`, or as near as `most_nodes` allow. If refining
    has `stalled`, the indicators have missed something, so every triangle is cut."""
    sizes = abs(indicators) + 1e-3 * abs(indicators).mean() * mesh.areas / mesh.areas.mean()
    while gain > 1.1:
        levels = (
            np.maximum(_levels(sizes, gain), stalled) if sizes.any() else np.ones(len(sizes), int)
        )
        if len(mesh.points) * (4.0**levels).mean() < most_nodes:
            finer = refined_by(mesh, levels, problem.layout.discs)
            if len(finer.mesh.points) <= most_nodes:
                return finer
        gain, stalled = gain**0.7, False
    return None


def _levels(sizes: Array, gain: float) -> Array:
    """How often to cut each triangle into four. A cut leaves a quarter of its error, and the next
    one costs four times the triangles. So the cuts are made in the order of their gain for their
    cost, until enough is gained."""
    savings = np.outer(0.75 / 4.0 ** np.arange(_MOST_LEVELS), sizes)
    order = np.argsort(-(savings / 4.0 ** np.arange(_MOST_LEVELS)[:, None]).ravel(), kind="stable")
    count = np.searchsorted(np.cumsum(savings.ravel()[order]), (1 - 1 / gain) * sizes.sum()) + 1
    return np.bincount(order[:count] % len(sizes), minlength=len(sizes))
