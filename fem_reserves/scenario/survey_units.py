"""The unit of a survey's areas or densities, as its table states it: in the column's heading, in a
row under the headings, or in another column."""

import re

import numpy as np

from fem_reserves.readers.cells import bare, is_missing
from fem_reserves.readers.table_file import InputTable
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import listing
from fem_reserves.scenario.quantities import SUPERSCRIPTS, conversion

_LENGTH = (
    r"(?:kilo|centi)?met(?:er|re)s?|[kdcmn]?m|n?mi|(?:nautical )?miles?|f(?:ee|oo)?t|yards?|yd"
)
_AREA = re.compile(
    rf"(?:(?P<per>per |/ ?)?(?<![\d.,])(?P<times>\d[\d.,]*) ?|(?<![a-z]))"
    rf"(?:(?:square|sq) ?(?P<squared>{_LENGTH})|(?P<length>{_LENGTH})[ ^*]*(?:-?2|squared|sq)"
    r"|(?P<hectare>ha|he[ck]tare?s?)|(?P<acre>ac|acres?))(?![a-z\d])"
)
_NO_AREA = re.compile(
    rf"(?<![a-z])({_LENGTH}|lit(er|re)s?|hours?|hrs?|minutes|nights?|days)(?![a-z])"
)
_EXAMPLES = {"area": '"m^2" or "ha"', "density": '"1/m^2" or "1/ha"'}


def _words(text: str) -> str:
    """In lower case, with spaces in place of the capitals and marks of areaSqKm or area_sq_km."""
    text = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|_|\.(?!\d)|(?<=[a-z])\.", " ", text.translate(SUPERSCRIPTS)
    ).lower()
    return " ".join(re.sub(r"(area|density|per)(?=\w)", r"\1 ", text).split())


def square_km_in(text: str) -> float | None:
    """The area that some words name, as in "Area (ha)" or "fish per 100 m2". It is None if they
    name no unit, and NaN if they name one that is no area, or is in doubt."""
    sizes, words = set(), _words(text)
    for found in _AREA.finditer(words):
        length = found["squared"] or found["length"]
        unit = f"{length}^2" if length else "ha" if found["hectare"] else "acre"
        times = found["times"] or "1"
        if re.fullmatch(r"(19|20)\d\d", times) and not found["per"]:  # A year, as in area_2019_ha.
            times = "1"
        plain = times == "1" or (found["per"] and re.fullmatch(r"\d+(\.\d\d?)?", times))
        if not plain or length == "nm" or re.search("hundred|thousand|million", words):
            return np.nan
        sizes.add(float(times) * conversion(["surveys", "area"], unit, None)[0])
    if len(sizes) == 1:
        return sizes.pop()
    return np.nan if sizes or _NO_AREA.search(words) else None


def _unit_columns(table: InputTable, column: int, kind: str) -> list[int]:
    """Those that hold this column's unit. Darwin Core pairs sampleSizeValue with sampleSizeUnit,
    and organismQuantity with organismQuantityType. Another counts only if it names an area."""
    stems = [re.sub(r"value$", "", bare(heading)) for heading in table.headings]
    own, loose = [], []
    for k, stem in enumerate(stems):
        rest = re.sub(r"(?<!comm)units?(of)?|uom|(?<=quantity)type", "", stem)
        if k == column or rest == stem:
            continue
        cells = {_words(row[k]) for _, row in table.rows}
        follows = not rest and k == column + 1 and any(map(_NO_AREA.fullmatch, cells))
        if follows or rest in (stems[column], kind):
            own.append(k)
        elif not (rest and rest in stems) and any(
            _AREA.search(words) and bool(re.search(r"per |/|-[12]", words)) == (kind == "density")
            for words in cells
        ):
            loose.append(k)
    return own or loose


def stated_areas(
    table: InputTable, column: int, kind: str, given: str | None, key: str
) -> Array | None:
    """For each row, the km² in the unit of a column of this `kind`, "area" or "density". It is None
    if neither the table nor the scenario states a unit. The one that is `given` in the scenario's
    `key` serves where the table's cannot be read, but may not contradict it."""
    heading, count = table.headings[column], len(table.rows)
    remedy = f"Name the unit in {key}, as in {kind}_unit = {_EXAMPLES[kind]}."
    sizes = np.full(count, np.nan)
    if given:
        factor = conversion([*key.split("."), kind], given, None)[0]
        sizes[:] = factor if kind == "area" else 1 / factor
    sources = [f"{key}.{kind}_unit = {given!r}"] * count

    def take(rows: Array, size: float, source: str) -> None:
        for row in np.flatnonzero(rows):
            if abs(sizes[row] / size - 1) > 1e-4:
                fault = f"{source} and {sources[row]} give {heading} different units"
                raise table.error(table.rows[row][0], f"{fault}. Correct or remove one.")
            sizes[row], sources[row] = size, source

    doubts = []
    for text in (heading, *(row[column] for row in table.units if not is_missing(row[column]))):
        if (size := square_km_in(text)) and size > 0:
            take(np.ones(count), size, repr(text))
        elif size is not None or (
            kind == "area" and (text != heading or re.search(r"[(\[]", text))
        ):
            doubts.append(text)
    for k in _unit_columns(table, column, kind):
        texts = np.array(table.texts(k))
        units = [text for text in dict.fromkeys(texts.tolist()) if not is_missing(text)]
        for text in units:
            source = f"{table.headings[k]} = {text!r}"
            if (size := square_km_in(text)) and size > 0:
                take(texts == text, size, source)
            elif size is not None or len(units) > 1 or not given:
                raise table.error(
                    table.rows[(texts == text).argmax()][0],
                    f"{source} is no known unit of {kind}. Convert such rows, as a transect's "
                    "length times its width, or leave them out with filter. If it is a unit of "
                    f"{kind}, write it as in {_EXAMPLES[kind]}.",
                )
    if (unknown := np.isnan(sizes)).all():
        if bare(heading) == "samplesizevalue":  # It may as well be a length or a time.
            raise InputError(f"{table.path}: {heading} has no sampleSizeUnit. {remedy}")
        if doubts:
            fault = (
                f"{listing(list(map(repr, doubts)))} seems to state a unit, but not one of {kind}"
            )
            raise InputError(f"{table.path}: {fault} that is known. {remedy}")
        return None
    if unknown.any():
        fault = f"{heading} has no unit, though other rows have one. Fill it in."
        raise table.error(table.rows[unknown.argmax()][0], fault)
    return sizes
