"""The [[surveys]] and [fit] tables of a scenario."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, model_validator
from pydantic import Field as Key

from fem_reserves.scenario.values import (
    Count,
    File,
    Filter,
    Index,
    Listed,
    Number,
    Section,
    Word,
    key_name,
    signed_number,
)


def _area(value: Any) -> str | float:
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not value > 0:
        raise ValueError(f"must be a column's heading or a number above 0, not {value!r}")
    return signed_number(value)


class SurveySection(Section):
    """A table of counts or densities at points, for `fit`. Repeat it for each table."""

    file: File = Key(description="CSV or .xlsx, with coordinates", examples=["surveys.csv"])
    sheet: str | None = Key(None, description="of a workbook", examples=["counts"])
    filter: Filter | None = Key(None, description="the rows to keep", examples=[{"taxon": "deer"}])
    crs: str | None = Key(None, description="of the coordinates", examples=["EPSG:32617"])
    species: str | None = Key(None, description="if the model has several", examples=["prey"])
    count: str | None = Key(None, description="the column of counts", examples=["seen"])
    density: str | None = Key(None, description="or of measured densities", examples=["per_km2"])
    area: Annotated[str | float, PlainValidator(_area)] | None = Key(
        None, description="the ground searched: a column, or a number", examples=["area"]
    )
    area_unit: str | None = Key(None, description="if the table states none", examples=["m^2"])
    density_unit: str | None = Key(None, description="likewise", examples=["1/ha"])
    time: str | None = Key(
        None, description="a column of numbers or dates; else the long run", examples=["date"]
    )
    day_first: bool | None = Key(None, description="whether 01/02 is in February", examples=[True])
    visit: Annotated[tuple[str, ...], Listed] | None = Key(
        None, description="columns that identify a search; else its place", examples=[["transect"]]
    )
    repeats: Annotated[Literal["add", "separate"], Word] | None = Key(
        None, description="or separate: what to do with rows of one visit", examples=["add"]
    )
    groups: Annotated[tuple[str, ...], Listed] = Key(
        (), description="columns whose levels each have a random factor", examples=[["site"]]
    )

    @model_validator(mode="before")
    @classmethod
    def _has_file(cls, data: Any) -> Any:
        if isinstance(data, dict) and "file" not in map(key_name, data):
            raise ValueError('needs its table, as in file = "surveys.csv"')
        return data

    @model_validator(mode="after")
    def _complete(self) -> Self:
        faults = {
            "needs either count or density: the heading of the column that was observed": (
                (self.count is None) == (self.density is None)
            ),
            "needs area, the ground on which each count was made: a column, or a number": (
                self.count is not None and self.area is None
            ),
            "has area_unit, but no area": self.area_unit and self.area is None,
            "has density_unit, but no density": self.density_unit and self.density is None,
            'needs no visit, since repeats = "separate" makes each row one': (
                self.visit and self.repeats == "separate"
            ),
            "has day_first, but no time": self.day_first is not None and self.time is None,
            "lists a column twice in groups": len(set(self.groups)) < len(self.groups),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


Surveys = Annotated[
    tuple[SurveySection, ...], BeforeValidator(lambda x: [x] if isinstance(x, dict) else x)
]


class FitSection(Section):
    """How `fit` estimates the keys of [uncertain] from [[surveys]]."""

    hold_out_after: Number | None = Key(
        None, description="later records test the fit; else the last quarter", examples=[2009.0]
    )
    seed: Index = 0
    draws: Annotated[Count, Key(ge=100, le=100_000)] = Key(750, description="in each of 4 chains")
    solves: Annotated[Count, Key(ge=16, le=2000)] = Key(
        300, description="about the most runs of the model"
    )
