"""Quasi-random samples of the [uncertain] keys."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.errors import InputError
from fem_reserves.model.formula import nearest_name
from fem_reserves.scenario.loading import as_data, load_scenario
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import is_users_name, key_parts

REPLICATES = 8
"""Independent scramblings, between which sampling errors are measured."""
_OF_THE_MODEL = (
    r"(prey|predator|species|parameters)\..*|landscape\.(seed|nodata)|design\.(horizon|judged_at)"
)


class Samples(NamedTuple):
    """Row k is of replicate k % REPLICATES. `parts` run from 0 to 1 over each key's range."""

    parts: Array
    overrides: list[dict[str, Any]]


def _overrides(scenario: Scenario, parts: Array) -> dict[str, Any]:
    values = {k: span.at(p) for (k, span), p in zip(scenario.uncertain.items(), parts, strict=True)}
    return {key: round(value) if key.endswith(".seed") else value for key, value in values.items()}


def samples_of(scenario: Scenario) -> Samples:
    from scipy.stats import qmc  # It is slow to load.

    count, size = -(-scenario.design.samples // REPLICATES), len(scenario.uncertain)
    seeds = np.random.SeedSequence(scenario.search.seed).spawn(REPLICATES)
    with warnings.catch_warnings(action="ignore"):  # That a power of 2 would be more even.
        sets = [qmc.Sobol(size, seed=np.random.default_rng(seed)).random(count) for seed in seeds]
    parts = np.stack(sets, axis=1).reshape(-1, size)
    return Samples(parts, [_overrides(scenario, row) for row in parts])


def given_at(data: Any, key: str) -> Any:
    for name in key_parts(key):
        data = data.get(name) if isinstance(data, dict) else None
    return data


def require_names(scenario: Scenario, key: str, asker: str = "[uncertain]") -> None:
    """Setting a misspelt parameter or term would add a new one, and leave the meant one fixed."""
    parts, data = key_parts(key), as_data(scenario)
    for place, name in enumerate(parts):
        if is_users_name(parts[:place], name) and (place < 3 or parts[place - 1] == "terms"):
            tables = parts[:place]
            outside = tables[:-1] if tables[-1] == "reserve" else [*tables[:2], *tables[2:][-1:]]
            known = [k for path in (outside, tables) for k in given_at(data, ".".join(path)) or ()]
            if name not in known:
                hint = nearest_name(name, dict.fromkeys(k for k in known if k != "reserve"))
                raise InputError(f"{asker}: {key} names {name!r}, which is not defined. {hint}")


def check_ranges(scenario: Scenario) -> None:
    """Refuse a key that is no number of the model, and a range that leaves what it may be."""
    certain = load_scenario(scenario, {"uncertain": None, "design.robust": None})

    def attempt(overrides: dict[str, Any], opening: str) -> Scenario:
        try:
            return load_scenario(certain, overrides)
        except InputError as error:
            raise InputError(f"{opening}: {str(error).removeprefix('In the scenario: ')}") from None

    ends = [_overrides(scenario, np.full(len(scenario.uncertain), end)) for end in (0, 1)]
    for key in scenario.uncertain:
        require_names(certain, key)
        for end in ends:
            attempt({key: end[key]}, f"[uncertain] gives {key} the value {end[key]:g}")
        if not re.fullmatch(_OF_THE_MODEL, key):
            raise InputError(
                f"[uncertain]: {key} belongs to the map, the constraints or a method, which all "
                "samples must share. Give ranges for keys of "
                + (
                    "[prey] and [predator]."
                    if scenario.is_thesis
                    else "[species] and [parameters]."
                )
            )
        own = given_at(as_data(certain), key)
        if not (own is None or type(own) in (int, float)):
            raise InputError(
                f"[uncertain]: {key} is no single number here. For a map in a file, give a range "
                f"for {key}.scale."
            )
    for overrides in samples_of(scenario).overrides if len(scenario.uncertain) > 1 else ():
        attempt(overrides, "[uncertain] has ranges that overlap where they may not")
