"""The kinds of value that a scenario's keys take."""

import math
import numbers
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    StrictBool,
    TypeAdapter,
    ValidationError,
    WrapValidator,
    field_validator,
    model_validator,
)
from pydantic import Field as Key
from pydantic_core.core_schema import ValidationInfo

from fem_reserves.runtime.errors import did_you_mean
from fem_reserves.runtime.files import locate

Rows = tuple[tuple[float, ...], ...]
Keys = TypeVar("Keys", bound="MapKeys")
ANY_SIGN, NOT_NEGATIVE, POSITIVE = "", "at least 0", "above 0"
_SPELLINGS = {"maximize": "maximise", "minimize": "minimise", "max": "maximise", "min": "minimise"}


def key_name(key: str) -> str:
    """A key as the schema spells it."""
    return key.strip().lower().replace("-", "_")


def is_users_name(tables: Sequence[str], name: str) -> bool:
    """Whether a key in these nested tables is a name of the user's own, whose case matters."""
    path = [key_name(table) for table in tables]
    if path == ["parameters"]:
        return key_name(name) != "reserve"
    if path[:1] == ["species"] and len(path) > 1:
        return path[2:] in (["terms"], ["taxis"], ["reserve", "terms"], ["reserve", "taxis"])
    of_design = ["design", "at_least"], ["design", "targets"]
    return path in (["species"], ["parameters", "reserve"], *of_design)


def key_parts(dotted: str) -> list[str]:
    """The tables and the last name of a dotted key. A term's name may itself hold dots."""
    parts = dotted.split(".")
    for place in range(len(parts)):
        if is_users_name(parts[:place], parts[place]):
            if key_name(parts[place - 1]) == "terms" and place > 2:
                parts[place:] = [".".join(parts[place:])]
            parts[place] = re.sub(r"""^(["'])(.*)\1$""", r"\2", parts[place].strip())
        if place + 1 == len(parts):
            break
    return parts


def dotted_name(dotted: str) -> str:
    """A dotted key as the schema spells it."""
    parts = key_parts(dotted)
    return ".".join(p if is_users_name(parts[:k], p) else key_name(p) for k, p in enumerate(parts))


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


def key_like(choice: str) -> str:
    """A choice that is spelt like a key, however it was typed."""
    return key_name(_word(choice))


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


