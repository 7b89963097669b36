"""The fewest animals that succeed at a site, on meshes that are refined until that is accurate."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import exp, inf, log, pi
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy.optimize import brentq

from fem_reserves.analysis.release.fate import Attempts, equations_of
from fem_reserves.geometry.layout import Shape, repaired
from fem_reserves.geometry.true_areas import with_coast
from fem_reserves.model.release import Release, disc
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.grading import Grading
from fem_reserves.solvers.adaptivity.indicators import Bends
from fem_reserves.solvers.adaptivity.loop import on_mesh
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.kinetics import mesh_coefficients
from fem_reserves.solvers.longrun.history import Equations

FEWEST, MOST = 1e-9, 1e4
"""The densities of a release that stand for any and for all, over the species' `foothold`."""
_FINENESS, _PASSES, _MOST_NODES = 0.6, 5, 20_000
_FIRST_STRIDE, _LONGEST_STRIDE = 0.02, log(4)
_VISIBLE = 0.3
"""A state counts in the refining while its total is this part of the most so far."""
_TRUE_ENOUGH = 0.003


class Least(NamedTuple):
    """It is 0 if any number succeeds, and infinite if none does. The `problem` is on the coarser of
    the two meshes that gave it."""

    value: float
    error: float
    problem: Problem


def fewest(
    attempts: Attempts, release: Release, guess: float, precision: float, stride: float, check: bool
) -> float:
    """At the release's only site, by bracketing from a `guess` and then Brent's method. `stride` is
    how far that may be off, in its logarithm. With a `check`, a few more must persist in the long
    run."""
    scale = _scale(attempts, release)
    floor, ceiling = log(FEWEST * scale), log(MOST * scale + 1e3 * (attempts.target or 0.0))
    low = high = float(np.clip(log(guess) if 0 < guess < inf else log(scale), floor, ceiling))
    margin: Callable[[float], float] = cache(lambda x: attempts.margin(release.pulses([0], exp(x))))
    while margin(low) > 0 and low > floor:
        low, high, stride = max(low - stride, floor), low, 3 * stride
    while margin(high) <= 0:
        if high == ceiling:
            return inf
        low, high, stride = high, min(high + stride, ceiling), min(3 * stride, _LONGEST_STRIDE)
    found = exp(floor if margin(low) > 0 else brentq(margin, low, high, xtol=precision))
    if check and attempts.target is None:
        more = (1 + 3 * precision) * found
        if not attempts.confirms(release.pulses([0], more)):
            return fewest(attempts, release, more, precision, _FIRST_STRIDE, check)
    return 0.0 if margin(low) > 0 else found


def _scale(attempts: Attempts, release: Release) -> float:
    return float(attempts.equations[1].viability.foothold[release.species] * pi * release.radius**2)


