"""Quasi-random samples of the [uncertain] keys."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.errors import InputError
from fem_reserves.scenario.loading import load_scenario
from fem_reserves.scenario.schema import Scenario

REPLICATES = 8
"""Independent scramblings, between which sampling errors are measured."""
_OF_THE_MODEL = r"(prey|predator)\..*|landscape\.(seed|nodata)|design\.(horizon|judged_at)"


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
        for end in ends:
            attempt({key: end[key]}, f"[uncertain] gives {key} the value {end[key]:g}")
        if not re.fullmatch(_OF_THE_MODEL, key):
            raise InputError(
                f"[uncertain]: {key} belongs to the map, the constraints or a method, which all "
                "samples must share. Give ranges for keys of [prey] and [predator]."
            )
        own: Any = certain
        for name in key.split("."):
            own = getattr(own, name, None)
        if not (own is None or type(own) in (int, float)):
            raise InputError(
                f"[uncertain]: {key} is no single number here. For a map in a file, give a range "
                f"for {key}.scale."
            )
    for overrides in samples_of(scenario).overrides if len(scenario.uncertain) > 1 else ():
        attempt(overrides, "[uncertain] has ranges that overlap where they may not")