def _number(value: Any, bound: str, place: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number{place}, not {value!r}")
    number = math.inf if isinstance(value, int) and value.bit_length() > 1023 else float(value)
    if not allowed(number, bound):
        raise ValueError(f"must be finite{bound and ' and '}{bound}{place}, not {value}")
    return number


def signed_number(value: Any) -> float:
    return _number(value, ANY_SIGN)


def allowed(values: Any, bound: str) -> Any:
    """Whether each value is finite and within a bound."""
    within = {ANY_SIGN: True, NOT_NEGATIVE: values >= 0, POSITIVE: values > 0}[bound]
    return (abs(values) < math.inf) & within


def _map_formula(keys: dict[str, Any]) -> "MapFormula":
    formula, *others = sorted(keys, key=lambda key: key_name(key) != "formula")
    if others:
        raise ValueError(f"has a formula, so it cannot also have {others[0]!r}")
    if not isinstance(keys[formula], str):
        raise ValueError(f'needs its formula in quotes, as in "1 + x", not {keys[formula]!r}')
    return MapFormula(formula=keys[formula])


def _map_file(keys: dict[str, Any], info: ValidationInfo) -> "MapFile":
    return _table(MapFile, keys, info)


def _table(kind: type[Keys], keys: dict[str, Any], info: ValidationInfo) -> Keys:
    try:
        return kind.model_validate(keys, context=info.context)
    except ValidationError as error:
        fault = error.errors()[0]
        if not fault["loc"]:
            raise fault["ctx"]["error"] from None
        key = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            hint = did_you_mean(key, SeriesKeys.model_fields).rstrip(".")
            raise ValueError(f"has no key {key!r}. {hint}") from None
        if fault["type"] == "value_error" and "file" in key and isinstance(fault["input"], str):
            raise ValueError(f"names a file that {fault['ctx']['error']}") from None
        given = "" if fault["type"] == "missing" else f", not {fault['input']!r}"
        raise ValueError(
            f"needs as its {key} {kind.model_fields[key].description}{given}"
        ) from None


def _series(keys: dict[str, Any], info: ValidationInfo, bound: str) -> "SeriesKeys":
    lists = {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in keys.items()}
    series = _table(SeriesKeys, lists, info)
    for k, number in enumerate(series.values or ()):
        _number(series.scale * number + series.offset, bound, f" in values[{k}]")
    return series


def _spatial(value: Any, info: ValidationInfo, bound: str) -> "AnyMap":
    if isinstance(value, dict | MapKeys | MapFormula):
        keys = dict(value)
        names = [key_name(key) for key in keys]
        if "formula" not in names and {*names} & {*SeriesKeys.model_fields} - {
            *MapFile.model_fields
        }:
            return _series(keys, info, bound)
        if "file" not in names and ("unit" in names or "value" in names):
            raise ValueError(
                'needs both a value and a unit, as in { value = 250, unit = "m^2/day" }'
            )
        if "formula" in names:
            return _map_formula(keys)
        if set(names).isdisjoint(MapFile.model_fields):
            hint = did_you_mean(names[0] if names else "", ["file", "formula"])
            raise ValueError(f"needs a file or a formula. {hint if 'Did' in hint else ''}")
        return _map_file(keys, info)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str):
        try:
            return _number(float(value), bound)
        except ValueError:
            if not value.strip("0123456789.,+-eE ") or value.lower() in ("nan", "inf"):
                raise ValueError(
                    f"must be a finite number, {bound}{bound and ', '}with a decimal point, "
                    f"not {value!r}"
                ) from None
        if re.search(r"[*^]|\s[-+/]\s|\)$", value) and not re.search(r"\.[a-zA-Z]\w*$", value):
            raise ValueError(f'is read as a file. For a formula, write {{ formula = "{value}" }}')
    if isinstance(value, str | Path):
        return _path(value, info)
    if not isinstance(value, list | tuple):
        return _number(value, bound)
    if not value or not all(isinstance(row, list | tuple) and row for row in value):
        raise ValueError("must be a number, a file, or rows such as [[0.03, 0.05], [0.07, 0.04]]")
    for index, row in enumerate(value, 1):
        if len(row) != len(value[0]):
            raise ValueError(
                f"is ragged: row {index} has {len(row)} values and row 1 has {len(value[0])}"
            )
    return tuple(
        tuple(_number(x, bound, f" in row {i}, column {j}") for j, x in enumerate(row, 1))
        for i, row in enumerate(value, 1)
    )


def _says(value: Any, word: str) -> bool:
    return isinstance(value, str) and _word(value) == word


def _cost(value: Any, info: ValidationInfo) -> Any:
    return "area" if _says(value, "area") else _spatial(value, info, NOT_NEGATIVE)


def _initial(value: Any, info: ValidationInfo) -> Any:
    return "outside" if _says(value, "outside") else _spatial(value, info, NOT_NEGATIVE)


Word = BeforeValidator(_word)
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


class MapKeys(Section):
    """How to take the values of a file."""

    file: File | None = Key(None, description="the name of a file")
    band: Count | str | None = Key(None, description="a number from 1, or a name")
    variable: str | None = Key(None, description="a name")
    column: str | None = Key(None, description="a heading")
    scale: Number = Key(1.0, description="a number")
    offset: Number = Key(0.0, description="a number")
    unit: str | None = Key(None, description='text, such as "cm/s"')
    nodata: Number | tuple[Number, ...] | StrictBool | None = Key(
        None, description="a number, a list of them, or false"
    )
    fill: Number | Literal["nearest"] | None = Key(None, description='a number, or "nearest"')
    axes: Annotated[Literal["grid", "east-north"], Word] | None = Key(
        None, description='"grid" or "east-north"'
    )

    @field_validator("nodata")
    @classmethod
    def _not_true(cls, value: Any) -> Any:
        if value is True:
            raise ValueError("true names no value")
        return value


class MapFile(MapKeys):
    """A map's file, and how to take its values."""

    file: File = Key(description="the name of a file")


