"""The kinds of value that a scenario's keys take."""

import math
import numbers
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    StrictBool,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic import Field as Key
from pydantic_core.core_schema import ValidationInfo

from fem_reserves.errors import did_you_mean
from fem_reserves.files import locate

Rows = tuple[tuple[float, ...], ...]
_SPELLINGS = {"maximize": "maximise", "minimize": "minimise", "max": "maximise", "min": "minimise"}


def key_name(key: str) -> str:
    """A key as the schema spells it."""
    return key.strip().lower().replace("-", "_")


class Section(BaseModel):
    """A table of a scenario: immutable, finite, closed to unknown keys, blind to letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded: dict[str, Any] = {}
        for key, value in data.items():
            if key_name(key) in folded:
                raise ValueError(f"has the key {key_name(key)!r} twice, in two spellings")
            folded[key_name(key)] = value
        return folded


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _word(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = "-".join(value.lower().replace("_", " ").split())
    return _SPELLINGS.get(word, word)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError(f"must be the name of a file, not {value!r}")
    if not str(value).isprintable():
        raise ValueError(
            f"holds a control character: {value!r}. In double quotes a backslash starts an "
            "escape; put the path in single quotes, or write it with forward slashes"
        )
    return locate(str(value), (info.context or {}).get("folder", Path.cwd()))


def _number(value: Any, positive: bool, place: str = "") -> float:
    bound = "above 0" if positive else "at least 0"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number{place}, not {value!r}")
    if not math.isfinite(value) or float(value) < 0 or (positive and value == 0):
        raise ValueError(f"must be finite and {bound}{place}, not {value}")
    return float(value)


def _map_file(keys: dict[str, Any], info: ValidationInfo) -> "MapFile":
    try:
        return MapFile.model_validate(keys, context=info.context)
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            hint = did_you_mean(key, MapFile.model_fields).rstrip(".")
            raise ValueError(f"has no key {key!r}. {hint}") from None
        given = "" if fault["type"] == "missing" else f", not {fault['input']!r}"
        raise ValueError(
            f"needs as its {key} {MapFile.model_fields[key].description}{given}"
        ) from None


def _spatial(value: Any, info: ValidationInfo, positive: bool) -> "float | Rows | Path | MapFile":
    if isinstance(value, dict | MapFile):
        return _map_file(dict(value), info)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str):
        try:
            return _number(float(value), positive)
        except ValueError:
            if not value.strip("0123456789.,+-eE ") or value.lower() in ("nan", "inf"):
                bound = "above 0" if positive else "at least 0"
                raise ValueError(
                    f"must be a finite number, {bound}, with a decimal point, not {value!r}"
                ) from None
    if isinstance(value, str | Path):
        return _path(value, info)
    if not isinstance(value, list | tuple):
        return _number(value, positive)
    if not value or not all(isinstance(row, list | tuple) and row for row in value):
        raise ValueError("must be a number, a file, or rows such as [[0.03, 0.05], [0.07, 0.04]]")
    for index, row in enumerate(value, 1):
        if len(row) != len(value[0]):
            raise ValueError(
                f"is ragged: row {index} has {len(row)} values and row 1 has {len(value[0])}"
            )
    return tuple(
        tuple(_number(x, positive, f" in row {i}, column {j}") for j, x in enumerate(row, 1))
        for i, row in enumerate(value, 1)
    )


def _initial(value: Any, info: ValidationInfo) -> Any:
    return "outside" if _word(value) == "outside" else _spatial(value, info, positive=False)


Word = BeforeValidator(_word)
KeyLike = BeforeValidator(lambda value: key_name(_word(value)) if isinstance(value, str) else value)
Listed = BeforeValidator(_listed)
Number = Annotated[float, BeforeValidator(_not_boolean)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
NonNegative = Annotated[Number, Key(ge=0)]
Positive = Annotated[Number, Key(gt=0)]
Fraction = Annotated[Number, Key(ge=0, le=1)]
Count = Annotated[Integer, Key(ge=1)]
Index = Annotated[Integer, Key(ge=0)]
Indices = Annotated[tuple[Index, ...], Listed]
File = Annotated[Path, PlainValidator(_path)]
Filter = dict[str, Annotated[tuple[str | bool | int | float, ...], Listed]]


class MapFile(Section):
    """A map's file, and how to take its values."""

    file: File = Key(description="the name of a file")
    band: Count | str | None = Key(None, description="a number from 1, or a name")
    variable: str | None = Key(None, description="a name")
    column: str | None = Key(None, description="a heading")
    scale: Number = Key(1.0, description="a number")
    offset: Number = Key(0.0, description="a number")
    nodata: Number | StrictBool | None = Key(None, description="a number, or false")

    @field_validator("nodata")
    @classmethod
    def _not_true(cls, value: Any) -> Any:
        if value is True:
            raise ValueError("true names no value")
        return value


def _locks(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, MapFile) or (isinstance(value, dict) and "file" in value):
        return _map_file(dict(value), info)
    if isinstance(value, Path) or (isinstance(value, str) and not value.strip().isdigit()):
        return _path(value, info)
    try:
        found = TypeAdapter(Filter if isinstance(value, dict) else Indices).validate_python(value)
    except ValidationError:
        raise ValueError(
            "must be units such as [3, 4], a filter such as { status = 2 }, or a raster's file, "
            f"not {repr(value)[:80]}"
        ) from None
    return found or ()


def _addition(value: Any) -> Any:
    if _word(value) == "budget":
        return "budget"
    try:
        return TypeAdapter(Count).validate_python(value)
    except ValidationError:
        raise ValueError(f'must be a whole number from 1 up, or "budget", not {value!r}') from None


def _rival(value: Any, info: ValidationInfo) -> Any:
    """A name with an ending such as .txt is a file's, and any other an attribute's."""
    if isinstance(value, dict | MapFile):
        return _map_file(dict(value), info)
    named = (
        isinstance(value, str)
        and value.strip()
        and not re.search(r"[/\\]|\.[a-zA-Z]\w?\w?\w?$", value)
    )
    return value if named else _path(value, info)


Addition = Annotated[int | Literal["budget"], PlainValidator(_addition)]
Rival = Annotated[str | Path | MapFile, PlainValidator(_rival)]
Map = Annotated[
    float | Rows | Path | MapFile, PlainValidator(lambda v, info: _spatial(v, info, False))
]
PositiveMap = Annotated[
    float | Rows | Path | MapFile, PlainValidator(lambda v, info: _spatial(v, info, True))
]
Capacity = Annotated[
    float | Rows | Path | MapFile,
    # A map may mark unsuitable ground with 0, but one number for everywhere may not.
    PlainValidator(lambda v, info: _spatial(v, info, not isinstance(v, list | tuple | np.ndarray))),
]
Locks = Annotated[tuple[int, ...] | Filter | Path | MapFile, PlainValidator(_locks)]
ReserveInitial = Annotated[float | Rows | Path | MapFile | str, PlainValidator(_initial)]
