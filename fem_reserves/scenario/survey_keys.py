"""The [[surveys]] and [fit] tables of a scenario."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, model_validator
from pydantic import Field as Key

from fem_reserves.scenario.values import (
    Count,
    File,
    Index,
    Listed,
    Number,
    Section,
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
    species: str | None = Key(None, description="if the model has several", examples=["prey"])
    count: str | None = Key(None, description="the column of counts", examples=["seen"])
    density: str | None = Key(None, description="or of measured densities", examples=["per_km2"])
    area: Annotated[str | float, PlainValidator(_area)] | None = Key(
        None, description="the ground searched: a column, or a number", examples=["area"]
    )
    area_unit: str | None = Key(None, description="if not the landscape's", examples=["m^2"])
    time: str | None = Key(
        None, description="a column of numbers or dates; else the long run", examples=["date"]
    )
    day_first: bool | None = Key(None, description="whether 01/02 is in February", examples=[True])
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