class SeriesKeys(MapKeys):
    """Numbers or maps through time. Only a file with a time axis needs no `times`."""

    values: tuple[Number, ...] | None = Key(None, description="a list of numbers")
    files: tuple[File, ...] | None = Key(None, description="a list of files")
    bands: tuple[Count | str, ...] | None = Key(None, description="a list of numbers from 1")
    times: tuple[Number, ...] | None = Key(None, description="a list of numbers, such as years")
    between: Annotated[Literal["linear", "step"], Word] = Key(
        "linear", description='"linear" or "step"'
    )

    @model_validator(mode="after")
    def _matched(self) -> Self:
        if sum(map(bool, (self.values, self.file, self.files))) != 1:
            raise ValueError("needs one of values, file and files, to say what changes")
        used = {"times", "between", "scale", "offset", "unit"}
        if self.values:
            used.add("values")
        else:
            used |= {*MapKeys.model_fields, "files", "bands"} - {"band" if self.file else "bands"}
        if idle := [key for key, x in self if x is not None and key not in used]:
            hint = ". Choose among a file's bands with bands = [...]" * ("band" in idle[0])
            raise ValueError(f"is a series that cannot also have {idle[0]!r}{hint}")
        if self.file and self.times is None:
            return self
        times, (name, items) = self.times or (), self._items
        if not times or len(times) != len(items or times):
            raise ValueError(
                f"has {len(items)} {name} and {len(times)} times. Give a time for each"
            )
        for earlier, later in pairwise(times):
            if not earlier < later:
                raise ValueError(
                    f"has the time {later:.10g} after {earlier:.10g}. List each time once, from "
                    'the earliest. For a jump, use between = "step"'
                )
        return self

    @property
    def _items(self) -> tuple[str, Sequence[Any]]:
        name = "values" if self.values else "files" if self.files else "bands"
        return name, getattr(self, name) or ()

    def frame(self, k: int) -> MapFile:
        """One of its maps."""
        keys = {name: getattr(self, name) for name in MapKeys.model_fields}
        if self.files:
            keys["file"] = self.files[k]
        else:
            keys["band"] = self.bands[k] if self.bands else k + 1
        return MapFile.model_construct(**keys)


class MapFormula(Section):
    """A map that is computed from the parameters and the coordinates."""

    formula: str


AnyMap = float | Rows | Path | MapFile | MapFormula | SeriesKeys


def _in_time(value: Any, handler: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict | SeriesKeys | MapFormula):
        return handler(value)
    found = _spatial(value, info, NOT_NEGATIVE)
    if not (isinstance(found, MapFormula) or getattr(found, "values", None)):
        raise ValueError("cannot be a map. Give a number, values and times, or a formula in t")
    return found


if TYPE_CHECKING:
    ChangingNumber = float | SeriesKeys | MapFormula
    ChangingFraction = ChangingNumber
else:  # A plain number keeps the messages of its own type.
    ChangingNumber = Annotated[NonNegative, WrapValidator(_in_time)]
    ChangingFraction = Annotated[Fraction, WrapValidator(_in_time)]


def _capacity(value: Any, info: ValidationInfo) -> AnyMap:
    """A map may mark unsuitable ground with 0, but one number for everywhere may not."""
    rows = isinstance(value, list | tuple | np.ndarray)
    return _spatial(value, info, NOT_NEGATIVE if rows else POSITIVE)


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
    if (word := _word(value)) in ("budget", "least cost", "least_cost", "least-cost"):
        return "budget" if word == "budget" else "least cost"
    try:
        return TypeAdapter(Count).validate_python(value)
    except ValidationError:
        raise ValueError(
            f'must be a whole number from 1 up, "budget" or "least cost", not {value!r}'
        ) from None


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


Addition = Annotated[int | Literal["budget", "least cost"], PlainValidator(_addition)]
Rival = Annotated[str | Path | MapFile, PlainValidator(_rival)]
Map = Annotated[AnyMap, PlainValidator(lambda v, info: _spatial(v, info, NOT_NEGATIVE))]
PositiveMap = Annotated[AnyMap, PlainValidator(lambda v, info: _spatial(v, info, POSITIVE))]
SignedMap = Annotated[AnyMap, PlainValidator(lambda v, info: _spatial(v, info, ANY_SIGN))]
Capacity = Annotated[AnyMap, PlainValidator(_capacity)]
Locks = Annotated[tuple[int, ...] | Filter | Path | MapFile, PlainValidator(_locks)]
Cost = Annotated[AnyMap | str, PlainValidator(_cost)]
ReserveInitial = Annotated[AnyMap | str, PlainValidator(_initial)]