@dataclass(frozen=True, eq=False)
class Question:
    """A problem whose model has a course, with the first `grading` of its mesh. `land` and
    `reserved` are the habitat and its reserves before they were simplified. `target` is that of
    [release]."""

    grading: Grading
    land: Shape
    reserved: Shape
    target: float | None

    @classmethod
    def of(cls, problem: Problem, land: Shape, target: float | None) -> Self:
        grading = Grading.first(problem)
        usual = mesh_coefficients(grading.base, problem)[1].viability.foothold
        shapes = [one.given or one.shape for one in problem.layout.reserves]
        reserved = repaired(shapely.union_all(shapes) & land) if shapes else shapely.Polygon()
        return cls(replace(grading, densities=usual), land, reserved, target)

    @cached_property
    def _equations(self) -> Equations:
        return equations_of(on_mesh(self.grading.problem, self.grading.base))

    def is_present(self, species: int) -> bool:
        """Whether there may be any of it without a release."""
        mesh_data, kinetics, _ = self._equations
        assert kinetics.timeline is not None
        stages = kinetics.viability.partners == kinetics.viability.partners[species]
        added = any(stages[one.species] for one in kinetics.timeline.course.pulses)
        arises = kinetics.viability.supplied[stages].any()
        return bool(mesh_data.initial[:, stages].any() or added or arises)

    def has_threshold(self, species: int) -> bool:
        return bool(self._equations[1].viability.is_bistable[:, species].any())

    def mixing_lengths(self, release: Release) -> Array:
        """At each of its sites."""
        grading, radius = self.grading, release.radius
        own = grading.lengths[release.species, grading.base.nearest(release.points)]
        return np.clip(own, radius / 8, max(np.sqrt(self.land.area) / 4, radius / 8))

    def least(self, release: Release, accuracy: float, guess: float = inf) -> Least:
        """At the release's only site. The two meshes' difference is extrapolated, and half of it
        is the error bar. The finer has shorter steps too."""
        grading, misfit = self._about(release)
        precision, stride, confirmed = accuracy / 5, 1.0, False
        for _ in range(_PASSES):
            problem, values = on_mesh(grading.problem, grading.mesh), []
            finer = on_mesh(problem, grading.mesh, 1).retimed(tolerance=problem.time.tolerance / 4)
            coarse = Attempts(problem, release.species, self.target)
            for attempts in (coarse, Attempts(finer, release.species, self.target)):
                guess = fewest(attempts, release, guess, precision, stride, not confirmed)
                values.append(guess)
                confirmed |= guess < inf
                stride = _FIRST_STRIDE if 0 < guess < inf else 1.0
            rough, fine = values
            if rough == fine and not 0 < fine < inf:
                return Least(fine, 0.0, problem)
            change = log(fine / rough) if 0 < min(values) <= max(values) < inf else inf
            if (error := abs(change) / 2 + 2 * precision) <= accuracy:
                break
            better = grading.improved(_bends(coarse, release, rough), min(2 * error / accuracy, 6))
            if len(better.mesh.points) > _MOST_NODES:
                break
            grading = better
        value = fine * exp(change / 3) if abs(change) < 0.1 else fine
        return Least(value, value * (min(error, 1.0) + misfit), problem)

    def _about(self, release: Release) -> tuple[Grading, float]:
        """The first mesh for a site, and the part of the ground about it that is drawn wrongly. The
        coast there is drawn in full, unless a reserve shares it."""
        grading, (length,) = self.grading, self.mixing_lengths(release)
        layout, near = grading.problem.layout, disc(release.points[0], release.radius + 2 * length)
        redrawn = near.buffer(2 * length)
        if _misfit(layout.habitat, self.land, near) > _TRUE_ENOUGH and not (
            grading.problem.resolution.given
            or layout.patches
            or (layout.habitat.boundary & redrawn).dwithin(layout.protected, length)
        ):
            snap = min(release.radius, length) / 30
            coast = replace(layout, habitat=with_coast(layout.habitat, self.land, redrawn, snap))
            with suppress(ComputationError):
                own = Grading.first(replace(grading.problem, layout=coast))
                grading, layout = replace(own, densities=grading.densities), coast
        if (finer := grading.about(release, _FINENESS, limits.NODES / 10)) is None:
            raise ComputationError("A site needs too fine a mesh. Raise release.radius.")
        area = (self.land & near).area
        wrong = _misfit(layout.habitat, self.land, near)
        return finer, wrong + ((layout.protected ^ self.reserved) & near).area / area


def _misfit(habitat: Shape, land: Shape, near: Shape) -> float:
    return float(((habitat & near) ^ (land & near)).area / (land & near).area)


def _bends(attempts: Attempts, release: Release, least: float) -> Array:
    """The errors on the way of a release that only just fails. That goes wherever its fate is
    decided, and no further."""
    bends, most = Bends(), 0.0

    def watch(discrete: DiscreteProblem, w: Array, time: float) -> None:
        nonlocal most
        most = max(most, total := w[discrete.nodes.dofs[release.species]] @ discrete.nodes.mass)
        if total >= _VISIBLE * most:
            bends.add(discrete, w, time)

    scale = _scale(attempts, release)
    attempts.margin(release.pulses([0], np.clip(0.99 * least, FEWEST * scale, MOST * scale)), watch)
    return np.asarray(bends.mean().sum(axis=0))
