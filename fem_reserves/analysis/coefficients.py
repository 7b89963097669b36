"""The coefficients of a problem, each under the scenario's key for it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.geometry.raster import Raster
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem

_NAMES = {
    "prey": ("rate", "threshold", "capacity", "predation", "diffusivity", "taxis", "taxis_epsilon"),
    "predator": ("conversion", "mortality", "diffusivity", "taxis", "taxis_epsilon"),
}
_OF_MEETINGS = ("predation", "taxis", "taxis_epsilon")
FENCE = ("gamma_out", "gamma_in", "survival")


class Coefficient(NamedTuple):
    """A map's `value` is 1, a factor on all of it. `sides` are 0 for the outside and 1 for the
    reserves; a key of the outside covers both if the reserves follow it. A fence's coefficient has
    no sides, and marks the `reserves` that it holds for."""

    key: str
    species: int
    name: str
    value: float
    is_map: bool = False
    sides: tuple[int, ...] = ()
    reserves: Array | None = None


def coefficients_of(landscape: Landscape, problem: Problem) -> Iterator[Coefficient]:
    reserves = problem.layout.reserves
    for s, kind in enumerate(problem.species):
        inside = getattr(landscape.scenario, kind.name).reserve
        for name in _NAMES[kind.name]:
            if len(problem.species) == 1 and name in _OF_MEETINGS:
                continue
            follows = bool(reserves) and getattr(inside, name) is None
            keys = [(f"{kind.name}.{name}", kind.outside, (0, 1) if follows else (0,))]
            keys += [(f"{kind.name}.reserve.{name}", kind.reserve, (1,))] * bool(reserves)
            for key, side, sides in keys:
                is_map = callable(value := getattr(side, name))
                yield Coefficient(key, s, name, 1.0 if is_map else value, is_map, sides)
        closed = np.array([not law.open for law in kind.fences], dtype=bool)
        for name in FENCE:
            sources = np.array([landscape.fence_key(kind.name, one, name) for one in reserves])
            for key in dict.fromkeys(sources[closed].tolist()):
                held = closed & (sources == key)
                yield Coefficient(
                    key, s, name, getattr(kind.fences[held.argmax()], name), reserves=held
                )


def _raised(field: Any, step: float) -> Any:
    """A map is raised by that part of itself."""
    if isinstance(field, Raster):
        return replace(field, values=field.values * (1 + step))
    return field + step


def changed(problem: Problem, coefficient: Coefficient, step: float) -> Problem:
    kind, name = problem.species[coefficient.species], coefficient.name
    for side in (("outside", "reserve")[k] for k in coefficient.sides):
        own = getattr(kind, side)
        own = replace(own, **{name: _raised(getattr(own, name), step)})
        kind = replace(kind, **{side: own})
    if coefficient.reserves is not None:
        laws = zip(kind.fences, coefficient.reserves, strict=True)
        new = {name: coefficient.value + step}
        kind = replace(kind, fences=tuple(replace(law, **new) if on else law for law, on in laws))  # type: ignore[arg-type]
    species = list(problem.species)
    species[coefficient.species] = kind
    return replace(problem, species=tuple(species))
