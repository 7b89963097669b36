"""The [design] table of a scenario."""

import re
from itertools import accumulate
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_validator
from pydantic import Field as Key

from fem_reserves.model.course import on_calendar
from fem_reserves.runtime import limits
from fem_reserves.scenario.target_keys import FeatureSources, Floors, Targets
from fem_reserves.scenario.values import (
    Addition,
    Cost,
    Count,
    File,
    Filter,
    Fraction,
    Indices,
    Listed,
    Locks,
    NonNegative,
    Number,
    Positive,
    Rival,
    Section,
    Word,
)

GoalName = str
"""One of `Scenario.goals`, which depend on the model, or a formula in the outcomes."""


def _by_year(table: Any) -> Any:
    """In order, and with each year spelt one way. TOML reads 2030.5 = 1 as a table in a table."""
    if not isinstance(table, dict):
        raise ValueError("must be a table of years, as in { 2030 = …, 2045 = … }")
    found: dict[float, Any] = {}
    for key, value in table.items():
        parts = value.items() if isinstance(value, dict) else [("", value)]
        for text, own in ((f"{key}.{part}".rstrip("."), own) for part, own in parts):
            if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d\d?)?", text.strip()):
                raise ValueError(f"has {text!r}, which is no year. Write it as in 2030 or 2030.5")
            if (year := on_calendar(float(text))) in found:
                raise ValueError(f"has the year {year:.12g} twice. Give it once")
            found[year] = own
    if len(found) > limits.STAGES:
        raise ValueError(f"has {len(found)} years; the limit is {limits.STAGES}. Join some")
    return {f"{year:.12g}": found[year] for year in sorted(found)}


_BY_YEAR = BeforeValidator(_by_year)


