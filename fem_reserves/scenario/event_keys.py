"""The [[events]] of a scenario."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator
from pydantic import Field as Key

from fem_reserves.runtime import limits
from fem_reserves.scenario.species_keys import Term
from fem_reserves.scenario.values import File, Indices, NonNegative, Number, Positive, Section


class PlaceSection(Section):
    """Where an event acts; else everywhere. Places are in the habitat file's coordinates."""

    discs: tuple[tuple[Number, Number, Positive], ...] | None = Key(
        None, description="x, y, and the radius in km", examples=[[[0.5, 0.5, 0.1]]]
    )
    polygons: tuple[Annotated[tuple[tuple[Number, Number], ...], Key(min_length=3)], ...] | None = (
        Key(None, description="corners", examples=[[[[0.2, 0.2], [0.6, 0.3], [0.3, 0.7]]]])
    )
    cells: Indices | None = Key(None, description="planning units", examples=[[27]])
    file: File | None = Key(None, description="polygons in a GIS file", examples=["sites.shp"])
    reserves: bool = Key(False, description="or all reserves that are open", examples=[True])

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        shapes = bool(self.discs or self.polygons or self.cells or self.file)
        if shapes == self.reserves:
            raise ValueError(
                "needs discs, polygons, cells or a file, or else reserves = true, but not both. "
                "For everywhere, leave it out"
            )
        return self


class EventSection(Section):
    """A release, a pulse of births or a cull."""

    time: Number = Key(description="on the calendar of [time]", examples=[10.0])
    every: Positive | None = Key(None, description="if it repeats", examples=[1.0])
    until: Number | None = Key(None, description="else to the end", examples=[20.0])
    species: str | None = Key(None, description="if the model has several", examples=["prey"])
    add: NonNegative | None = Key(None, description="animals, spread evenly", examples=[0.01])
    becomes: Term | None = Key(None, description="or the new density", examples=["0.8 * prey"])
    where: PlaceSection | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.add is None) == (self.becomes is None):
            raise ValueError("needs either add, a number of animals, or becomes, a formula")
        if self.until is not None and self.every is None:
            raise ValueError("has until but no every. Say how often it repeats")
        if self.until is not None and self.until < self.time:
            raise ValueError(f"has until = {self.until:g} before time = {self.time:g}. Swap them")
        return self


def _listed(events: Any) -> Any:
    if isinstance(events, list | tuple) and len(events) > limits.EVENTS:
        raise ValueError(
            f"has {len(events):,} entries; the limit is {limits.EVENTS:,}. Give one that repeats "
            "the key every"
        )
    return [events] if isinstance(events, dict) else events


Events = Annotated[tuple[EventSection, ...], BeforeValidator(_listed)]
