"""Samples of what is uncertain: quasi-random in the ranges, or from a file of draws."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.model.formula import nearest_name
from fem_reserves.readers.samples_file import read_draws
from fem_reserves.runtime.arrays import Array, Table, rows_of, select
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.loading import as_data, load_scenario
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import dotted_name, is_users_name, key_parts

REPLICATES = 8
"""Independent scramblings, between which sampling errors are measured."""
_OF_THE_MODEL = (
    r"(prey|predator|species|parameters)\..*|events\.\d+\.add|landscape\.(seed|nodata)"
    r"|design\.(horizon|judged_at)"
)


class Samples(NamedTuple):
    """Row k is of replicate k % REPLICATES. `parts` has a column for each key of the `overrides`,
    which runs evenly from 0 to 1 as the key rises."""

    parts: Array
    overrides: list[dict[str, Any]]


def overrides_at(scenario: Scenario, parts: Array) -> dict[str, Any]:
    values = {k: span.at(p) for (k, span), p in zip(scenario.uncertain.items(), parts, strict=True)}
    return {key: round(value) if key.endswith(".seed") else value for key, value in values.items()}


def sobol(size: int, count: int, seed: np.random.SeedSequence) -> Array:
    """Points that fill the unit cube evenly, as (count, size)."""
    from scipy.stats import qmc  # It is slow to load.

    with warnings.catch_warnings(action="ignore"):  # That a power of 2 would be more even.
        return np.asarray(qmc.Sobol(size, seed=np.random.default_rng(seed)).random(count))


def _draws(scenario: Scenario, count: int) -> Table:
    """That many rows from all along design.samples_file, or as many as make whole replicates."""
    if (path := scenario.design.samples_file) is None:
        return {}
    draws = {dotted_name(key): column for key, column in read_draws(path).items()}
    rows = len(next(iter(draws.values())))
    if rows < 2 * REPLICATES:
        raise InputError(f"{path} has {rows} draws. Give at least {2 * REPLICATES}.")
    if rows < count:
        count = rows - rows % REPLICATES
        note(
            f"{path.name} has only {rows} draws, so design.samples is lowered to {count}.",
            Severity.INPUT,
            code="few-draws",
            subject=path.name,
        )
    return select(draws, np.arange(count) * rows // count)


def samples_of(scenario: Scenario) -> Samples:
    """A key that design.samples_file has takes its draws, in place of any range."""
    draws = _draws(scenario, -(-scenario.design.samples // REPLICATES) * REPLICATES)
    count = len(next(iter(draws.values()))) if draws else scenario.design.samples
    count, parts = -(-count // REPLICATES), dict[str, Array]()
    overrides: list[dict[str, Any]] = [{}] * (count * REPLICATES)
    if keys := list(scenario.uncertain):
        seeds = np.random.SeedSequence(scenario.search.seed).spawn(REPLICATES)
        rows = np.stack([sobol(len(keys), count, seed) for seed in seeds], axis=1)
        parts = dict(zip(keys, (rows := rows.reshape(-1, len(keys))).T, strict=True))
        overrides = [overrides_at(scenario, row) for row in rows]
    if draws:
        overrides = [a | b for a, b in zip(overrides, rows_of(draws), strict=True)]
        parts |= {key: (x[:, None] > x).mean(axis=1) for key, x in draws.items()}
    return Samples(np.column_stack(list(parts.values())), overrides)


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
    certain = dict.fromkeys(["uncertain", "design.robust", "design.samples_file"])
    fixed, samples = load_scenario(scenario, certain), samples_of(scenario).overrides

    def attempt(overrides: dict[str, Any], opening: str) -> Scenario:
        try:
            return load_scenario(fixed, overrides)
        except InputError as error:
            raise InputError(f"{opening}: {str(error).removeprefix('In the scenario: ')}") from None

    ends = [overrides_at(scenario, np.full(len(scenario.uncertain), end)) for end in (0, 1)]
    file = scenario.design.samples_file
    for key in samples[0]:
        source = "[uncertain]" if key in scenario.uncertain else str(file)
        require_names(fixed, key, source)
        for end in ends if key in scenario.uncertain else samples[:1]:
            attempt({key: end[key]}, f"{source} gives {key} the value {end[key]:g}")
        if not re.fullmatch(_OF_THE_MODEL, key):
            raise InputError(
                f"{source}: {key} belongs to the map, the constraints or a method, which all "
                "samples must share. Give ranges for keys of a species or of [parameters]."
            )
        own = given_at(as_data(fixed), key)
        if not (own is None or type(own) in (int, float)):
            raise InputError(
                f"{source}: {key} is no single number here. For a map in a file, give a range "
                f"for {key}.scale."
            )
    fault = "[uncertain] has ranges that overlap where they may not"
    for overrides in samples if file or len(scenario.uncertain) > 1 else ():
        attempt(overrides, f"{file} has a draw that is not allowed" if file else fault)
