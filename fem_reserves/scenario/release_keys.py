"""The [release] table of a scenario."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field as Key
from pydantic import PlainValidator, TypeAdapter, ValidationError, ValidationInfo, model_validator

from fem_reserves.runtime import limits
from fem_reserves.scenario.values import Count, File, Listed, Number, Positive, Section

Points = Annotated[tuple[tuple[Number, Number], ...], Key(min_length=1, max_length=limits.UNITS)]


def _sites(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str | Path):
        return TypeAdapter(File).validate_python(value, context=info.context)
    try:
        return TypeAdapter(Points).validate_python(value)
    except ValidationError:
        raise ValueError(
            f"must be a file of points, or up to {limits.UNITS:,} pairs of coordinates, as in "
            "[[146.5, -42.1]]"
        ) from None


class ReleaseSection(Section):
    """Animals to release: the question that `release` answers, and a choice for `design`."""

    radius: Positive | None = Key(None, description="over which they are spread", examples=[0.1])
    times: Annotated[tuple[Number, ...], Listed, Key(min_length=1, max_length=100)] | None = Key(
        None, description="in equal parts; else at time.start", examples=[[0.0, 1.0]]
    )
    species: str | None = Key(None, description="if not the focal one", examples=["prey"])
    sites: Annotated[Points | Path, PlainValidator(_sites)] | None = Key(
        None, description="or a file; else the units' centres", examples=[[[0.5, 0.5]]]
    )
    animals: Positive | None = Key(None, description="how many there are", examples=[0.01])
    count: Annotated[Count, Key(le=100)] = Key(1, description="sites that `design` chooses")
    target: Positive | None = Key(
        None, description="success is this total at time.end; else persistence", examples=[0.1]
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.radius is None and any(x != type(self).model_fields[k].default for k, x in self):
            raise ValueError("needs a radius, within which the animals are spread")
        if self.times and len({*self.times}) < len(self.times):
            twice = max(self.times, key=self.times.count)
            raise ValueError(f"has the time {twice:.10g} twice. List each once")
        return self
