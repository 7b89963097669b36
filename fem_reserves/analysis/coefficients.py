"""The coefficients of a problem, each under the scenario's key for it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import MapFile, MapFormula

_THESIS = {
    "prey": ("rate", "threshold", "capacity", "predation", "diffusivity", "taxis", "taxis_epsilon"),
    "predator": ("conversion", "mortality", "diffusivity", "taxis", "taxis_epsilon"),
}
_OF_MEETINGS = ("predation", "taxis", "taxis_epsilon")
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
        """For a map 1, a factor on all of it."""
        return 1.0 if self.is_map else self.given


def _keys(scenario: Scenario, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Each of a species' keys, with its value outside and the reserves' own if they have one."""
    section: Any = scenario.section_of(name)
    if name in scenario.names.harvested:
        yield "harvest", section.harvest, section.reserve.harvest
    if any(x not in (0, None) for side in (section, section.reserve) for _, x in side.current):
        for key, given in section.current:
            yield f"current.{key}", given, getattr(section.reserve.current, key)
    if section.preference != 1 or section.reserve.preference not in (1, None):
        yield "preference", section.preference, section.reserve.preference
    gammas = section.boundary_loss, section.reserve.boundary_loss
    if scenario.landscape.open_boundary and np.inf not in gammas:
        yield "boundary_loss", *gammas
    if scenario.is_thesis:
        for key in _THESIS[name]:
            if scenario.predator.present or key not in _OF_MEETINGS:
                yield key, getattr(section, key), getattr(section.reserve, key)
        return
    if section.diffusivity != 0 or section.reserve.diffusivity:
        yield "diffusivity", section.diffusivity, section.reserve.diffusivity
    for other in (taxis := section.taxis | section.reserve.taxis):
        yield f"taxis.{other}", section.taxis.get(other, 0.0), section.reserve.taxis.get(other)
    if taxis:
        yield "taxis_epsilon", section.taxis_epsilon, section.reserve.taxis_epsilon


def coefficients_of(landscape: Landscape, problem: Problem) -> Iterator[Coefficient]:
    scenario, reserves = landscape.scenario, problem.layout.reserves

    def both(table: str, key: str, outside: Any, inside: Any) -> Iterator[Coefficient]:
        yield Coefficient(f"{table}.{key}", outside, outside=True)
        if reserves:
            yield Coefficient(f"{table}.reserve.{key}", outside if inside is None else inside)

    for name, given in scenario.parameters.side(inside=False).items():
        yield from both("parameters", name, given, scenario.parameters.side(inside=True)[name])
    for s, kind in enumerate(problem.species):
        table = scenario.key_of(kind.name)
        for key in _keys(scenario, kind.name):
            yield from both(table, *key)
        if kind.harvest_displaced and kind.harvested:
            yield Coefficient(f"{table}.harvest_displaced", kind.harvest_displaced, outside=True)
        if s == 0 and kind.threshold is not None and not scenario.is_thesis:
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
                held |= {"gamma_in": held[name] & follows} if name == "gamma_out" else {}
                value = float(getattr(kind.fences[held[name].argmax()], name))
                yield Coefficient(own, value, fence=FenceKey(s, held))


def raised(given: Any, step: float) -> Any:
    """A map is raised by that part of itself."""
    if isinstance(given, float):
        return given + step
    if isinstance(given, MapFormula):
        return {"formula": f"({given.formula}) * {1 + step!r}"}
    if isinstance(given, Path | MapFile):
        file = given if isinstance(given, MapFile) else MapFile(file=given)
        return dict(file) | {"scale": file.scale * (1 + step), "offset": file.offset * (1 + step)}
    return np.multiply(given, 1 + step)


def changed(
    landscape: Landscape, problem: Problem, coefficient: Coefficient, step: float
) -> Problem:
    """The same design on the same mesh. The model is built anew from the scenario, so that whatever
    follows the key changes with it."""
    model = problem.model
    if fence := coefficient.fence:
        laws = (
            replace(
                law,
                **{name: getattr(law, name) + step for name, on in fence.reserves.items() if on[k]},
            )
            for k, law in enumerate(problem.species[fence.species].fences)
        )
        return replace(problem, model=model.with_species(fence.species, fences=tuple(laws)))
    model = landscape.varied({coefficient.key: raised(coefficient.given, step)}).model
    for s, kind in enumerate(problem.species):
        model = model.with_species(s, fences=kind.fences)
    return replace(problem, model=model)
