"""One design's equations on one mesh, for each value of one key."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_reserves.analysis.coefficients import coefficients_of, raised
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note, quiet
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import as_data
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.sampling import given_at, require_names
from fem_reserves.scenario.taxis_scale import holding_epsilons
from fem_reserves.scenario.values import dotted_name, key_parts
from fem_reserves.solvers.fem.discrete import DiscreteProblem

_KEPT = 3
_WIDE = 20.0
"""A range whose ends differ by more than this factor is walked in logarithms."""
_TRACE = 1e-10
"""This part of the range stands for 0, at which a harvest or a taxis would leave the equations."""
_SHORT = 0.01
"""The range ends this part of its length before a value at which the equations are not finite."""


@dataclass(frozen=True, eq=False)
class ModelFamily:
    """The key runs from `start` to `end` as the **progress** runs from 0 to 1. If the scenario
    gives it as a `map`, the value is a factor on all of that."""

    landscape: Landscape
    problem: Problem
    mesh: Mesh
    key: str
    start: float
    end: float
    map: Any = None

    @classmethod
    def of(cls, landscape: Landscape, problem: Problem, key: str, end: float) -> Self:
        key = dotted_name(key)
        _require_coefficient(key)
        if isinstance(end, bool) or not isinstance(end, int | float) or not np.isfinite(end):
            raise InputError(f"--to must be a finite number, and not {end!r}.")
        require_names(landscape.scenario, key, "--vary")
        known = {one.key: one.given for one in coefficients_of(landscape, problem)}
        given = known.get(key, given_at(as_data(landscape.scenario), key))
        is_map = key in known and not isinstance(given, float)
        family = cls(landscape, problem, problem.mesh, key, 1.0, end, given if is_map else None)
        try:
            family._problem_at(end)
        except InputError as error:
            cause = str(error).removeprefix("In the scenario: ")
            raise InputError(f"--vary {key} --to {end:g}: {cause}") from None
        if is_map:
            note(
                f"{key} is a map, so its value here is a factor on the whole map, from 1.",
                Severity.INPUT,
                code="map-scaled",
                subject=key,
            )
        elif type(given) in (int, float) and np.isfinite(given):
            family = replace(family, start=float(given))
        else:
            remedy = f"Set one, or for a map in a file vary {key}.scale"
            if given is None or isinstance(given, float):
                remedy = "Set one"
            elif isinstance(given, str):
                remedy = "To vary a number in a formula, name it under [parameters]"
            raise InputError(
                f"--vary: the scenario gives {key} no finite number to start from. {remedy}."
            )
        if family.start == end:
            raise InputError(f"{key} is {end:g} already. Give --to another value.")
        return family._finite()

    def _finite(self) -> Self:
        """With the range shortened if a term is not finite at its end, as when it divides by a
        capacity that reaches 0."""
        try:
            with quiet():
                DiscreteProblem.of(self._problem_at(self.end), self.mesh)
        except InputError:
            end = self.end + _SHORT * (self.start - self.end)
            note(
                f"A term is not finite at {self.key} = {self.end:g}, so the range ends at {end:g}.",
                Severity.INPUT,
                code="range-shortened",
                subject=self.key,
            )
            return replace(self, end=end)
        return self

    @cached_property
    def is_wide(self) -> bool:
        low, high = sorted([self.start, self.end])
        return low > 0 and high > _WIDE * low

    def value(self, progress: float) -> float:
        if self.is_wide:
            return float(self.start * (self.end / self.start) ** progress)
        return float((1 - progress) * self.start + progress * self.end)

    def _problem_at(self, value: float) -> Problem:
        given = value if self.map is None else raised(self.map, value - 1)
        with quiet():
            other = self.landscape.varied({self.key: given}).problem(self.problem.layout)
        return replace(
            self.problem, model=holding_epsilons(other.model, self.problem.model, self.key)
        )

    def problem_at(self, progress: float) -> Problem:
        return self._problem_at(self.value(progress) or _TRACE * (self.start + self.end))

    @cached_property
    def first(self) -> DiscreteProblem:
        """The equations at the start. All the others have the same unknowns."""
        return self.at(0.0)

    @cached_property
    def populations(self) -> Array:
        """Each unknown's **population**: the animals of one species on ground that they can cross
        both ways. One on an island, or behind a one-way fence, can die out by itself."""
        discrete = self.at(0.5)
        discrete.linearise(np.ones(discrete.size), 1.0)
        entries, species = discrete.matrix().tocoo(), discrete.nodes.species
        kept = (species[entries.row] == species[entries.col]) & (entries.data != 0)
        links = coo_array(
            (np.ones(kept.sum()), (entries.row[kept], entries.col[kept])), entries.shape
        )
        return np.asarray(connected_components(links, connection="strong")[1])

    @cached_property
    def _posed(self) -> dict[float, DiscreteProblem]:
        return {}

    def at(self, progress: float, slack: float = 0.0) -> DiscreteProblem:
        """The equations at some progress. The last few are cached, and any of those that is within
        `slack` of it serves."""
        posed = self._posed
        progress = next((x for x in posed if abs(x - progress) <= slack), progress)
        discrete = posed.pop(progress, None) or DiscreteProblem.of(
            self.problem_at(progress), self.mesh
        )
        posed[progress] = discrete
        if len(posed) > _KEPT:
            del posed[next(iter(posed))]
        return discrete

    def on(self, problem: Problem) -> Self:
        """With that problem's mesh."""
        return replace(self, problem=problem, mesh=problem.mesh)


def _require_coefficient(key: str) -> None:
    parts, example = key_parts(key), "such as a rate, a harvest or a fence's gamma_out"
    if re.match(r"(landscape|design|mesh)\.", key) and key != "landscape.nodata":
        raise InputError(
            f"--vary: {key} belongs to the geometry, and a state can be followed only while the "
            f"mesh stays as it is. Vary a coefficient, {example}; for loss of habitat, lower its "
            "capacity. Or run `steady` for each value."
        )
    if parts[0] not in ("prey", "predator", "species", "parameters"):
        raise InputError(f"--vary: {key} is no coefficient of the equations. Vary one {example}.")
    if parts[0] != "parameters" and "initial" in parts[2 if parts[0] == "species" else 1 :]:
        raise InputError(
            f"--vary: {key} decides which steady state is reached, but does not move any. Run "
            f"`steady` for each value, or vary a coefficient, {example}."
        )
