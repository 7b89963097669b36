"""Typed readings of a result's summary."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Measured
from fem_reserves.geometry.layout import Shape
from fem_reserves.output.phrases import UnitNames
from fem_reserves.output.results import DesignResult, ReleaseResult, Result, StudyResult
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.landscape import Landscape


class Standing(NamedTuple):
    """A design and its value. `added` are the units that were chosen, and `cost` is theirs, or NaN
    if cost does not count. It has the `years` of those, and its `sites`, if they were choices."""

    cells: list[int]
    added: list[int]
    cost: float
    measured: Measured
    years: list[float]
    sites: list[int]


class Spread(NamedTuple):
    """How the recommended design fares over the samples of the uncertain keys."""

    low: float
    high: float
    chance_best: float
    worst_regret: float
    samples: int
    most_worth_measuring: str | None
    gains: tuple[float, float] | None
    most_decisive: str | None
    doubts: list[str]
    mean_gain: float


def unit_names(result: Result) -> UnitNames:
    placed = any(one.summary.get("projection") for one in (result, *result.parts.values()))
    return UnitNames.of(result.scenario, placed)


def spread_of(result: DesignResult) -> Spread | None:
    found = result.summary.get("uncertainty")
    if not found:
        return None
    numbers = found["low"], found["high"], found["chance_best"], found["worst_regret"]
    gains = (found["gain_low"], found["gain_high"]) if "gain" in found else None
    rest = gains, found["most_decisive"], found["doubts"], found.get("gain", math.nan)
    return Spread(*numbers, found["samples"], found["most_worth_measuring"], *rest)


def goal_of(result: DesignResult | StudyResult | ReleaseResult) -> Goal:
    """The goal that ranked the designs, or the scenario's own if none could be ranked."""
    name = result.summary.get("goal")
    return Goal.named(name, result.scenario) if name else Goal.of(result.scenario)


def standing(result: DesignResult, role: Literal["best", "pick", "baseline"]) -> Standing | None:
    """The design in this role, with its value. None if the designs were not simulated."""
    if not (entry := result.summary.get(role)):
        return None
    stored: Mapping[str, Any] = entry
    numbers = (stored.get(key) for key in ("value", "value_error", "cost"))
    value, error, cost = (math.nan if number is None else number for number in numbers)
    cells = entry["cells"]
    choices = entry.get("years", []), entry.get("sites", [])
    return Standing(cells, entry.get("added", cells), cost, Measured(value, error), *choices)


def options_of(landscape: Landscape, design: Standing) -> Array:
    """A design of a result, in the numbering of `Landscape.options`."""
    kept = sorted({*design.cells} - {*design.added})
    units = np.concatenate([landscape.planning.places(x, "") for x in (design.added, kept)])
    sites = np.searchsorted(landscape.sites.ids, design.sites) if design.sites else ()
    return landscape.options.of(units, design.years, sites)


def dies_out(result: DesignResult) -> bool:
    """Whether the focal species is known to die out in the long run with the best design."""
    entry: Mapping[str, object] = result.summary.get("best") or {}
    return entry.get(f"{result.scenario.names.focal}_persists") is False


def share_kept(result: DesignResult, outcome: str) -> float | None:
    """The best design's part of the baseline's outcome, if both are known."""
    entries: list[Mapping[str, Any]] = [
        result.summary.get("best") or {},
        result.summary.get("baseline") or {},
    ]
    own, other = (entry.get(f"final_{outcome}") for entry in entries)
    return own / other if own is not None and other else None


def shape_of(result: Result, name: Literal["habitat", "units", "existing"]) -> Shape:
    stored = result._arrays.get(name)
    return shapely.Polygon() if stored is None else shapely.from_wkb(stored.tobytes())


def unit_shapes(result: DesignResult) -> Array:
    """Empty if the units have no map."""
    return shapely.get_parts(shape_of(result, "units") if "units" in result._arrays else [])


def places_of(result: DesignResult, cells: Any) -> Array:
    """The rows of the table of units that have these ids."""
    return np.searchsorted(result.tables["units"]["unit"], np.asarray(cells, dtype=np.int64))
