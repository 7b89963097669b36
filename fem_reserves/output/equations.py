"""A scenario's own equations as text, so that a report says which model it is about."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fem_reserves.scenario.flux_keys import FLUX_KEYS
from fem_reserves.scenario.loading import as_data
from fem_reserves.scenario.sampling import given_at
from fem_reserves.scenario.schema import Scenario


class Term(NamedTuple):
    """`reserve` is empty if the term is the same inside the reserves."""

    name: str
    outside: str
    reserve: str


class Equation(NamedTuple):
    species: str
    terms: list[Term]


def equations_of(scenario: Scenario) -> list[Equation]:
    """One for each of [species]. Its movement follows its terms."""
    equations = []
    for name, keys in as_data(scenario.species).items():
        outside, reserve = _terms(keys), _terms(keys.get("reserve") or {})
        terms = [Term(k, outside.get(k, "0"), reserve.get(k, "")) for k in outside | reserve]
        equations.append(Equation(name, terms))
    return equations


def parameters_of(scenario: Scenario) -> list[Term]:
    outside = dict(as_data(scenario).get("parameters") or {})
    reserve = outside.pop("reserve", None) or {}
    return [Term(k, _text(outside.get(k)), _text(reserve.get(k))) for k in outside | reserve]


def _terms(keys: Mapping[str, Any]) -> dict[str, str]:
    found = {name: _text(term) for name, term in (keys.get("terms") or {}).items()}
    for key in ("harvest", "harvest_displaced", "diffusivity", *FLUX_KEYS, "boundary_loss"):
        if (value := given_at(keys, key)) is not None:
            found[f"({key.replace('_', ' ').replace('.', ' ')})"] = _text(value)
    return found | {f"(speed toward {k})": _text(x) for k, x in (keys.get("taxis") or {}).items()}


def _text(value: object) -> str:
    """A number or a formula as it was written. Any other map is too long to show."""
    if isinstance(value, dict):
        return str(value.get("formula", "a map"))
    if isinstance(value, int | float):
        return f"{value:g}"
    return "" if value is None else value if isinstance(value, str) else "a map"
