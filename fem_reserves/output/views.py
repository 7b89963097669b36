"""Typed readings of a result's summary, whichever release wrote it."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from fem_reserves.arrays import Array
from fem_reserves.design.goals import Goal
from fem_reserves.geometry.layout import Shape
from fem_reserves.output.data import DesignData, ResultData


class Standing(NamedTuple):
    cells: list[int]
    value: float


def goal_of(result: ResultData) -> Goal:
    """Release 0.1.0 had one goal, and did not name it."""
    return Goal.named(result.summary.get("goal") or "spillover", result.scenario)


def standing(result: ResultData, role: Literal["best", "pick", "baseline"]) -> Standing | None:
    """None if the designs were not simulated."""
    if not (entry := result.summary.get(role)):
        return None
    value = entry["value" if "value" in entry else "prey_outside"]
    return Standing(entry["cells"], math.nan if value is None else value)


def value_column(result: DesignData) -> str:
    return "value" if "value" in result.designs else "prey_outside"


def shape_of(result: DesignData, name: Literal["habitat", "units", "existing"]) -> Shape:
    stored = result._arrays.get(name)
    return shapely.Polygon() if stored is None else shapely.from_wkb(stored.tobytes())


def unit_shapes(result: DesignData) -> Array:
    return shapely.get_parts(shape_of(result, "units"))


def places_of(result: DesignData, cells: Any) -> Array:
    """The rows of the table of units that have these ids."""
    return np.searchsorted(result.tables["units"]["unit"], np.asarray(cells, dtype=np.int64))
