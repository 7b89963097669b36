"""The coefficients of a problem, each under the scenario's key for it."""

from collections.abc import Iterator
from dataclasses import replace
from operator import mul
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.model.fence import Fence
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.declaration import DeclaredSpecies, declaration_of
from fem_reserves.scenario.flux_keys import fluxes_of
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import as_data
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.series import derived
from fem_reserves.scenario.species_keys import values_in
from fem_reserves.scenario.taxis_scale import holding_epsilons
from fem_reserves.scenario.values import MapFile, MapFormula, MapKeys

FENCE = ("gamma_out", "gamma_in", "survival")


class FenceKey(NamedTuple):
    """For each of a fence's coefficients that follow a key: the reserves whose fence does."""

    species: int
    reserves: dict[str, Array]


class Coefficient(NamedTuple):
    """`given` is the key's value in the scenario, or the one that it follows. A key that acts
    `outside` acts in the reserves too, unless they have their own."""

    key: str
    given: Any
    outside: bool = False
    fence: FenceKey | None = None

    @property
    def is_map(self) -> bool:
        return not isinstance(self.given, float)

    @property
    def is_fraction(self) -> bool:
        ending = self.key.endswith((".survival", ".harvest_displaced"))
        return ending and not self.key.startswith("parameters.")

    @property
    def value(self) -> float:
        """That of a map is 1, and stands for a factor on the whole map."""
        return 1.0 if self.is_map else self.given


def _keys(scenario: Scenario, species: DeclaredSpecies) -> list[str]:
    """The keys of a species' table that act in the equations, and may differ in the reserves."""
    section = species.section
    keys = ["harvest"] if species.name in scenario.names.harvested else []
    keys += [path for flux in fluxes_of(section) for path in flux.paths()]
    gammas = section.boundary_loss, section.reserve.boundary_loss
    if scenario.landscape.open_boundary and np.inf not in gammas:
        keys.append("boundary_loss")
    return [*keys, *species.coefficients]


def coefficients_of(landscape: Landscape, problem: Problem) -> Iterator[Coefficient]:
    scenario, reserves = landscape.scenario, problem.layout.reserves

    def both(table: str, key: str, outside: Any, inside: Any) -> Iterator[Coefficient]:
        yield Coefficient(f"{table}.{key}", outside, outside=True)
        if reserves:
            yield Coefficient(f"{table}.reserve.{key}", outside if inside is None else inside)

    for name, given in scenario.parameters.side(inside=False).items():
        yield from both("parameters", name, given, scenario.parameters.side(inside=True)[name])
    every = declaration_of(scenario).species
    for s, kind in enumerate(problem.species):
        table, paired = every[s].table, _keys(scenario, every[s])
        for key in paired:
            outside = (
                kind.outside.taxis_epsilon if key == "taxis_epsilon" else every[s].own(key, False)
            )
            yield from both(table, key, outside, every[s].own(key, True))
        if kind.harvest_displaced and kind.harvested:
            yield Coefficient(f"{table}.harvest_displaced", kind.harvest_displaced, outside=True)
        if s == 0 and kind.threshold is not None and "threshold" not in paired:
            yield Coefficient(f"{table}.threshold", kind.threshold, outside=True)
        closed = np.array([not law.open for law in kind.fences], dtype=bool)
        sources = {
            name: [landscape.fence_key(kind.name, one, name) for one in reserves] for name in FENCE
        }
        follows = np.array([key is None for key in sources["gamma_in"]], dtype=bool)
        for name in FENCE:
            keys = np.array([key or f"{table}.fence.{name}" for key in sources[name]])
            for own in dict.fromkeys(keys[closed].tolist()):
                held = {name: closed & (keys == own)}
                if name == "gamma_out":
                    held["gamma_in"] = held[name] & follows
                law = kind.fences[held[name].argmax()]
                changes = name in dict(law.changes)
                value = dict(values_in(scenario))[own] if changes else float(getattr(law, name))
                yield Coefficient(own, value, fence=FenceKey(s, held))


def raised(given: Any, step: float) -> Any:
    """A number plus the step, or a map times 1 + step, as a scenario would give it."""
    if isinstance(given, float):
        return given + step
    if isinstance(given, MapFormula):
        return {"formula": f"({given.formula}) * {1 + step!r}"}
    if isinstance(given, Path | MapKeys):
        file = given if isinstance(given, MapKeys) else MapFile(file=given)
        return as_data(file) | {
            "scale": file.scale * (1 + step),
            "offset": file.offset * (1 + step),
        }
    return np.multiply(given, 1 + step)


def _raised_fence(law: Fence, names: list[str], step: float) -> Fence:
    """One that changes in time is multiplied, as a map is."""
    changes = {k: derived(mul, x, 1 + step) if k in names else x for k, x in law.changes}
    values = {
        k: getattr(law, k) * (1 + step * (k in changes)) + step * (k not in changes) for k in names
    }
    return replace(law, **values, changes=tuple(changes.items()))


def changed(
    landscape: Landscape, problem: Problem, coefficient: Coefficient, step: float
) -> Problem:
    """The same design on the same mesh. The model is built anew from the scenario, so that whatever
    follows the key changes with it."""
    model = problem.model
    if fence := coefficient.fence:
        laws = (
            _raised_fence(law, [name for name, on in fence.reserves.items() if on[k]], step)
            for k, law in enumerate(problem.species[fence.species].fences)
        )
        return replace(problem, model=model.with_species(fence.species, fences=tuple(laws)))
    model = landscape.varied({coefficient.key: raised(coefficient.given, step)}).model
    for s, kind in enumerate(problem.species):
        model = model.with_species(s, fences=kind.fences)
    return replace(problem, model=holding_epsilons(model, problem.model, coefficient.key))