class DesignSection(Section):
    """The designs to choose from, and the one to simulate (else the optimum for α = 0.5)."""

    size: Count = Key(4, description="planning units in a design")
    add: Addition | None = Key(
        None, description='or this many more; "budget"; or "least cost"', examples=[3]
    )
    goal: GoalName | None = Key(
        None, description="or any outcome, a formula in them, spillover", examples=["prey_total"]
    )
    at_least: Floors | None = Key(
        None, description="parts of the baseline's to keep", examples=[{"prey_outside": 0.9}]
    )
    trade_off: bool | None = Key(
        None, description="whether to weigh animals against yield", examples=[False]
    )
    features: FeatureSources | None = Key(
        None, description="maps or a table of what is to be held", examples=["habitats.tif"]
    )
    targets: Targets | None = Key(None, description="the share of each to hold", examples=[0.17])
    min_area: Positive | None = Key(None, description="of a new reserve", examples=[0.02])
    boundary_penalty: NonNegative | None = Key(
        None, description="per length of the whole perimeter", examples=[0.1]
    )
    marxan: File | None = Key(None, description="a Marxan project", examples=["input.dat"])
    judged_at: Positive | None = Key(
        None, description="a time at which to judge, in place of the long run", examples=[50.0]
    )
    judged_over: tuple[Number, Number] | None = Key(
        None, description="or two times, between which to take the mean", examples=[[20.0, 50.0]]
    )
    robust: Annotated[Literal["mean", "regret"], Word] | None = Key(
        None, description="or mean: how to choose over [uncertain]", examples=["regret"]
    )
    samples: Annotated[Count, Key(ge=16, le=4096)] = Key(64, description="of [uncertain]")
    samples_file: File | None = Key(
        None, description="draws to take them from, as `fit` writes", examples=["posterior.csv"]
    )
    alphas: Annotated[tuple[Fraction, ...], Listed, Key(min_length=1, max_length=1001)] = Key(
        (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8), description="weights of shape against position"
    )
    sense: Annotated[Literal["maximise", "minimise"], Word] = Key(
        "maximise", description="or minimise"
    )
    normalise: bool = Key(False, description="scale both scores to [0, 1] before weighting")
    candidate_density: NonNegative = Key(0.05, description="least prey density of a candidate")
    keep: Annotated[Number, Key(gt=0, le=1)] = Key(1.0, description="fraction that passes Stage I")
    horizon: Positive = Key(10.0, description="when the spillover is measured")
    sample: Count | None = Key(None, description="score a stratified sample only", examples=[300])
    portfolio: Count = Key(10, description="how many of the best designs to list")
    locked_in: Locks = Key((), description="units in every design; or a filter, or a raster")
    locked_out: Locks = Key((), description="units in none")
    cost: Cost = Key(1.0, description='of each unit; a map, or "area"')
    cost_field: str | None = Key(None, description="or an attribute of units", examples=["COST"])
    cost_unit: str | None = Key(None, description="what to call it", examples=["million euros"])
    fence_cost: NonNegative = Key(0.0, description="per length of new fence")
    budget: NonNegative | None = Key(None, description="the largest total cost", examples=[4.0])
    budgets: Annotated[dict[str, NonNegative], _BY_YEAR, Key(min_length=1)] | None = Key(
        None, description="or the money that comes in each year", examples=[{"0": 2.0, "10": 2.0}]
    )
    contiguous: bool = Key(False, description="true: a design is one connected reserve")
    units: Annotated[Literal["square", "hexagon"], Word] = Key(
        "square", description="or hexagon: the planning units on an outline"
    )
    unit_size: Positive | None = Key(
        None, description="between their centres; else about 64 fit", examples=[10.0]
    )
    units_file: File | None = Key(
        None, description="or polygons, or a raster", examples=["parcels.gpkg"]
    )
    units_layer: str | None = Key(None, examples=["parcels"])
    units_filter: Filter | None = Key(None, examples=[{"OWNER": "state"}])
    id_field: str | None = Key(None, description="the attribute numbering them", examples=["id"])
    units_table: File | None = Key(
        None, description="Marxan's costs and locks", examples=["pu.dat"]
    )
    rivals: Annotated[tuple[Rival, ...], Listed] = Key(
        (), description="other tools' designs: files, or attributes of the units"
    )
    cells: Indices | None = Key(
        None, description="the units to simulate; [] for no reserve", examples=[[27, 28, 35, 36]]
    )
    discs: tuple[tuple[Number, Number, Positive], ...] | None = Key(
        None, description="x, y, radius", examples=[[[0.5, 0.5, 0.25]]]
    )
    polygons: tuple[Annotated[tuple[tuple[Number, Number], ...], Key(min_length=3)], ...] | None = (
        Key(None, description="corners", examples=[[[[0.2, 0.2], [0.6, 0.3], [0.3, 0.7]]]])
    )
    reserves: File | None = Key(None, description="polygons in a GIS file", examples=["parks.shp"])
    reserves_layer: str | None = Key(None, examples=["parks"])
    reserves_filter: Filter | None = Key(None, examples=[{"STATUS": "Designated"}])
    name_field: str | None = Key(None, description="the attribute naming them", examples=["NAME"])
    since: Number | None = Key(None, description="when the reserves begin", examples=[10.0])
    since_field: str | None = Key(None, description="or the attribute saying so", examples=["YEAR"])
    added: Indices | None = Key(
        None, description="those of cells that time.from_steady leaves out", examples=[[27]]
    )
    bought: Annotated[dict[str, Indices], _BY_YEAR] | None = Key(
        None, description="those of cells that open in each year", examples=[{"10": [27]}]
    )
    groups: Annotated[tuple[str | int, ...], Listed] | None = Key(
        None, description="physical groups of mesh.file", examples=[["wire"]]
    )

    @field_validator("cells", "added", "locked_in", "locked_out")
    @classmethod
    def _distinct(cls, cells: Any) -> Any:
        if not isinstance(cells, tuple):
            return cells
        if len(set(cells)) < len(cells):
            raise ValueError(f"lists {max(cells, key=cells.count)} twice; name each unit once")
        return tuple(sorted(cells))

    @property
    def spends(self) -> bool:
        """Whether money, and no number, says how many units a design has."""
        return isinstance(self.add, str)

    @property
    def seeks_least_cost(self) -> bool:
        return self.add == "least cost"

    @property
    def weighs_yield(self) -> bool:
        """Whether a harvest is something that the planner wants, and not just a cause of death."""
        named = "_yield" in " ".join([self.goal or "", *(self.at_least or ())])
        return named if self.trade_off is None else self.trade_off

    @property
    def has_features(self) -> bool:
        return bool(self.features or self.marxan)

    @property
    def covers(self) -> bool:
        """Whether the choice involves a covering problem, if only one with no feature."""
        return bool(
            self.has_features or self.min_area or self.boundary_penalty or self.seeks_least_cost
        )

    @property
    def years(self) -> tuple[float, ...]:
        """In which there is money, if it comes in instalments."""
        return tuple(map(float, self.budgets or ()))

    @property
    def allowances(self) -> list[float]:
        """What may have been spent by each of the `years`, or else in all. Empty for no limit."""
        if self.budgets:
            return list(accumulate(self.budgets.values()))
        return [] if self.budget is None else [self.budget]

    @property
    def money(self) -> float | None:
        """In all."""
        return self.allowances[-1] if self.allowances else None

    @property
    def money_key(self) -> str:
        return "design.budgets" if self.budgets else "design.budget"

    @property
    def is_given(self) -> bool:
        """Whether the scenario names the design to simulate."""
        given = (self.cells, self.discs, self.polygons, self.reserves, self.groups)
        return any(value is not None for value in given)

    @property
    def names_reserves(self) -> bool:
        return bool(self.cells or self.discs or self.polygons or self.reserves or self.groups)
