"""The kinds of value that design.features, design.targets and design.at_least take."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field as Key
from pydantic import (
    PlainValidator,
    StrictBool,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from fem_reserves.scenario.values import (
    Count,
    File,
    Listed,
    NonNegative,
    Number,
    Section,
    signed_number,
)


class Amount(Section):
    amount: NonNegative


class FeatureSource(Section):
    """A raster's `band`, or else all of them, which may hold the codes of `classes`; polygons whose
    class is their `field`; a table; or the `fields` of the units."""

    file: File | None = None
    band: Count | str | None = None
    nodata: Number | StrictBool | None = None
    classes: bool | None = None
    field: str | None = None
    layer: str | None = None
    fields: Annotated[tuple[str, ...], Listed, Key(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = {key for key, value in self if value is not None}
        kinds = {"fields"}, {"file", "field", "layer"}, {"file", "band", "nodata", "classes"}
        if not (given & {"file", "fields"} and any(given <= own for own in kinds)):
            raise ValueError("has keys of several kinds")
        return self


def _features(value: Any, info: ValidationInfo) -> tuple[FeatureSource, ...]:
    sources = value if isinstance(value, list | tuple) else [value]
    sources = [{"file": one} if isinstance(one, str | Path) else one for one in sources]
    try:
        kind = Annotated[tuple[FeatureSource, ...], Key(min_length=1)]
        return tuple(TypeAdapter(kind).validate_python(sources, context=info.context))
    except ValidationError:
        raise ValueError(
            'must be a raster or a table, as in "habitats.tif"; polygons, as in { file = '
            '"veg.shp", '
            'field = "class" }; attributes of the units, as in { fields = ["forest"] }; or a list '
            f"of those. It is {repr(value)[:80]}"
        ) from None


def _share_or_amount(value: Any, most: float, name: str = "") -> float | Amount:
    subject = f"gives {name} " if name else "is "
    try:
        if isinstance(value, dict | Amount):
            return Amount.model_validate(value)
        if 0 <= (share := signed_number(value)) <= most:
            return share
    except ValueError:
        pass
    raise ValueError(
        f"{subject}{repr(value)[:80]}. Give a share {'from 0 to 1' if most == 1 else 'above 0'}, "
        "such as 0.17 for 17%" + ", or a number from 0 up as in { amount = 120 }" * bool(name)
    )


def _targets(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict) and value:
        return {str(name): _share_or_amount(x, 1, str(name)) for name, x in value.items()}
    if isinstance(value, Path) or (isinstance(value, str) and value.strip("0123456789.,% ")):
        return TypeAdapter(File).validate_python(value, context=info.context)
    return _share_or_amount(value if not isinstance(value, dict) else None, 1)


def _floors(value: Any) -> Any:
    if not (isinstance(value, dict) and value):
        raise ValueError("must be a table of outcomes, as in { cod_yield = 0.9 }")
    for name in (name for name, x in value.items() if x == 0):
        raise ValueError(f"gives {name} 0. It must be above 0")
    return {name: _share_or_amount(x, float("inf"), name) for name, x in value.items()}


FeatureSources = Annotated[tuple[FeatureSource, ...], PlainValidator(_features)]
Targets = Annotated[float | Path | dict[str, float | Amount], PlainValidator(_targets)]
Floors = Annotated[dict[str, float | Amount], PlainValidator(_floors)]
