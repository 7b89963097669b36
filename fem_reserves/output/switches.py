"""A study's switching values in words: which assumption would change the choice, and to what."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from fem_reserves.analysis.coefficients import Coefficient
from fem_reserves.design.switching import REACH, reaches
from fem_reserves.output.leaders import LIT
from fem_reserves.output.phrases import (
    OTHERWISE_TIMED,
    difference,
    in_plain_words,
    joined,
    rounded,
)
from fem_reserves.output.results import StudyResult
from fem_reserves.output.tables import label, units_in
from fem_reserves.output.views import standing
from fem_reserves.runtime.arrays import Table, rows_of, table_from_rows
from fem_reserves.runtime.feedback import listing
from fem_reserves.scenario.chance import Range

_TOLD = 3
Row = dict[str, Any]


def _amount(row: Row, column: str) -> str:
    return f"{rounded(row[column], 2)}{' times the map' if row['is_map'] else ''}"


def _instead(row: Row, best: Sequence[int]) -> str:
    cells = units_in(str(row["cells"]))
    return OTHERWISE_TIMED if cells == list(best) else difference(cells, best)


def _switches(rows: list[Row]) -> list[Row]:
    """The nearest first."""
    found = [row for row in rows if math.isfinite(row["switches_at"])]
    return sorted(found, key=lambda row: abs(math.log(row["switches_at"] / row["value"])))


def switch_sentences(table: Table, best: Sequence[int], ranges: Mapping[str, Range]) -> list[str]:
    """Switches within the user's `ranges` come first, and those beyond them last."""

    def unlikely(row: Row) -> int:
        own = ranges.get(row["parameter"])
        return 1 if own is None else 0 if own.low <= row["switches_at"] <= own.high else 2

    rows, sentences = rows_of(table), []
    nearest, last = dict[str, Row](), None
    for row in sorted(_switches(rows), key=unlikely):
        nearest.setdefault(row["parameter"], row)
    for key, row in list(nearest.items())[:_TOLD]:
        way = "above" if row["switches_at"] > row["value"] else "below"
        given = "" if row["is_map"] else f" (it is taken as {row['value']:g})"
        better = f"a better design would be: {_instead(row, best)}"
        sentences.append(
            f"If the {in_plain_words(key)}{given} were {way} about "
            f"{_amount(row, 'switches_at')}, "
            f"{'that same design would be better' if better == last else better}."
        )
        last = better
    if more := list(nearest)[_TOLD:]:
        names = joined([f"the {in_plain_words(key)}" for key in more])
        sentences.append(f"Larger changes in {names} would change the choice too.")
    keys = {row["parameter"] for row in rows} - {*nearest}
    partly = {key for key in keys if not _whole([row for row in rows if row["parameter"] == key])}
    if held := keys - partly:
        names = f"any one of {len(held)}{' other' if nearest else ''} assumptions"
        names = names if len(held) > 1 else f"the {in_plain_words(*held)}"
        sentences.append(
            f"No clearly better design was found with {names} up to {REACH:g} times smaller "
            "or larger."
        )
    return sentences


def untried(table: Table, sampled: bool) -> str:
    """The assumptions of which the switching values say nothing, or not enough. Some may
    have been `sampled` together."""
    rows, always = rows_of(table), "costs, starting numbers, and several changes at once"
    always = "costs and starting numbers" if sampled else always
    if all(row["tried_to"] == row["value"] for row in rows):
        if sampled:
            return "No assumption was tried at other values, beyond the ranges given."
        return "No assumption was tried at other values: not the biology, nor the costs."
    keys = dict.fromkeys(row["parameter"] for row in rows)
    settled = {row["parameter"] for row in _switches(rows)}
    left = [
        f"the {in_plain_words(key)}"
        for key in keys
        if key not in settled and not _whole([row for row in rows if row["parameter"] == key])
    ]
    return (
        f"Not {'fully ' * bool(left)}tried: {listing(left, _TOLD) + '; ' if left else ''}{always}."
    )


def _whole(rows: list[Row]) -> bool:
    """Whether an assumption was moved all the way down and up."""
    key, value = rows[0]["parameter"], rows[0]["value"]
    factors = [row["tried_to"] / value for row in rows]
    least, most = reaches(value, Coefficient(key, value).is_fraction)
    return math.isclose(min(factors), least) and math.isclose(max(factors), most)


def switch_table(study: StudyResult) -> Table:
    """Those that change the choice come first."""
    rows, best = rows_of(study.tables.get("switching", {})), standing(study.design, "best")
    if not (rows and best):
        return {}
    found = []
    for key in dict.fromkeys(row["parameter"] for row in [*_switches(rows), *rows]):
        own = sorted((x for x in rows if x["parameter"] == key), key=lambda x: x["tried_to"])
        tried = any(row["tried_to"] != row["value"] for row in own)
        changes = [
            f"at about {_amount(row, 'switches_at')}: {_instead(row, best.cells)}"
            for row in _switches(own)
        ]
        first = next(iter(_switches(own)), None)
        otherwise = "no switch found" if tried else "not known"
        found.append(
            {
                LIT: label(sorted({*best.cells} ^ {*units_in(str(first["cells"]))}))
                if first
                else "",
                "assumption": in_plain_words(key),
                "key": key,
                "taken_as": "a map" if own[0]["is_map"] else f"{own[0]['value']:g}",
                "tested": " to ".join(_amount(row, "tried_to") for row in own) if tried else "no",
                "the_choice_changes": "; ".join(changes) or otherwise,
            }
        )
    return table_from_rows(found)
